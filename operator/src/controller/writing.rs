//! Writes statuses: only when they differ, and at most once a second for each resource.

use std::time::Duration;

use tokio::time::Instant;

use super::{Controller, Done};
use crate::key::Key;
use crate::object::Object;
use crate::sync::write_status;

/// Counted from the end of a write, so it holds however slow the API server is.
const WRITE_PAUSE: Duration = Duration::from_secs(1);

impl Controller {
    pub(super) fn start_write(&mut self, key: Key) {
        let Some(entry) = self.entries.get(&key) else {
            return self.writes.finish(&key);
        };
        // Queued during the last write, when the pause had not begun.
        if entry.write.not_before > Instant::now() {
            self.writes.finish(&key);
            return self.writes.push(&key, entry.write.not_before);
        }
        let object = &entry.object;
        let Some(status) = entry.wanted.as_ref().and_then(|wanted| wanted.replacing(&object.status)) else {
            return self.writes.finish(&key);
        };
        let transition = status.transition_from(&object.status);
        let (uid, version) = (object.revision.uid.clone(), object.resource_version.clone());
        let context = self.context.clone();
        self.tasks.spawn(async move {
            let outcome = write_status(&context.kube, &key, &version, &status).await;
            // Only after the write: of two leaders, one wins it and reports it.
            if let (Ok(Some(_)), Some(transition)) = (&outcome, transition) {
                tracing::info!(resource = %key, reason = transition.reason, "{}", transition.note);
                context.events.publish(key.reference(uid), transition).await;
            }
            Done::Written(key, version, Box::new(outcome))
        });
    }

    pub(super) fn on_written(&mut self, key: &Key, replaced: &str, outcome: anyhow::Result<Option<Object>>) {
        self.writes.finish(key);
        self.context.metrics.status_writes.count(match &outcome {
            Ok(Some(_)) => "ok",
            Ok(None) => "stale",
            Err(_) => "error",
        });
        let Some(entry) = self.entries.get_mut(key) else {
            return;
        };
        match outcome {
            Ok(Some(stored)) => {
                entry.write.succeeded(WRITE_PAUSE);
                // Otherwise the watch has already brought this version, or a later one.
                if entry.object.resource_version == replaced {
                    entry.object = stored;
                }
            }
            refused => {
                if let Err(error) = refused {
                    tracing::warn!(resource = %key, %error, "cannot write the status");
                }
                entry.write.not_before = entry.write.failed();
                self.writes.push(key, entry.write.not_before);
            }
        }
    }
}
