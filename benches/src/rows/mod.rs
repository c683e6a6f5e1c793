//! The comparisons.

pub mod contention;
pub mod network;
pub mod rates;
pub mod redis_time;
pub mod throughput;
pub mod totals;
pub mod wake_up;
pub mod wasm;
