//! Limits how much work reaches a shared resource, and tells you when that work has gone quiet.
//!
//! A [`Lock`] lets at most N holders go at once. A [`Tracker`] counts work in flight. Both come from a
//! [`Client`], which keeps its state in memory (one process) or in Redis (a fleet).
//!
//! ```
//! use penstock_core::{Client, MaxLocks};
//!
//! # #[tokio::main] async fn main() -> penstock_core::Result<()> {
//! let client = Client::memory(); // or Client::connect("redis://…").await?
//! let database = client.lock("database")?.max_locks(MaxLocks::new(3)?);
//!
//! let permit = database.acquire().await?;
//! tokio::select! {
//!     () = async { /* the work */ } => permit.release().await,
//!     lost = permit.lost() => Err(lost),
//! }
//! # }
//! ```

#![cfg_attr(not(feature = "redis"), allow(dead_code, reason = "memory needs no recovery, subscription or paging"))]

mod backend;
mod blame;
mod builder;
mod client;
mod declare;
mod holding;
mod init;
mod key_use;
mod lock;
mod protocol;
mod revoke;
mod session;
#[cfg(test)]
#[cfg(feature = "redis")]
mod simulation;
mod status;
#[cfg(feature = "tower")]
pub mod tower;
mod tracker;
mod values;

#[cfg(feature = "redis")]
pub use backend::RedisConfig;
pub use builder::ClientBuilder;
pub use client::Client;
pub use declare::{Applied, Undeclare};
pub use holding::{Holding, HoldingRequest, Part, Stage};
pub use key_use::KeyUse;
pub use lock::{Acquire, Detached, Lock, Permit, acquire_all};
pub use status::{Drainer, Holder, LockStatus, TrackerInstance, TrackerStatus, Waiter};
pub use tracker::{Drain, Draining, Guard, Increment, Subscription, Tracker, TrackerState};
pub use values::{
    Burst, Cost, Error, ErrorKind, EventsFrom, Finding, Key, Kind, Lease, LockSpec, MaxLocks, MaxTotal, Name,
    Namespace, Note, Obstacle, Owner, Period, Rate, RateLimit, RateName, Rates, ResourceId, Result, Severity, Spec,
    Threshold, Token, TrackerSpec, Update, Weight, locking_disabled, parse_duration, printable,
};
