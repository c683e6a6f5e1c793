//! What a guest is waiting for, so that a deadline which ends the wait can say so.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures::future::join_all;
use parking_lot::Mutex;
use penstock_core::{Key, Lock, LockStatus, Name, Tracker, TrackerStatus};
use tokio::sync::watch;

/// How long the backend has to say who is in the way. After that only the wait itself is named.
const LOOK_WAIT: Duration = Duration::from_millis(500);

/// How many of the locks of one wait are named.
const MOST_LOCKS: usize = 4;

/// Deadlines share a status for this long for each entry read, so that explaining never competes with granting.
const KEPT_PER_ENTRY: Duration = Duration::from_millis(1);
const MAX_KEPT: Duration = Duration::from_secs(10);

/// How many holders a status lists. Beyond that, their weight stands in for their number.
const MAX_LISTED: usize = 100;

pub(crate) enum Awaited {
    Permits(Vec<(Lock, Option<Key>)>),
    Gate(Tracker),
    Idleness(Tracker),
}

impl Awaited {
    /// Such as `the lock database: held by web-1 for 3m`.
    pub(crate) async fn describe(&self, statuses: &Statuses) -> String {
        match self {
            Self::Permits(locks) => {
                let each = locks.iter().take(MOST_LOCKS).map(|(lock, key)| {
                    let why = async move { statuses.of_lock(lock).await?.why_waiting(key.as_ref()) };
                    with_cause(format!("the lock {}", lock.name()), why)
                });
                join_all(each).await.join("; and ")
            }
            Self::Gate(tracker) => {
                let why = async { statuses.of_tracker(tracker).await?.why_closed() };
                with_cause(format!("the gate of the tracker {}", tracker.name()), why).await
            }
            Self::Idleness(tracker) => {
                let why = async { statuses.of_tracker(tracker).await?.why_busy() };
                with_cause(format!("the tracker {} to be idle", tracker.name()), why).await
            }
        }
    }
}

async fn with_cause(what: String, why: impl Future<Output = Option<String>>) -> String {
    match tokio::time::timeout(LOOK_WAIT, why).await {
        Ok(Some(why)) => format!("{what}: {why}"),
        _ => what,
    }
}

/// The statuses that a host's deadlines share.
#[derive(Default)]
pub(crate) struct Statuses {
    locks: Readings<LockStatus>,
    trackers: Readings<TrackerStatus>,
}

impl Statuses {
    async fn of_lock(&self, lock: &Lock) -> Option<Arc<LockStatus>> {
        let handle = lock.clone();
        let entries = |status: &LockStatus| status.waiting + holders(status.holders.len(), status.held);
        self.locks.share(lock.name(), async move { handle.status().await.ok() }, entries).await
    }

    async fn of_tracker(&self, tracker: &Tracker) -> Option<Arc<TrackerStatus>> {
        let handle = tracker.clone();
        let entries = |status: &TrackerStatus| status.waiting + holders(status.guards.len(), status.count);
        self.trackers.share(tracker.name(), async move { handle.status().await.ok() }, entries).await
    }
}

fn holders(listed: usize, weight: u64) -> u64 {
    if listed < MAX_LISTED { listed as u64 } else { weight }
}

/// A status, once it has been read. Its channel closes when it is too old to share, or could not be read.
type Reading<T> = watch::Receiver<Option<Arc<T>>>;

struct Readings<T>(Mutex<HashMap<Name, Reading<T>>>);

impl<T> Default for Readings<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T: Send + Sync + 'static> Readings<T> {
    /// The reading of `name` that is under way or recent, or else that of `read`.
    async fn share(
        &self,
        name: &Name,
        read: impl Future<Output = Option<T>> + Send + 'static,
        entries: fn(&T) -> u64,
    ) -> Option<Arc<T>> {
        let mut reading = {
            let mut readings = self.0.lock();
            readings.retain(|_, reading| reading.has_changed().is_ok());
            readings.entry(name.clone()).or_insert_with(|| start(read, entries)).clone()
        };
        reading.wait_for(Option::is_some).await.ok()?.clone()
    }
}

/// In a task of its own: a slow reading would otherwise begin again each time that a caller gave up on it.
fn start<T: Send + Sync + 'static>(
    read: impl Future<Output = Option<T>> + Send + 'static,
    entries: fn(&T) -> u64,
) -> Reading<T> {
    let (publish, reading) = watch::channel(None);
    tokio::spawn(async move {
        let share = async {
            let Some(status) = read.await else { return };
            let kept = KEPT_PER_ENTRY * u32::try_from(entries(&status)).unwrap_or(u32::MAX);
            publish.send_replace(Some(Arc::new(status)));
            tokio::time::sleep(kept.min(MAX_KEPT)).await;
        };
        tokio::select! {
            () = share => {}
            () = publish.closed() => {}
        }
    });
    reading
}

/// A call's waits. It has several when HTTP requests wait side by side.
#[derive(Default)]
pub(crate) struct Waits(Mutex<Vec<Weak<Awaited>>>);

impl Waits {
    /// The wait lasts until the result is dropped.
    pub(crate) fn begin(&self, awaited: Awaited) -> Arc<Awaited> {
        let (awaited, mut waits) = (Arc::new(awaited), self.0.lock());
        waits.retain(|wait| wait.strong_count() > 0);
        waits.push(Arc::downgrade(&awaited));
        awaited
    }

    pub(crate) fn oldest(&self) -> Option<Arc<Awaited>> {
        self.0.lock().iter().find_map(Weak::upgrade)
    }
}
