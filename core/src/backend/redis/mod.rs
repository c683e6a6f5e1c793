//! The backend for a fleet.

pub(crate) mod batch;
mod config;
mod crowd;
mod dial;
mod doctor;
mod events;
mod eviction;
mod exchange;
#[cfg(test)]
mod fast_path;
mod fault;
mod fleet;
mod greeting;
pub(crate) mod history;
mod in_order;
mod inbox;
pub(crate) mod keys;
mod lane;
mod listing;
mod node;
mod pushes;
mod retry;
mod shortcut;
pub(crate) mod source;
mod subscriptions;
mod tls;
mod together;
mod topology;
pub(crate) mod wire;

pub use self::config::RedisConfig;
pub(crate) use self::fleet::Redis;
