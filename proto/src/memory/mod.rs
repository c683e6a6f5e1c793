//! The rules for one process. lua/ has the same for Redis.

mod lines;
mod meter;
mod pace;
mod pool;
mod rules;

pub use self::pool::{Call, Pool};
