//! Keeps Redis in step with the resources: declares, reads back, and sweeps.

use std::time::Duration;

use k8s_openapi::jiff::Timestamp;
use penstock_core::{ResourceId, Spec};
use tokio::time::Instant;

use super::{Controller, Done};
use crate::key::Key;
use crate::link::Health;
use crate::object::Revision;
use crate::status::{Problem, Snapshot, Status, total};
use crate::sync::{enforce, retire};

/// However busy a lock is, its changes cost Redis no more than one read in this time.
const READ_PAUSE: Duration = Duration::from_millis(250);

/// When to try a failed removal or sweep again.
fn retry_time() -> Instant {
    Instant::now() + Duration::from_millis(fastrand::u64(5_000..10_000))
}

impl Controller {
    pub(super) fn start_sync(&mut self, key: Key) {
        let revision = self.entries.get(&key).map(|entry| entry.object.revision.clone());
        let context = self.context.clone();
        match (self.health.clone(), revision) {
            (Health::Up(redis), Some(revision)) => {
                let mut health = context.link.health.clone();
                self.tasks.spawn(async move {
                    // A call to a silent Redis takes longer to fail than the link does to notice.
                    let outage = async {
                        let down = health.wait_for(|health| matches!(health, Health::Down(_))).await;
                        match &*down.ok()? {
                            Health::Down(problem) => Some(problem.clone()),
                            _ => None,
                        }
                    };
                    let outcome = tokio::select! {
                        outcome = enforce(&redis, &context.cluster_id, &key, &revision) => outcome,
                        Some(problem) = outage => Err(problem),
                    };
                    Done::Synced(key, revision, Box::new(outcome))
                });
            }
            (Health::Up(redis), None) => {
                let deleted = self.deleted.get(&key).cloned();
                self.tasks.spawn(async move {
                    let outcome = retire(&redis, &context.kube, &context.cluster_id, &key, deleted.as_deref()).await;
                    Done::Retired(key, deleted, outcome)
                });
            }
            (Health::Down(problem), Some(revision)) => self.on_synced(&key, &revision, Err(problem)),
            // The link's next change syncs and sweeps everything.
            (Health::Connecting, _) | (Health::Down(_), None) => self.syncs.finish(&key),
        }
    }

    pub(super) fn on_synced(&mut self, key: &Key, revision: &Revision, outcome: Result<Snapshot, Problem>) {
        self.syncs.finish(key);
        let metrics = &self.context.metrics;
        metrics.syncs.count(if outcome.is_ok() { "ok" } else { "error" });
        // A newer revision has its own sync queued.
        let Some(entry) = self.entries.get_mut(key).filter(|entry| entry.object.revision == *revision) else {
            return;
        };
        let (now, time) = (Instant::now(), Timestamp::now());
        let wanted = match outcome {
            Ok(snapshot) => {
                entry.sync.succeeded(READ_PAUSE);
                if let Some(stale_after) = snapshot.stale_after() {
                    self.syncs.push(key, now + stale_after.max(READ_PAUSE));
                }
                Status::enforced(revision.generation, &snapshot, time)
            }
            Err(problem) => {
                entry.sync.not_before = now + READ_PAUSE;
                // The end of an outage and a corrected spec each bring a sync of their own.
                if matches!(self.health, Health::Up(_)) && revision.spec.is_ok() {
                    self.syncs.push(key, entry.sync.failed());
                }
                Status::troubled(key.kind, revision.generation, &problem, time)
            }
        };

        let mut figures = wanted.figures();
        if let Ok(Spec::Lock(spec)) = &revision.spec {
            figures.limit = Some(spec.max_locks.get().into());
            figures.total = total(spec).map(Into::into);
        }
        metrics.resources.lock().insert(key.clone(), figures);
        entry.wanted = Some(wanted);
        self.writes.push(key, entry.write.not_before.max(now));
    }

    pub(super) fn on_retired(&mut self, key: &Key, deleted: Option<String>, outcome: anyhow::Result<()>) {
        self.syncs.finish(key);
        if let Err(error) = outcome {
            tracing::warn!(resource = %key, %error, "cannot remove the declaration yet");
            self.syncs.push(key, retry_time());
        } else if self.deleted.get(key) == deleted.as_ref() {
            self.deleted.remove(key);
        }
    }

    /// Looks for declarations whose resources were deleted while nobody was watching.
    pub(super) fn start_sweep(&mut self) {
        match self.health.clone() {
            Health::Up(redis) => {
                self.tasks.spawn(async move { Done::Listed(redis.list_all().await) });
            }
            Health::Connecting | Health::Down(_) => self.sweeps.finish(&()),
        }
    }

    pub(super) fn on_listed(&mut self, outcome: penstock_core::Result<Vec<ResourceId>>) {
        self.sweeps.finish(&());
        match outcome {
            Ok(ids) => {
                let now = Instant::now();
                for key in ids.into_iter().filter_map(Key::of) {
                    if !self.entries.contains_key(&key) && self.scopes.iter().any(|scope| scope.has_listed(&key)) {
                        self.syncs.push(&key, now);
                    }
                }
            }
            Err(error) => {
                tracing::warn!(%error, "cannot list the declarations in Redis");
                self.sweeps.push(&(), retry_time());
            }
        }
    }
}
