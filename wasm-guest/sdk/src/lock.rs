use std::time::Duration;

use crate::imports::locks as host;
use crate::{Failure, millis, types};

/// A lock to take inside an activity.
///
/// Prefer `needs_lock` when the whole activity needs the permit: waiting then costs no instance.
///
/// ```
/// # use penstock_guest::{Failure, Lock};
/// # fn main() -> Result<(), Failure> {
/// let permit = Lock::new("database").max_locks(3).key("tenant-42").acquire()?;
/// println!("writing with token {}", permit.token());
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Lock {
    request: types::LockRequest,
    timeout_ms: Option<u64>,
}

impl Lock {
    /// The lock of this name.
    pub fn new(name: impl Into<String>) -> Self {
        let request = types::LockRequest {
            name: name.into(),
            max_locks: None,
            key: None,
            weight: None,
            priority: None,
            lease_ms: None,
            note: None,
            extensions: Vec::new(),
        };
        Self { request, timeout_ms: None }
    }

    /// The limit while no Lock of this name is declared. Without one, an undeclared lock is refused.
    pub fn max_locks(mut self, max_locks: u32) -> Self {
        self.request.max_locks = Some(max_locks);
        self
    }

    /// Each key has its own limit. A declared Lock must take keys, as with `perKey` or `maxTotal`.
    pub fn key(mut self, key: impl Into<String>) -> Self {
        self.request.key = Some(key.into());
        self
    }

    /// How much of the limit the permit takes. Default 1.
    pub fn weight(mut self, weight: u32) -> Self {
        self.request.weight = Some(weight);
        self
    }

    /// Higher goes first. Default 0.
    pub fn priority(mut self, priority: i32) -> Self {
        self.request.priority = Some(priority);
        self
    }

    /// How long the permit outlives a dead host. Default 15 s.
    pub fn lease(mut self, lease: Duration) -> Self {
        self.request.lease_ms = Some(millis(lease));
        self
    }

    /// Shown beside the holder in `penstock status`.
    pub fn note(mut self, note: impl Into<String>) -> Self {
        self.request.note = Some(note.into());
        self
    }

    /// What the permit costs of one of the declared Lock's rates, in place of 1.
    pub fn cost(mut self, rate: &str, amount: u64) -> Self {
        self.request.extensions.push(by_rate("cost", rate, amount));
        self
    }

    /// Bounds the wait, which then fails with the kind `wait_timeout`. Default 10 minutes.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout_ms = Some(millis(timeout));
        self
    }

    /// Waits for a permit.
    pub fn acquire(&self) -> Result<Permit, Failure> {
        host::acquire(&self.request, self.timeout_ms).map(Permit).map_err(Failure::from_host)
    }

    /// Takes a permit if one is free and nobody is ahead in the queue.
    pub fn try_acquire(&self) -> Result<Option<Permit>, Failure> {
        Ok(host::try_acquire(&self.request).map_err(Failure::from_host)?.map(Permit))
    }

    /// Pauses new grants across the fleet, for an hour at most: those under its key if it has one, and
    /// otherwise all. It only ever extends a pause.
    pub fn back_off(&self, duration: Duration) -> Result<(), Failure> {
        host::back_off(&self.request, millis(duration)).map_err(Failure::from_host)
    }

    /// Ends the pause of its key if it has one, and otherwise that of the whole lock.
    pub fn clear_back_off(&self) -> Result<(), Failure> {
        host::clear_back_off(&self.request).map_err(Failure::from_host)
    }
}

/// One of a request's extensions, which gives a rate a value.
pub fn by_rate(setting: &str, rate: &str, value: impl Into<serde_json::Value>) -> (String, String) {
    (setting.into(), serde_json::json!({ rate: value.into() }).to_string())
}

/// Takes every lock or none, in an order that cannot deadlock, within the shortest of their
/// timeouts. Permits come back in the order given.
pub fn acquire_all(locks: impl IntoIterator<Item = Lock>) -> Result<Vec<Permit>, Failure> {
    let (requests, timeouts): (Vec<_>, Vec<_>) = locks.into_iter().map(|lock| (lock.request, lock.timeout_ms)).unzip();
    let permits = host::acquire_all(&requests, timeouts.into_iter().flatten().min());
    Ok(permits.map_err(Failure::from_host)?.into_iter().map(Permit).collect())
}

/// A share of a lock, released when dropped. The host stops the guest if its lease is lost.
#[derive(Debug)]
#[must_use = "the permit is released when dropped"]
pub struct Permit(host::Permit);

impl Permit {
    /// The fencing token, which rises with each grant; 0 while locking is disabled.
    pub fn token(&self) -> u64 {
        self.0.token()
    }

    /// Says what the work really cost of a rate, and so refunds or charges the difference. Only the
    /// first settlement of each rate counts.
    pub fn settle(&self, rate: &str, actual: u64) -> Result<(), Failure> {
        self.0.settle(rate, actual).map_err(Failure::from_host)
    }
}
