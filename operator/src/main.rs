//! Syncs Lock and Tracker resources to Redis, and their live state back to their status. Admits gated pods.

mod args;
mod calls;
mod context;
mod controller;
mod crd;
mod election;
mod events;
mod gate;
mod key;
mod link;
mod metrics;
mod names;
mod object;
mod probes;
mod run;
mod status;
mod sync;

use std::io::Write;
use std::process::ExitCode;

use penstock_core::Note;
use tracing_subscriber::EnvFilter;

use crate::args::{Args, Command};

/// The exit code for bad usage or settings, as in `penstock`.
const BAD_SETTINGS: u8 = 2;

fn main() -> ExitCode {
    names::use_only_built_in_services();
    start()
}

// The work is waiting on two servers. A thread for each of a large node's cores would only cost memory.
#[tokio::main(worker_threads = 2)]
async fn start() -> ExitCode {
    let args = Args::read();
    if let Some(Command::Crds { kind }) = args.command {
        return match crd::yaml(kind).and_then(|yaml| Ok(std::io::stdout().write_all(yaml.as_bytes())?)) {
            Ok(()) => ExitCode::SUCCESS,
            Err(error) => {
                eprintln!("cannot print the CRDs: {error:#}");
                ExitCode::FAILURE
            }
        };
    }

    tracing_subscriber::fmt()
        .json()
        .flatten_event(true)
        .with_env_filter(EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new("info")))
        .with_writer(std::io::stderr)
        .init();
    install_crypto();

    match run::run(args).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            tracing::error!("{}", Note::redact(&format!("{error:#}")));
            ExitCode::from(BAD_SETTINGS)
        }
    }
}

fn install_crypto() {
    // Fails only when a provider is installed already.
    #[expect(deprecated, reason = "ring is the one provider in the build")]
    let _ = rustls::crypto::ring::default_provider().install_default();
}
