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
mod builder;
mod client;
mod declare;
mod environment;
mod hold;
mod holding;
mod init;
mod lock;
mod nearest;
mod reconfigure;
mod report;
mod revoke;
mod session;
mod status;
#[cfg(feature = "tower")]
pub mod tower;
mod tracker;
mod undeclared;

#[cfg(feature = "redis")]
pub use backend::RedisConfig;
pub use builder::ClientBuilder;
pub use client::Client;
pub use declare::{Applied, Undeclare};
pub use environment::locking_disabled;
pub use holding::{Holding, HoldingRequest, Part, Stage, acquire_all};
pub use lock::{Acquire, Detached, Lock, Permit};
use penstock_proto as proto;
pub use proto::{
    Burst, Cost, Error, ErrorKind, Key, Kind, Lease, LockSpec, MaxLocks, MaxTotal, Name, Namespace, Note, Obstacle,
    Owner, Period, Rate, RateLimit, RateName, Rates, ResourceId, Result, Spec, Threshold, Token, TrackerSpec, Weight,
    parse_duration, printable, verdict::Verdict,
};
pub use report::{EventsFrom, Finding, Severity, Update};
pub use status::{Drainer, Holder, KeyBackOff, KeyUse, LockStatus, TrackerInstance, TrackerStatus, Waiter};
pub use tracker::{Drain, Draining, Guard, Increment, Subscription, Tracker, TrackerState};
