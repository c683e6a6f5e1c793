//! The library, on memory and on every kind of Redis.
#![allow(clippy::unwrap_used, reason = "a test's helpers fail by panicking")]

mod agreement;
mod conformance;
mod examples;
mod fast_path;
mod features;
mod holding;
mod layers;
mod load;
mod mistakes;
mod model;
mod stored;
mod values;
