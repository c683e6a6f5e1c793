//! `penstock serve`.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::{ArgGroup, builder::NonEmptyStringValueParser, value_parser};
use penstock_host::MAX_PAYLOAD;
use penstock_serve::{Metrics, Settings};

use crate::{
    cleanup,
    exit::{Exit, Outcome},
    globals::Globals,
    hosting::HostArgs,
    registries::RegistryArgs,
    secret,
    telemetry::{self, LogArgs},
};

pub const EXAMPLES: &str = "\
Examples:
  penstock serve activities.wasm --redis memory:// --listen 127.0.0.1:8080
  penstock serve components/ --redis redis://127.0.0.1 \\
      --temporal 127.0.0.1:7233 --task-queue penstock
  penstock serve oci://registry.example.com/team/activities:v1 \\
      --task-queue penstock --probe-listen 0.0.0.0:9090";

#[derive(clap::Args)]
#[command(group = ArgGroup::new("door").args(["listen", "task_queue"]).multiple(true).required(true))]
pub struct Args {
    /// A .wasm file, a folder of them, or oci://HOST/REPOSITORY[:TAG][@DIGEST]
    ///
    /// The built-in activities are always served.
    #[arg(value_name = "COMPONENT")]
    components: Vec<String>,

    /// Serve the HTTP API here, as in 127.0.0.1:8080
    ///
    /// Beyond loopback it needs a bearer token, in PENSTOCK_HTTP_TOKEN or PENSTOCK_HTTP_TOKEN_FILE.
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,

    /// Serve only /healthz, /readyz and /metrics here
    #[arg(long, value_name = "ADDR")]
    probe_listen: Option<String>,

    /// The Temporal server, as in 127.0.0.1:7233 [env: TEMPORAL_ADDRESS]
    ///
    /// TEMPORAL_NAMESPACE, TEMPORAL_API_KEY and the TEMPORAL_TLS variables work as in Temporal's SDKs.
    #[arg(long, value_name = "ADDR", requires = "task_queue")]
    temporal: Option<String>,

    /// Take activities from this Temporal task queue
    #[arg(long, value_name = "NAME", value_parser = NonEmptyStringValueParser::new())]
    task_queue: Option<String>,

    /// How many activities run at once; those that wait for a lock do not count
    #[arg(long, value_name = "N", default_value_t = 64, value_parser = value_parser!(u32).range(1..=10_000))]
    parallel: u32,

    /// How many calls beyond --parallel are taken for each lock, and for the activities that need none
    #[arg(long, value_name = "N", default_value_t = 4096, value_parser = value_parser!(u32).range(..=1_000_000))]
    queue: u32,

    /// The largest HTTP request body, in bytes, KiB or MiB
    #[arg(long, value_name = "SIZE", default_value = "2MiB", value_parser = body_size)]
    max_body: usize,

    /// How long HTTP calls are still taken after SIGTERM, while load balancers stop sending them
    #[arg(long, value_name = "DURATION", default_value = "0s", env = "PENSTOCK_SHUTDOWN_DELAY", value_parser = grace)]
    #[arg(hide_env_values = true)]
    shutdown_delay: Duration,

    /// How long running activities may go on after SIGTERM and that delay
    #[arg(long, value_name = "DURATION", default_value = "25s", env = "PENSTOCK_GRACE_PERIOD", value_parser = grace)]
    #[arg(hide_env_values = true)]
    grace_period: Duration,

    /// How long a cancelled activity may go on before it is stopped
    #[arg(long, value_name = "DURATION", default_value = "5s", value_parser = grace)]
    cancel_grace: Duration,

    #[command(flatten)]
    registries: RegistryArgs,

    #[command(flatten)]
    host: HostArgs,

    #[command(flatten)]
    log: LogArgs,
}

fn grace(text: &str) -> Result<Duration> {
    let duration = penstock_core::parse_duration(text)?;
    ensure!(duration <= Duration::from_secs(24 * 3600), "it may be at most 24h");
    Ok(duration)
}

fn body_size(text: &str) -> Result<usize> {
    let text = text.trim().to_ascii_lowercase();
    let digits = text.trim_end_matches(|c: char| !c.is_ascii_digit());
    let unit = match text[digits.len()..].trim() {
        "" | "b" => Some(1),
        "k" | "kb" | "ki" | "kib" => Some(1 << 10),
        "m" | "mb" | "mi" | "mib" => Some(1 << 20),
        _ => None,
    };
    let bytes = digits.parse::<usize>().ok().zip(unit).and_then(|(number, unit)| number.checked_mul(unit));
    let bytes = bytes.filter(|bytes| (1..=MAX_PAYLOAD).contains(bytes));
    bytes.with_context(|| format!("write a size up to {}MiB, such as 4MiB, 512KiB or 65536", MAX_PAYLOAD >> 20))
}

impl Args {
    fn settings(&self) -> Result<Settings> {
        let mut settings = Settings::default();
        settings.components.clone_from(&self.components);
        if self.components.iter().any(|component| component.starts_with("oci://")) {
            settings.registries = self.registries.read()?;
        }
        settings.listen.clone_from(&self.listen);
        if self.listen.is_some() {
            settings.token = secret::from_env("PENSTOCK_HTTP_TOKEN")?;
        }
        settings.probe_listen.clone_from(&self.probe_listen);
        settings.temporal.clone_from(&self.temporal);
        settings.task_queue.clone_from(&self.task_queue);
        settings.parallel = self.parallel;
        settings.queue = self.queue;
        settings.max_body = self.max_body;
        settings.shutdown_delay = self.shutdown_delay;
        settings.grace_period = self.grace_period;
        settings.cancel_grace = self.cancel_grace;
        Ok(settings)
    }
}

pub async fn run(globals: Globals, args: Args) -> Outcome {
    let metrics = Metrics::default();
    let reader = metrics.clone();
    let telemetry = telemetry::Setup::new(&args.log).server(Box::new(move |meters| reader.read(meters))).install()?;
    cleanup::announce();
    let settings = args.settings()?;
    // Replicas that each fell back to memory would multiply every limit.
    ensure!(
        globals.redis()?.is_some(),
        "no Redis is set: pass --redis redis://HOST:6379 or set PENSTOCK_REDIS_URL, or name memory:// there for \
         limits that hold within this process only"
    );
    penstock_serve::serve(settings, metrics, args.host.builder(&globals), telemetry.shutdown()).await?;
    Ok(Exit::DONE)
}
