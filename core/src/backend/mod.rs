//! Where entries are kept and the rules are applied: in this process, or in Redis.

mod memory;
#[cfg(feature = "redis")]
mod redis;

pub(crate) use self::memory::{Memory, Store};
#[cfg(feature = "redis")]
pub use self::redis::RedisConfig;
#[cfg(feature = "redis")]
pub(crate) use self::redis::connect;
