//! Runs WebAssembly activities under Penstock's locks and trackers.
//!
//! ```no_run
//! use std::time::Duration;
//!
//! use penstock_core::Client;
//! use penstock_host::{Host, Outcome};
//!
//! # async fn example() -> Result<(), penstock_host::Error> {
//! let host = Host::builder(Client::memory()).build()?;
//! let hold = host.load("examples.wasm").await?.activity("hold")?;
//!
//! let run = host.run().start()?;
//! let result = run.call(&hold, r#"{"ms": 100}"#).timeout(Duration::from_secs(60)).await;
//! run.end(if result.is_ok() { Outcome::Completed } else { Outcome::Failed }).await;
//! host.flush().await;
//! # Ok(()) }
//! ```
//!
//! Each call passes a chain of [`Interceptor`]s and then gets a fresh instance. The host owns every
//! permit and guard, so nothing that a guest does can leak one.

mod builder;
mod builtins;
mod call;
mod component;
pub mod convert;
mod definition;
mod engine;
mod error;
mod events;
mod grants;
mod holdings;
mod host;
mod imports;
mod interceptors;
mod metrics;
mod payload;
mod run;
mod scope;
pub mod store;

pub use async_trait::async_trait;
pub use builder::HostBuilder;
pub use call::{Call, CallBuilder, Phase};
pub use component::{Activity, Component};
pub use definition::{Definition, NeededLock, NeededTracker};
pub use error::{Error, ErrorKind, Result};
pub use grants::{AllowedHost, DirGrant};
pub use host::Host;
pub use interceptors::{Interceptor, Next, Position, RetryPolicy};
pub use payload::MAX_PAYLOAD;
pub use run::{CleanedPath, CleanupReport, CleanupStatus, Outcome, Run, RunBuilder};
