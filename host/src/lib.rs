//! Runs WebAssembly activities under Penstock's locks and trackers.

pub mod convert;
pub mod store;
