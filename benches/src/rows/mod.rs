//! The comparisons.

pub mod contention;
pub mod many_waiters;
pub mod network;
pub mod overload;
pub mod rates;
pub mod redis_time;
pub mod throughput;
pub mod totals;
pub mod wake_up;
pub mod wasm;
