//! The checker's locks and trackers, in core's terms. Times are nanoseconds since the start of a run.

use std::{
    sync::{Arc, LazyLock},
    time::{Duration, Instant},
};

use penstock_testkit::history::{
    Subject,
    plan::{CALLS, LEASE, LockName, Pace, TOKENS, TOTAL, TrackerName},
};

use penstock_proto::{Burst, Config, Kind, Lease, LockSpec, MaxLocks, MaxTotal, Rate, Rates, Target, keys::Partition};

pub(super) const MS: u64 = 1_000_000;
pub(super) const SECOND: u64 = 1000 * MS;

/// The default lease of a run in which clients bring different ones.
pub(super) const DEFAULT_LEASE: Duration = Duration::from_secs(4);

/// What the lease of the mutex is at times declared to be.
pub(super) const LONG_LEASE: Duration = Duration::from_secs(6);

/// Whether every call and fault is printed.
pub(super) static TRACE: LazyLock<bool> = LazyLock::new(|| std::env::var_os("PENSTOCK_TRACE").is_some());

static START: LazyLock<Instant> = LazyLock::new(Instant::now);

pub(super) fn instant(at: u64) -> Instant {
    *START + Duration::from_nanos(at)
}

pub(super) fn moment(instant: Instant) -> u64 {
    (instant - *START).as_nanos() as u64
}

pub(super) fn lease() -> Lease {
    Lease::new(LEASE).unwrap()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Resource {
    Lock(LockName),
    Tracker(TrackerName),
}

pub(super) static PARTITION: LazyLock<Partition> = LazyLock::new(|| Partition::new(0, 1, 0));

static TARGETS: LazyLock<Vec<(Resource, Arc<Target>)>> = LazyLock::new(|| {
    let locks = LockName::all(false).chain(LockName::PACED).map(Resource::Lock);
    let target = |(resource, number)| match resource {
        Resource::Lock(name) => (resource, Target::new(number, Kind::Lock, format!("lock:s/{name:?}").into())),
        Resource::Tracker(name) => (resource, Target::new(number, Kind::Tracker, format!("tracker:s/{name:?}").into())),
    };
    locks.chain(TrackerName::ALL.map(Resource::Tracker)).zip(0..).map(target).collect()
});

impl Resource {
    pub fn all() -> impl Iterator<Item = Self> {
        TARGETS.iter().map(|(resource, _)| *resource)
    }

    pub fn of(subject: Subject) -> Self {
        match subject {
            Subject::Permit(lock, _) => Self::Lock(lock),
            Subject::Guard(tracker) | Subject::Drain(tracker) => Self::Tracker(tracker),
        }
    }

    pub fn at(path: &str) -> Self {
        TARGETS.iter().find(|(_, target)| *target.path == *path).unwrap().0
    }

    pub fn target(self) -> &'static Arc<Target> {
        &TARGETS.iter().find(|(resource, _)| *resource == self).unwrap().1
    }
}

pub(super) fn declaration(lock: LockName, change: impl FnOnce(&mut LockSpec)) -> Arc<Config> {
    let rate = |Pace { name, per_second, burst }, per_key| {
        let mut rate = Rate::new(name, per_second, 1).unwrap();
        (rate.burst, rate.per_key) = (Burst::new(burst).unwrap(), per_key);
        rate
    };
    let rates = if lock == LockName::Rated { vec![rate(TOKENS, false), rate(CALLS, true)] } else { Vec::new() };
    let mut spec = LockSpec::default();
    (spec.max_locks, spec.lease_seconds) = (MaxLocks::new(lock.limit()).unwrap(), lease());
    spec.max_total = (lock == LockName::Totalled).then(|| MaxTotal::new(TOTAL).unwrap());
    spec.rates = Rates::new(rates).unwrap();
    change(&mut spec);
    Arc::new(Config { spec: Some(spec.into()), ..Config::default() })
}
