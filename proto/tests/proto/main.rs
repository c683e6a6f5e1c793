//! The protocol against the real rules, on a real Redis whose clock is made up.

#![allow(clippy::unwrap_used, reason = "a test's helpers fail by panicking")]

mod fast_path;
mod load;
mod simulation;
