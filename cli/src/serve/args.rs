//! The command line of `penstock serve`.

use std::time::Duration;

use anyhow::{Result, ensure};
use clap::builder::NonEmptyStringValueParser;
use clap::{ArgGroup, value_parser};
use penstock_host::MAX_PAYLOAD;

use crate::hosting::HostArgs;
use crate::telemetry::LogArgs;

pub const EXAMPLES: &str = "\
Examples:
  penstock serve activities.wasm --listen 127.0.0.1:8080
  penstock serve components/ --temporal 127.0.0.1:7233 --task-queue penstock --redis redis://127.0.0.1
  penstock serve oci://registry.example.com/team/activities:v1 --task-queue penstock --probe-listen 0.0.0.0:9090";

#[derive(clap::Args)]
#[command(group = ArgGroup::new("door").args(["listen", "task_queue"]).multiple(true).required(true))]
pub struct Args {
    /// A .wasm file, a folder of them, or oci://HOST/REPOSITORY[:TAG][@DIGEST]
    ///
    /// The built-in activities are always served.
    #[arg(value_name = "COMPONENT")]
    pub(super) components: Vec<String>,

    /// Serve the HTTP API here, as in 127.0.0.1:8080
    ///
    /// Beyond loopback it needs a bearer token, in PENSTOCK_HTTP_TOKEN or PENSTOCK_HTTP_TOKEN_FILE.
    #[arg(long, value_name = "ADDR")]
    pub(super) listen: Option<String>,

    /// Serve only /healthz, /readyz and /metrics here
    #[arg(long, value_name = "ADDR")]
    pub(super) probe_listen: Option<String>,

    /// The Temporal server, as in 127.0.0.1:7233 [env: TEMPORAL_ADDRESS]
    ///
    /// TEMPORAL_NAMESPACE, TEMPORAL_API_KEY and the TEMPORAL_TLS variables work as in Temporal's SDKs.
    #[arg(long, value_name = "ADDR", requires = "task_queue")]
    pub(super) temporal: Option<String>,

    /// Take activities from this Temporal task queue
    #[arg(long, value_name = "NAME", value_parser = NonEmptyStringValueParser::new())]
    pub(super) task_queue: Option<String>,

    /// How many activities run at once; those that wait for a lock do not count
    #[arg(long, value_name = "N", default_value_t = 64, value_parser = value_parser!(u32).range(1..=10_000))]
    pub(super) parallel: u32,

    /// How many calls beyond --parallel are taken for each lock, and for the activities that need none
    #[arg(long, value_name = "N", default_value_t = 4096, value_parser = value_parser!(u32).range(..=1_000_000))]
    pub(super) queue: u32,

    /// The largest HTTP request body, in bytes or MiB
    #[arg(long, value_name = "SIZE", default_value = "2MiB", value_parser = body_size)]
    pub(super) max_body: usize,

    /// How long running activities may go on after SIGTERM
    #[arg(long, value_name = "DURATION", default_value = "25s", env = "PENSTOCK_GRACE_PERIOD", value_parser = grace)]
    pub(super) grace_period: Duration,

    /// How long a cancelled activity may go on before it is stopped
    #[arg(long, value_name = "DURATION", default_value = "5s", value_parser = grace)]
    pub(super) cancel_grace: Duration,

    /// Pull from this registry without TLS (repeatable)
    #[arg(long, value_name = "HOST[:PORT]")]
    pub(super) oci_plain_http: Vec<String>,

    #[command(flatten)]
    pub(super) host: HostArgs,

    #[command(flatten)]
    pub(super) log: LogArgs,
}

fn grace(text: &str) -> Result<Duration> {
    let duration = penstock_core::parse_duration(text)?;
    ensure!(duration <= Duration::from_secs(24 * 3600), "it may be at most 24h");
    Ok(duration)
}

fn body_size(text: &str) -> Result<usize> {
    let bytes = text.parse().ok().or_else(|| crate::hosting::size(text).ok());
    let bytes = bytes.filter(|bytes| (1..=MAX_PAYLOAD).contains(bytes));
    bytes.ok_or_else(|| anyhow::anyhow!("write a size up to {}MiB, such as 4MiB or 65536", MAX_PAYLOAD >> 20))
}
