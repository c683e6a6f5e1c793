//! The backend for a fleet.

mod config;
mod dial;
mod doctor;
mod driver;
mod events;
mod eviction;
mod fault;
mod fleet;
mod handshake;
mod listing;
mod node;
mod retry;
mod subscriptions;
mod tls;
mod topology;

pub use self::config::RedisConfig;
pub(crate) use self::fleet::connect;
use crate::proto::keys;
