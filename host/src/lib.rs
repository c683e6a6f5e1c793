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

mod activity;
mod awaited;
mod bindings;
mod builder;
mod builtins;
mod call;
mod chain;
mod component;
mod definition;
mod engine;
mod error;
mod events;
mod holdings;
mod host;
mod imports;
mod interceptors;
mod metrics;
mod needs;
mod net;
mod payload;
mod retry;
mod run;
mod sandbox;
mod scope;
mod shared;
mod slots;
mod text;
mod waits;

pub use activity::Activity;
pub use async_trait::async_trait;
pub use builder::HostBuilder;
pub use call::CallBuilder;
pub use chain::{Call, Interceptor, Next, Outcome, Run};
pub use component::Component;
pub use definition::{Definition, NeededLock, NeededTracker};
pub use error::{Error, ErrorKind, Result};
pub use host::Host;
pub use interceptors::Position;
pub use payload::MAX_PAYLOAD;
pub use retry::RetryPolicy;
pub use run::{CleanedPath, CleanupReport, CleanupStatus, RunBuilder};
pub use sandbox::{AllowedHost, DirGrant, Named};
pub use scope::Phase;
