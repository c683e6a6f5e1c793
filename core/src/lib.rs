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

mod backend;
mod builder;
mod client;
mod declare;
mod error;
mod lock;
mod number;
mod session;
mod settings;
mod spec;
mod status;
mod text;
#[cfg(feature = "tower")]
pub mod tower;
mod tracker;

#[cfg(feature = "redis")]
pub use backend::redis::RedisConfig;
pub use builder::ClientBuilder;
pub use client::{Client, EventsFrom, Finding, Severity, Update};
pub use declare::{Applied, Undeclare};
pub use error::{Error, ErrorKind, Result};
pub use lock::{Acquire, Lock, Permit, acquire_all};
pub use number::{Lease, MaxLocks, Threshold, Token, Weight};
pub use settings::{locking_disabled, parse_duration};
pub use spec::{Kind, LockSpec, Owner, ResourceId, Spec, TrackerSpec};
pub use status::{Holder, LockStatus, TrackerInstance, TrackerStatus, Waiter};
pub use text::{Key, Name, Namespace, Note, printable};
pub use tracker::{Drain, Draining, Guard, Increment, Subscription, Tracker, TrackerState};
