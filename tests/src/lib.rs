//! Starts the real servers that Penstock's tests run against.
