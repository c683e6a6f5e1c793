//! The front doors of `penstock serve`: a Temporal activity worker and an HTTP API.
//!
//! ```no_run
//! use penstock_core::Client;
//! use penstock_host::Host;
//! use penstock_serve::{Metrics, Settings};
//!
//! # async fn example() -> anyhow::Result<()> {
//! let mut settings = Settings::default();
//! settings.components.push("examples.wasm".to_owned());
//! settings.listen = Some("127.0.0.1:8080".to_owned());
//! let host = async { Ok(Host::builder(Client::memory())) };
//! penstock_serve::serve(settings, Metrics::default(), host, async {}).await
//! # }
//! ```

mod backoff;
mod breaker;
mod catalog;
mod failure;
mod http;
mod load;
mod metrics;
mod oci;
mod run_id;
mod server;
mod service;
mod settings;
mod shutdown;
mod temporal;
mod unreachable;

pub use metrics::Metrics;
pub use oci::Registries;
pub use server::serve;
pub use settings::Settings;
pub use unreachable::Unreachable;
