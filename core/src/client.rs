//! The entry point.

use std::{fmt, sync::Arc, time::Duration};

use futures::stream::{self, BoxStream, StreamExt};
use tokio::sync::broadcast::error::RecvError;

use crate::{
    Error, EventsFrom, Finding, Kind, Lock, Name, Namespace, ResourceId, Result, Severity, Tracker, Update,
    nearest::nearest_declared,
    proto::{Op, RETRY_TIMEOUT, Terms},
    session::{Extent, Resource, Settings, SharedSession},
};

const MAX_EVENT_BYTES: usize = 64 * 1024;
const MAX_EVENT_ID_BYTES: usize = 4096;

/// Keeps a call to about a millisecond of Redis's time, in which no lease can be renewed.
const MAX_EVENTS_A_CALL: usize = 128;

/// Gives out [`Lock`]s and [`Tracker`]s by name. Clones are cheap and share one connection.
#[derive(Clone)]
pub struct Client {
    pub(crate) session: Arc<SharedSession>,
    namespace: Namespace,
}

impl Client {
    pub(crate) fn new(session: Arc<SharedSession>, namespace: Namespace) -> Self {
        Self { session, namespace }
    }

    /// The same client, for the names of another namespace.
    #[must_use]
    pub fn in_namespace(&self, namespace: Namespace) -> Self {
        Self::new(self.session.clone(), namespace)
    }

    /// The namespace of its locks and trackers.
    pub fn namespace(&self) -> &Namespace {
        &self.namespace
    }

    /// The name under which it shows in a status.
    pub fn instance(&self) -> &Name {
        &self.session.settings.instance
    }

    /// A handle on the lock of this name.
    ///
    /// # Errors
    /// If the name is empty or too long.
    pub fn lock(&self, name: impl AsRef<str>) -> Result<Lock> {
        Ok(Lock::new(self.session.clone(), self.resource(Kind::Lock, Name::new(name)?), self.terms()))
    }

    /// A handle on the tracker of this name.
    ///
    /// # Errors
    /// If the name is empty or too long.
    pub fn tracker(&self, name: impl AsRef<str>) -> Result<Tracker> {
        Ok(Tracker::new(self.session.clone(), self.resource(Kind::Tracker, Name::new(name)?), self.terms()))
    }

    fn terms(&self) -> Terms {
        let Settings { instance, lease, require_declared, .. } = &self.session.settings;
        Terms { require_declared: *require_declared, ..Terms::new(instance.clone(), *lease) }
    }

    pub(crate) fn resource(&self, kind: Kind, name: Name) -> Arc<Resource> {
        self.session.resource(ResourceId::new(kind, self.namespace.clone(), name))
    }

    /// Whether Redis answered when it was last asked, which is at least once a second. It does not wait.
    pub fn is_connected(&self) -> bool {
        self.session.backend.is_connected()
    }

    /// Asks the backend for an answer now.
    ///
    /// # Errors
    /// If there is none.
    pub async fn ping(&self) -> Result<()> {
        let resource = self.resource(Kind::Lock, self.instance().clone());
        self.session.call(&resource, Op::Read { watch: false }).await.map(drop)
    }

    /// Waits, for at most 5 seconds, until the backend knows of every permit and guard dropped so far.
    /// Call it before the process exits; otherwise they may stay until their leases end.
    pub async fn flush(&self) {
        match tokio::time::timeout(RETRY_TIMEOUT, self.session.ask_partitions(true, Op::Read { watch: false })).await {
            Ok(Ok(_)) => {}
            Ok(Err(error)) => {
                tracing::warn!(%error, "anything not yet released is freed when its lease ends")
            }
            Err(_) => tracing::warn!("Redis did not answer: anything not yet released is freed when its lease ends"),
        }
    }

    /// The locks and trackers of this namespace that are declared or in use, in order.
    ///
    /// # Errors
    /// If Redis cannot be reached, or there are over 100,000.
    pub async fn list(&self) -> Result<Vec<ResourceId>> {
        self.list_in(Some(&self.namespace)).await
    }

    /// The same for every namespace.
    ///
    /// # Errors
    /// As [`Self::list`].
    pub async fn list_all(&self) -> Result<Vec<ResourceId>> {
        self.list_in(None).await
    }

    async fn list_in(&self, namespace: Option<&Namespace>) -> Result<Vec<ResourceId>> {
        let mut ids = self.session.backend.list(namespace, Extent::Whole).await?;
        ids.sort();
        ids.dedup();
        Ok(ids)
    }

