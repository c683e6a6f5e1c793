//! The telemetry of a command that hosts guests.

use std::io::{self, IsTerminal};

use anyhow::Result;
use tracing_subscriber::{EnvFilter, Layer, prelude::*};

use super::{
    export::{Meters, Telemetry},
    log,
};
use crate::term::Format;

#[derive(clap::Args)]
#[command(next_help_heading = "Logging")]
pub struct LogArgs {
    /// Log the start and end of each call; twice for more [env: PENSTOCK_LOG, a filter]
    #[arg(short, long, action = clap::ArgAction::Count)]
    verbose: u8,

    /// How to write logs on stderr
    #[arg(long, value_name = "FORMAT", env = "PENSTOCK_LOG_FORMAT", hide_env_values = true)]
    log_format: Option<Format>,
}

/// Install it before building the host.
pub struct Setup {
    verbosity: u8,
    format: Option<Format>,
    meters: Option<Meters>,
}

impl Setup {
    pub fn new(args: &LogArgs) -> Self {
        Self { verbosity: args.verbose, format: args.log_format, meters: None }
    }

    /// Logs every call, as JSON unless a person is watching, and adds a reader of the metrics.
    pub fn server(mut self, meters: Meters) -> Self {
        self.verbosity = self.verbosity.saturating_add(1);
        self.format = self.format.or((!io::stderr().is_terminal()).then_some(Format::Json));
        self.meters = Some(meters);
        self
    }

    pub fn install(self) -> Result<Telemetry> {
        let filter = log::chosen_filter()?.unwrap_or_else(|| {
            EnvFilter::new(match self.verbosity {
                // `run` tells a person of each failed call itself.
                0 if self.format != Some(Format::Json) => {
                    "warn,penstock_guest=info,penstock_host::interceptors::observability=off"
                }
                0 => "warn,penstock_guest=info",
                1 => "warn,penstock=info",
                _ => "warn,penstock=debug",
            })
        });
        let telemetry = Telemetry::start(self.meters)?;
        let mut layers = vec![log::Stderr(self.format.unwrap_or(Format::Text)).with_filter(filter).boxed()];
        layers.extend(telemetry.layers());
        tracing_subscriber::registry().with(layers).try_init()?;
        Ok(telemetry)
    }
}
