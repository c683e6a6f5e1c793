//! What all the calls of one host share.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use penstock_core::Client;
use penstock_data::store::Store;

use crate::RetryPolicy;
use crate::awaited::Statuses;
use crate::events::Publisher;
use crate::metrics::Metrics;
use crate::net::{Destinations, Outbound, Tls};
use crate::sandbox::{Names, Sandbox};
use crate::slots::Slots;

pub(crate) struct Shared {
    pub client: Client,
    pub settings: Settings,
    pub sandbox: Sandbox,
    pub destinations: Arc<Destinations>,
    pub outbound: Outbound,
    pub tls: Tls,
    pub publisher: Publisher,
    pub metrics: Metrics,
    pub slots: Slots,
    pub statuses: Statuses,
    /// When old output folders were last looked for.
    pub last_expiry: Mutex<Option<Instant>>,
}

pub(crate) struct Settings {
    pub names: Names,
    pub env: Vec<(String, String)>,
    pub memory_limit: usize,
    pub store: Option<Store>,
    pub allow_credentials: bool,
    pub run_state_ttl: Duration,
    pub log_args_prefix: String,
    pub output_retention: Option<Duration>,
    pub cleanup_paths: Vec<PathBuf>,
    pub locking_disabled: bool,
    pub events: bool,
    pub retry: RetryPolicy,
}
