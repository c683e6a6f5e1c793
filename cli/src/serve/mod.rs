//! `penstock serve`: a Temporal worker and an HTTP front door.

mod args;
mod breaker;
mod components;
mod failure;
mod http;
mod load;
mod metrics;
mod secret;
mod service;
mod shutdown;
mod temporal;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use penstock_host::{Position, RetryPolicy};

pub use self::args::{Args, EXAMPLES};
use self::breaker::Breaker;
use self::components::Catalog;
use self::http::Door;
use self::load::Load;
use self::metrics::Prometheus;
use self::service::Service;
use self::shutdown::{FLUSHING, Shutdown, Signals};
use crate::exit::{Exit, Outcome};
use crate::globals::Globals;
use crate::telemetry;

/// The input of a call that gives none, as in `penstock run`.
const NO_INPUT: &str = "{}";

pub async fn run(globals: Globals, args: Args) -> Outcome {
    let mut signals = Signals::install()?;
    let (prometheus, exporter) = Prometheus::new()?;
    let telemetry =
        telemetry::Setup::new(&args.log).server().meters(|meters| meters.with_reader(exporter)).install()?;
    let shutdown = Shutdown::default();
    let door = Door::new(shutdown.clone(), args.max_body, prometheus);

    let (service, worker) = tokio::select! {
        started = start(&globals, &args, &door, &shutdown) => started?,
        () = signals.next() => return Ok(Exit::DONE),
    };
    let polling = worker.clone().map(|worker| shutdown.tasks.spawn(worker.run()));
    door.open(service.clone());
    tracing::info!(activities = service.catalog.entries().len(), "ready");

    tokio::select! {
        () = signals.next() => {}
        () = shutdown.draining.cancelled() => {}
    }
    tracing::info!(calls = service.load.admitted(), grace_period = ?args.grace_period, "draining");
    let drained = shutdown.drain(args.grace_period, &mut signals).await;
    let flush = futures::future::join(service.host.flush(), telemetry.shutdown());
    if tokio::time::timeout(FLUSHING, flush).await.is_err() {
        tracing::warn!("Redis or the collector does not answer; any permit not released ends with its lease");
    }
    if let Some(polling) = polling.filter(|_| drained) {
        polling.await?;
    }
    worker.and_then(|worker| worker.refusal()).map_or(Ok(Exit::DONE), Err)
}

async fn start(
    globals: &Globals,
    args: &Args,
    door: &Arc<Door>,
    shutdown: &Shutdown,
) -> Result<(Arc<Service>, Option<Arc<temporal::Worker>>)> {
    let temporal = match &args.task_queue {
        Some(queue) => Some((temporal::Settings::from_env(args.temporal.clone())?, queue)),
        None => None,
    };
    allow_many_connections();
    if let Some(address) = &args.listen {
        let address = door.serve_api(address).await?;
        tracing::info!("listening on http://{address}");
    }
    if let Some(address) = &args.probe_listen {
        let address = door.serve_probes(address).await?;
        tracing::info!("probes on http://{address}");
    }

    let builder = args.host.builder(globals).await?;
    let breaker = Breaker::new(builder.client().clone(), penstock_core::locking_disabled()?);
    let host = builder
        // Callers own the retries: they know their deadline, and another worker may do better.
        .retry(RetryPolicy::none())
        .max_instances(args.parallel)
        .interceptor(Position::Attempt, breaker.clone())
        .build()?;
    let catalog = Catalog::load(&host, &args.components, &args.oci_plain_http).await?;
    let load = Load::new(args.parallel as usize, args.queue as usize);
    let service = Service::new(host, catalog, breaker, load, shutdown.clone(), args.cancel_grace);
    let worker = match temporal {
        Some((settings, queue)) => Some(temporal::Worker::connect(settings, queue, service.clone()).await?),
        None => None,
    };
    Ok((service, worker))
}

/// Each waiting HTTP call keeps a socket, and the usual soft limit of 1,024 files is below the queue's bound.
fn allow_many_connections() {
    if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
    }
}

/// From three quarters to five quarters of `delay`, so that a fleet does not act in step.
fn jittered(delay: Duration) -> Duration {
    delay.mul_f64(0.75 + fastrand::f64() / 2.0)
}

/// Whether `HOST` or `HOST:PORT` can only mean this machine.
fn is_loopback(authority: &str) -> bool {
    authority.parse::<axum::http::uri::Authority>().is_ok_and(|authority| {
        let host = authority.host().trim_matches(['[', ']']);
        host.eq_ignore_ascii_case("localhost") || host.parse::<IpAddr>().is_ok_and(|address| address.is_loopback())
    })
}
