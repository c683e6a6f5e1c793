//! The run's locks and trackers, as the clients and the operator reach them.

use std::time::{Duration, Instant};

use penstock_core::{Client, Error, ErrorKind, Lease, Lock, MaxLocks, RedisConfig, Result, Threshold, Tracker};
use penstock_testkit::PATIENCE;
use penstock_testkit::history::plan::{LEASE, LockName, TrackerName};
use tokio::time::sleep;

pub const PAUSE: Duration = Duration::from_millis(50);

/// Requests to these bring no limit of their own.
pub const DECLARED: [LockName; 4] = [LockName::Resized, LockName::Replicated, LockName::Totalled, LockName::Rated];

pub fn locks(with_replicas: bool) -> impl Iterator<Item = LockName> {
    LockName::all(with_replicas).chain(LockName::PACED).chain([LockName::MixedLeases])
}

/// Whether a fault may cause this error. Two are refusals, which last until the operator is back or INFO is allowed.
pub fn is_expected(error: &Error) -> bool {
    error.is_transient()
        || error.is_undeclared()
        || (error.kind() == ErrorKind::Rejected && error.to_string().contains("+info"))
}

/// Repeats `attempt` until it works.
pub async fn persist<T>(mut attempt: impl AsyncFnMut() -> Result<T>) -> T {
    let started = Instant::now();
    loop {
        match attempt().await {
            Ok(value) => return value,
            Err(error) => assert!(is_expected(&error) && started.elapsed() < 2 * PATIENCE, "{error}"),
        }
        sleep(PAUSE).await;
    }
}

/// Handles on a run's locks and trackers.
pub struct Handles(pub Client);

impl Handles {
    pub async fn connect(config: RedisConfig, dedicated_thread: bool) -> Self {
        let builder = Client::builder().lease(Lease::new(LEASE).expect("a lease")).dedicated_thread(dedicated_thread);
        Self(persist(async || builder.clone().connect(config.clone()).await).await)
    }

    pub fn lock(&self, name: LockName) -> Lock {
        let lock = self.0.lock(format!("{name:?}")).expect("a name");
        if DECLARED.contains(&name) { lock } else { lock.max_locks(MaxLocks::new(name.limit()).expect("a limit")) }
    }

    pub fn tracker(&self, name: TrackerName) -> Tracker {
        let tracker = self.0.tracker(format!("{name:?}")).expect("a name");
        tracker.threshold(Threshold::new(name.threshold()).expect("a threshold"))
    }

    /// Reads everything. That clears lapsed leases, and shows this client what Redis has lost.
    pub async fn look(&self, with_replicas: bool) {
        for name in locks(with_replicas) {
            persist(async || self.lock(name).status().await).await;
        }
        for name in TrackerName::ALL {
            persist(async || self.tracker(name).status().await).await;
        }
    }
}
