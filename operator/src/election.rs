//! Leader election. It only saves work: Redis and the API server each refuse a stale leader's writes.

use std::time::Duration;

use anyhow::Result;
use k8s_openapi::api::coordination::v1::Lease;
use kube::Api;
use kube_lease_manager::{LeaseManager, LeaseManagerBuilder};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

const LEASE_SECONDS: u64 = 15;
/// The leader renews when this much of its lease is left.
const RENEW_MARGIN_SECONDS: u64 = 10;
/// A leader cannot be replaced sooner than this after it stops.
pub const LEAST_TERM_LEFT: Duration = Duration::from_secs(RENEW_MARGIN_SECONDS);
const POLL: Duration = Duration::from_secs(2);
const RESIGN_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Election {
    kube: kube::Client,
    lease: String,
    identity: String,
}

impl Election {
    pub fn new(mut config: kube::Config, lease: String, identity: String) -> Result<Self> {
        // A client of its own, because watches cannot have a read timeout. With it, a leader that is
        // cut off from the API server steps down about when its lease ends.
        config.read_timeout = Some(LEAST_TERM_LEFT);
        let kube = kube::Client::try_from(config)?;
        Ok(Self { kube, lease, identity })
    }

    /// Keeps `leading` up to date, for ever. It is `None` while the Lease cannot be read.
    pub async fn campaign(&self, leading: &watch::Sender<Option<bool>>) {
        let announce = |role| {
            leading.send_if_modified(|known| std::mem::replace(known, role) != role);
        };
        loop {
            if let Err(error) = self.follow(&announce).await {
                announce(None);
                tracing::warn!(lease = self.lease, %error, "cannot take part in the election");
                sleep(POLL.mul_f64(0.5 + fastrand::f64())).await;
            }
        }
    }

    /// Lets a standby take over without waiting for the lease to end.
    pub async fn resign(&self) {
        let release = async { self.manager().await?.release().await };
        if !matches!(timeout(RESIGN_TIMEOUT, release).await, Ok(Ok(()))) {
            tracing::warn!(lease = self.lease, "cannot release the Lease; it will expire");
        }
    }

    /// Returns when the Lease deserves a fresh look.
    async fn follow(&self, announce: &impl Fn(Option<bool>)) -> kube_lease_manager::Result<()> {
        let manager = self.manager().await?;
        let mut leads = false;
        loop {
            announce(Some(leads));
            tokio::select! {
                changed = manager.changed() => leads = changed?,
                () = self.vacated(), if !leads => return Ok(()),
            }
            tracing::info!(identity = self.identity, leads, "leadership changed");
        }
    }

    /// The manager sleeps until the leader's lease would end, and so misses a resignation.
    async fn vacated(&self) {
        let leases = Api::<Lease>::default_namespaced(self.kube.clone());
        let mut was_held = false;
        loop {
            if let Ok(lease) = leases.get(&self.lease).await {
                let held = lease.spec.is_some_and(|spec| spec.holder_identity.is_some());
                if was_held && !held {
                    return;
                }
                was_held = held;
            }
            sleep(POLL).await;
        }
    }

    /// Also creates the Lease, should it be missing.
    async fn manager(&self) -> kube_lease_manager::Result<LeaseManager> {
        LeaseManagerBuilder::new(self.kube.clone(), &self.lease)
            .with_namespace(self.kube.default_namespace())
            .with_identity(&self.identity)
            .with_duration(LEASE_SECONDS)
            .with_grace(RENEW_MARGIN_SECONDS)
            .build()
            .await
    }
}
