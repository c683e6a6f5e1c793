//! One term as leader: what is known of each resource, and what to do next.
//!
//! Syncing with Redis and writing status have a queue each, so a slow API server never delays a limit.
//! kube's `Controller` has one queue, and caches whole objects.

mod queue;
mod scope;
mod syncing;
mod watching;
mod writing;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};
use futures::StreamExt;
use penstock_core::{ResourceId, Update};
use tokio::sync::broadcast::error::RecvError;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use self::queue::Queue;
use self::scope::Scope;
use crate::context::Context;
use crate::election::LEAST_TERM_LEFT;
use crate::key::{Key, Kind};
use crate::link::Health;
use crate::object::{Object, Revision};
use crate::status::{Problem, Snapshot, Status};

const SYNCS_AT_ONCE: usize = 32;
const WRITES_AT_ONCE: usize = 16;
/// A safety net under pushed changes. It reads Redis, and writes only what differs.
const RESYNC_EVERY: Duration = Duration::from_secs(300);
/// The loop turns at least this often, so that a long gap means a frozen process.
const TICK: Duration = Duration::from_secs(1);

struct Entry {
    object: Object,
    /// What the status should say, once this revision has been synced.
    wanted: Option<Status>,
    /// The number of the last listing that had the object.
    listing: u64,
    sync: Pace,
    write: Pace,
}

/// When a kind of work may next run for one resource.
struct Pace {
    not_before: Instant,
    retries: ExponentialBackoff,
}

impl Pace {
    /// The jitter makes each pause up to twice as long, so they go from at least a second to at most 30.
    const BACKOFF: ExponentialBuilder = ExponentialBuilder::new()
        .with_min_delay(Duration::from_secs(1))
        .with_max_delay(Duration::from_secs(15))
        .with_jitter()
        .without_max_times();

    fn new() -> Self {
        Self { not_before: Instant::now(), retries: Self::BACKOFF.build() }
    }

    fn succeeded(&mut self, pause: Duration) {
        *self = Self { not_before: Instant::now() + pause, ..Self::new() };
    }

    /// Returns when to retry.
    fn failed(&mut self) -> Instant {
        Instant::now() + self.retries.next().expect("the pauses never end")
    }
}

/// The end of a task.
enum Done {
    Synced(Key, Revision, Box<Result<Snapshot, Problem>>),
    /// With the UID that was known to be deleted.
    Retired(Key, Option<String>, anyhow::Result<()>),
    Listed(penstock_core::Result<Vec<ResourceId>>),
    /// With the resource version that was written over.
    Written(Key, String, Box<anyhow::Result<Option<Object>>>),
}

/// Dropping it ends all its work.
pub struct Controller {
    context: Arc<Context>,
    health: Health,
    scopes: Vec<Scope>,
    entries: HashMap<Key, Entry>,
    /// The UIDs of deleted objects whose declarations are not yet removed.
    deleted: HashMap<Key, String>,
    syncs: Queue<Key>,
    writes: Queue<Key>,
    sweeps: Queue<()>,
    tasks: JoinSet<Done>,
}

impl Controller {
    pub fn new(context: Arc<Context>) -> Self {
        Self {
            health: Health::Connecting,
            scopes: Scope::all(&context),
            entries: HashMap::new(),
            deleted: HashMap::new(),
            syncs: Queue::new(SYNCS_AT_ONCE),
            writes: Queue::new(WRITES_AT_ONCE),
            sweeps: Queue::new(1),
            tasks: JoinSet::new(),
            context,
        }
    }

    pub async fn run(mut self) {
        let mut watches = self.watches();
        let mut updates = self.context.link.updates.subscribe();
        let mut health = self.context.link.health.clone();
        health.mark_changed();
        let mut next_resync = Instant::now() + RESYNC_EVERY;
        let mut now = Instant::now();
        loop {
            let before = std::mem::replace(&mut now, Instant::now());
            if now - before > LEAST_TERM_LEFT {
                // Another leader may have removed declarations, which old entries would bring back.
                return tracing::warn!("the process was frozen for {:?}; starting over", now - before);
            }
            if now >= next_resync {
                next_resync = now + RESYNC_EVERY;
                self.resync();
            }
            self.start_due(now);
            let due = [self.syncs.next_due(), self.writes.next_due(), self.sweeps.next_due()];
            let wake = due.into_iter().flatten().fold(now + TICK, Instant::min);
            tokio::select! {
                Some((scope, event)) = watches.next() => self.on_watch(scope, event),
                Ok(()) = health.changed() => {
                    self.health = health.borrow_and_update().clone();
                    self.resync();
                }
                update = updates.recv() => self.on_update(update),
                Some(done) = self.tasks.join_next() => match done {
                    Ok(done) => self.on_done(done),
                    // Its key would never run again. A new controller starts from nothing.
                    Err(error) => return tracing::error!(%error, "a task failed; starting over"),
                },
                () = sleep_until(wake) => {}
            }
        }
    }

    fn start_due(&mut self, now: Instant) {
        while let Some(key) = self.syncs.start(now) {
            self.start_sync(key);
        }
        while let Some(key) = self.writes.start(now) {
            self.start_write(key);
        }
        if self.sweeps.start(now).is_some() {
            self.start_sweep();
        }
    }

    fn on_done(&mut self, done: Done) {
        match done {
            Done::Synced(key, revision, outcome) => self.on_synced(&key, &revision, *outcome),
            Done::Retired(key, deleted, outcome) => self.on_retired(&key, deleted, outcome),
            Done::Listed(outcome) => self.on_listed(outcome),
            Done::Written(key, replaced, outcome) => self.on_written(&key, &replaced, *outcome),
        }
    }

    fn on_update(&mut self, update: Result<Update, RecvError>) {
        let Ok(Update::Changed(id)) = update else {
            return self.resync();
        };
        if let Some((key, entry)) = Key::of(id).and_then(|key| self.entries.get_key_value(&key)) {
            self.syncs.push(key, entry.sync.not_before.max(Instant::now()));
        }
    }

    /// Compares everything with Redis, in both directions.
    fn resync(&mut self) {
        let now = Instant::now();
        // Thousands of statuses take a while to write, and a stale Idle does the most harm.
        for kind in [Kind::Tracker, Kind::Lock] {
            let keys = self.entries.keys().chain(self.deleted.keys());
            for key in keys.filter(|key| key.kind == kind) {
                self.syncs.push(key, now);
            }
        }
        self.sweeps.push(&(), now);
    }
}

impl Drop for Controller {
    /// Only the leader reports on resources.
    fn drop(&mut self) {
        self.context.metrics.resources.lock().clear();
    }
}
