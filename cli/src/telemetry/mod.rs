//! Logs on stderr, and OTLP export as the standard `OTEL_*` variables ask.

mod log;
mod otlp;

use std::{
    env,
    io::{self, IsTerminal},
    time::Duration,
};

use anyhow::{Context, Result};
use opentelemetry::{global, trace::TracerProvider};
use opentelemetry_sdk::{
    logs::SdkLoggerProvider,
    metrics::{MeterProviderBuilder, SdkMeterProvider},
    propagation::TraceContextPropagator,
    trace::SdkTracerProvider,
};
use tokio::{task::spawn_blocking, time::timeout};
use tracing::Level;
use tracing_subscriber::{EnvFilter, Layer, filter::Targets, prelude::*};

use crate::term::{self, Format};

const FILTER_VARIABLE: &str = "PENSTOCK_LOG";
/// The most that an absent collector can delay the exit.
const LAST_EXPORT: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
#[command(next_help_heading = "Logging")]
pub struct LogArgs {
    /// Log the start and end of each call; twice for more [env: PENSTOCK_LOG, a filter]
    #[arg(short, long, action = clap::ArgAction::Count)]
    verbose: u8,

    /// How to write logs on stderr
    #[arg(long, value_name = "FORMAT", env = "PENSTOCK_LOG_FORMAT")]
    log_format: Option<Format>,
}

type Meters = Box<dyn FnOnce(MeterProviderBuilder) -> MeterProviderBuilder>;

/// The telemetry of a command that hosts guests. Install it before building the host.
pub struct Setup {
    verbosity: u8,
    format: Option<Format>,
    meters: Option<Meters>,
}

impl Setup {
    pub fn new(args: &LogArgs) -> Self {
        Self { verbosity: args.verbose, format: args.log_format, meters: None }
    }

    /// Logs every call, as JSON unless a person is watching.
    pub fn server(mut self) -> Self {
        self.verbosity = self.verbosity.saturating_add(1);
        self.format = self.format.or((!io::stderr().is_terminal()).then_some(Format::Json));
        self
    }

    /// Adds a reader of the metrics.
    pub fn meters(mut self, add: impl FnOnce(MeterProviderBuilder) -> MeterProviderBuilder + 'static) -> Self {
        self.meters = Some(Box::new(add));
        self
    }

    pub fn install(self) -> Result<Telemetry> {
        let filter = chosen_filter()?.unwrap_or_else(|| {
            EnvFilter::new(match self.verbosity {
                0 => "warn,penstock_guest=info",
                1 => "warn,penstock=info",
                _ => "warn,penstock=debug",
            })
        });

        // With no listener there are no providers at all, and a call pays for no span or sample.
        let (spans, metrics, logs) = (otlp::spans()?, otlp::metrics()?, otlp::logs()?);
        let tracers = (spans.is_some() || logs.is_some()).then(|| {
            let builder = SdkTracerProvider::builder().with_resource(otlp::resource());
            spans.into_iter().fold(builder, |builder, spans| builder.with_batch_exporter(spans)).build()
        });
        let meters = (metrics.is_some() || self.meters.is_some()).then(|| {
            let builder = SdkMeterProvider::builder().with_resource(otlp::resource());
            let builder = metrics.into_iter().fold(builder, MeterProviderBuilder::with_periodic_exporter);
            self.meters.into_iter().fold(builder, |builder, add| add(builder)).build()
        });
        let loggers = logs.map(|logs| {
            let builder = SdkLoggerProvider::builder().with_resource(otlp::resource());
            builder.with_batch_exporter(logs).build()
        });
        if let Some(meters) = &meters {
            global::set_meter_provider(meters.clone());
        }
        global::set_text_map_propagator(TraceContextPropagator::new());

        // Only our own targets are exported: the exporters' HTTP clients would report on themselves.
        let ours = || Targets::new().with_target("penstock", Level::INFO);
        let mut layers = vec![log::Stderr(self.format.unwrap_or(Format::Text)).with_filter(filter).boxed()];
        layers.extend(tracers.iter().map(|tracers| {
            let layer = tracing_opentelemetry::layer().with_tracer(tracers.tracer("penstock"));
            layer.with_location(false).with_threads(false).with_filter(ours()).boxed()
        }));
        layers.extend(loggers.iter().map(|loggers| log::Export::to(loggers).with_filter(ours()).boxed()));
        tracing_subscriber::registry().with(layers).try_init()?;
        Ok(Telemetry { tracers, meters, loggers })
    }
}

/// The installed providers.
pub struct Telemetry {
    tracers: Option<SdkTracerProvider>,
    meters: Option<SdkMeterProvider>,
    loggers: Option<SdkLoggerProvider>,
}

impl Telemetry {
    /// Exports what is left. A failure is reported, and changes nothing else.
    pub async fn shutdown(self) {
        let Self { tracers, meters, loggers } = self;
        let shutdowns = [
            tracers.map(|provider| spawn_blocking(move || provider.shutdown())),
            meters.map(|provider| spawn_blocking(move || provider.shutdown())),
            loggers.map(|provider| spawn_blocking(move || provider.shutdown())),
        ];
        let ended = timeout(LAST_EXPORT, futures::future::join_all(shutdowns.into_iter().flatten()));
        if !ended.await.is_ok_and(|results| results.iter().all(|result| matches!(result, Ok(Ok(()))))) {
            term::warn("some telemetry did not reach the collector; check OTEL_EXPORTER_OTLP_ENDPOINT");
        }
    }
}

/// Shows warnings, or what PENSTOCK_LOG selects, and exports nothing.
pub fn log_only() -> Result<()> {
    let layer = log::Stderr(Format::Text);
    let layer = match chosen_filter()? {
        Some(filter) => layer.with_filter(filter).boxed(),
        None => layer.with_filter(Targets::new().with_default(Level::WARN)).boxed(),
    };
    Ok(tracing_subscriber::registry().with(layer).try_init()?)
}

fn chosen_filter() -> Result<Option<EnvFilter>> {
    let text = env::var(FILTER_VARIABLE).ok().filter(|text| !text.trim().is_empty());
    (text.map(EnvFilter::try_new).transpose())
        .map_err(|error| anyhow::anyhow!("{error}"))
        .with_context(|| format!("{FILTER_VARIABLE} must be a filter such as `info` or `warn,penstock=debug`"))
}