    /// The kinds under which this name is declared or in use, in this namespace.
    ///
    /// # Errors
    /// If Redis cannot be reached.
    pub async fn kinds_of(&self, name: &Name) -> Result<Vec<Kind>> {
        let (lock, tracker) = (self.resource(Kind::Lock, name.clone()), self.resource(Kind::Tracker, name.clone()));
        let (lock, tracker) =
            futures::future::try_join(self.session.read_swept(&lock), self.session.read_swept(&tracker)).await?;
        let kinds = [(Kind::Lock, lock), (Kind::Tracker, tracker)].into_iter();
        Ok(kinds.filter(|(_, view)| view.exists()).map(|(kind, _)| kind).collect())
    }

    /// What this name may have been meant to be: another, declared one of the same kind, with a near name in this
    /// namespace or the same name in another. It looks among 20,000 keys of each Redis primary.
    ///
    /// # Errors
    /// If Redis cannot be reached.
    pub async fn nearest_declared(&self, kind: Kind, name: &Name) -> Result<Option<ResourceId>> {
        let id = ResourceId::new(kind, self.namespace.clone(), name.clone());
        nearest_declared(&self.session, &id, Duration::ZERO).await
    }

    /// Announces changes to declared resources, in every namespace.
    ///
    /// Reading a status asks for one announcement, at that resource's next change, so a busy lock costs no
    /// more than its reader asks for. A lease that lapses while nobody looks is no change: read again after
    /// the status's `next_expiry`.
    ///
    /// # Errors
    /// If Redis cannot be reached.
    pub async fn updates(&self) -> Result<BoxStream<'static, Update>> {
        let updates = self.session.updates();
        // Each lane subscribes with its next call.
        self.session.ask_partitions(false, Op::Read { watch: false }).await?;
        let updates = stream::unfold((updates, self.clone()), |(mut updates, client)| async move {
            let update = match updates.recv().await {
                Ok(update) => update,
                Err(RecvError::Lagged(_)) => Update::Resync,
                Err(RecvError::Closed) => return None,
            };
            Some((update, (updates, client)))
        });
        Ok(updates.boxed())
    }

    /// Whether an event could reach anyone: always on Redis, and in memory while [`Self::events`] is followed.
    pub fn wants_events(&self) -> bool {
        self.session.backend.wants_events(&self.namespace)
    }

    /// Adds an event to this namespace's stream, which keeps about the last 10,000.
    /// One with the `id` of an event still kept is dropped. Redis also remembers the ids of the last two minutes,
    /// up to 250,000.
    ///
    /// # Errors
    /// If the event is over 64 KiB or its id over 4 KiB, or Redis cannot be reached.
    pub async fn publish_event(&self, id: &str, event: &str) -> Result<()> {
        self.publish_events(&[(id, event)]).await
    }

    /// Adds pairs of id and event in their order, with few round trips. Each is treated as [`Self::publish_event`]
    /// says, so after an error all can be published again.
    ///
    /// # Errors
    /// As [`Self::publish_event`]. If one is too large, none is added.
    pub async fn publish_events(&self, events: &[(&str, &str)]) -> Result<()> {
        for (id, event) in events {
            for (what, text, most) in [("event", event, MAX_EVENT_BYTES), ("event's id", id, MAX_EVENT_ID_BYTES)] {
                if text.len() > most {
                    let bytes = text.len();
                    return Err(Error::invalid(format!("an {what} may have {most} bytes, and this one has {bytes}")));
                }
            }
        }
        for events in events.chunks(MAX_EVENTS_A_CALL) {
            self.session.backend.publish_events(&self.namespace, events).await?;
        }
        Ok(())
    }

    /// Follows this namespace's events. After an error item it carries on where it was.
    ///
    /// # Errors
    /// If Redis cannot be reached.
    pub async fn events(&self, from: EventsFrom) -> Result<BoxStream<'static, Result<String>>> {
        self.session.backend.events(&self.namespace, from).await
    }

    /// Checks whether the backend is set up to keep limits safely.
    pub async fn diagnose(&self) -> Vec<Finding> {
        let mut findings = self.session.backend.diagnose().await;
        if findings.iter().all(|finding| finding.severity != Severity::Problem) {
            findings.extend(self.hold_back_finding().await);
        }
        findings
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client")
            .field("namespace", &self.namespace)
            .field("instance", self.instance())
            .finish_non_exhaustive()
    }
}
