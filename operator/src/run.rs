//! Starts the operator's parts, and stops them on a signal.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context as _, Result};
use k8s_openapi::api::core::v1::Namespace;
use kube::Api;
use penstock_core::RedisConfig;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;

use crate::args::Args;
use crate::calls::{API_TIMEOUT, bounded};
use crate::context::Context;
use crate::controller::Controller;
use crate::election::Election;
use crate::events::Events;
use crate::gate;
use crate::link::{Health, Link};
use crate::metrics::Metrics;
use crate::probes::{self, Readiness};

/// Runs until SIGTERM or SIGINT. Only bad settings are errors: it waits out servers that are down.
pub async fn run(mut args: Args) -> Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let redis = RedisConfig::from_env(None)?
        .context("no Redis is named: set PENSTOCK_REDIS_URL, such as to redis://host:6379")?;
    let mut config = cluster().await?;
    config.connect_timeout = Some(API_TIMEOUT);
    let kube = kube::Client::try_from(config.clone())?;
    let listener = TcpListener::bind(args.listen)
        .await
        .with_context(|| format!("cannot listen on {}: choose another --listen", args.listen))?;
    let address = listener.local_addr()?;
    tracing::info!(version = env!("CARGO_PKG_VERSION"), %address, %redis, "listening");

    let metrics = Arc::new(Metrics::default());
    let readiness = Readiness::default();
    let instance = instance_name();
    let election = Election::new(config, args.lease_name, instance.clone())?;
    let (link, keep_link) = Link::open(redis, metrics.clone());
    // In tasks of their own, so that a burst of reconciling delays no probe and no ping.
    tokio::spawn(probes::serve(listener, readiness.clone(), metrics.clone()));
    tokio::spawn(keep_link);

    args.watch_namespace.sort();
    args.watch_namespace.dedup();
    let (leading, mut term) = watch::channel(None);
    let health = link.health.clone();
    let work = async {
        let cluster_id = match args.cluster_id {
            Some(id) => id,
            None => discover_cluster_id(&kube).await,
        };
        let context = Arc::new(Context {
            events: Events::new(kube.clone(), instance),
            kube,
            link,
            cluster_id,
            namespaces: args.watch_namespace,
            metrics,
            readiness,
        });
        let follow_terms = async {
            loop {
                let role = *term.borrow_and_update();
                context.metrics.leader.set(i64::from(role == Some(true)));
                // A standby is ready, or a rolling update would wait for the old leader to leave.
                context.readiness.set(role == Some(false));
                tokio::select! {
                    _ = term.changed() => {}
                    () = async { Controller::new(context.clone()).run().await }, if role == Some(true) => {}
                }
            }
        };
        tokio::select! {
            () = election.campaign(&leading) => {}
            () = follow_terms => {}
            () = gate::run(context.clone(), leading.subscribe()), if args.pod_gate => {}
        }
    };
    tokio::select! {
        () = work => {}
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }

    if *leading.borrow() == Some(true) {
        // The places of gated pods would otherwise be granted to nobody, for a lease.
        let health = health.borrow().clone();
        if let Health::Up(redis) = health {
            redis.flush().await;
        }
        election.resign().await;
    }
    tracing::info!("stopped");
    Ok(())
}

/// The random part keeps two operators on one host apart.
fn instance_name() -> String {
    let host: String =
        gethostname::gethostname().to_string_lossy().chars().filter(char::is_ascii_graphic).take(63).collect();
    format!("{host}_{:08x}", fastrand::u32(..))
}

/// The UID of kube-system lasts as long as the cluster does, unlike anything a release creates.
async fn discover_cluster_id(kube: &kube::Client) -> String {
    let namespaces = Api::<Namespace>::all(kube.clone());
    loop {
        let found = bounded(namespaces.get_metadata("kube-system")).await;
        match found.and_then(|found| found.metadata.uid.context("it has no UID")) {
            Ok(uid) => return uid,
            Err(error) => tracing::warn!(
                error = format!("{error:#}"),
                "cannot read the kube-system namespace: allow that, or pass --cluster-id"
            ),
        }
        tokio::time::sleep(Duration::from_millis(fastrand::u64(1000..3000))).await;
    }
}

async fn cluster() -> Result<kube::Config> {
    let inferred = kube::Config::infer().await;
    let paths = std::env::var_os("KUBECONFIG").unwrap_or_default();
    let is_missing = |path: std::path::PathBuf| !path.as_os_str().is_empty() && !path.exists();
    // kube's error quotes the value, which may be a kubeconfig's text, with its keys.
    if inferred.is_err() && std::env::split_paths(&paths).any(is_missing) {
        anyhow::bail!("KUBECONFIG names a file that does not exist: give the path of a kubeconfig, not its contents");
    }
    inferred.context("no Kubernetes cluster is named: set KUBECONFIG, or run in a pod")
}
