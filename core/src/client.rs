//! The entry point.

use std::{fmt, sync::Arc};

use futures::stream::{self, BoxStream, StreamExt};
use serde::Serialize;
use tokio::sync::broadcast::error::RecvError;

use crate::{
    ClientBuilder, Error, Kind, Lock, Name, Namespace, ResourceId, Result, Tracker,
    backend::Op,
    session::{PATIENCE, Resource, Session, Terms},
};

const MAX_EVENT_BYTES: usize = 64 * 1024;
const MAX_EVENT_ID_BYTES: usize = 4096;

/// Gives out [`Lock`]s and [`Tracker`]s by name. Clones are cheap and share one connection.
#[derive(Clone)]
pub struct Client {
    pub(crate) session: Arc<Session>,
    namespace: Namespace,
}

/// An item of [`Client::updates`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Update {
    /// This resource changed since its status was last read.
    Changed(ResourceId),
    /// Changes may have been missed, or Redis may have lost data: read everything again.
    Resync,
}

/// Where [`Client::events`] starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum EventsFrom {
    /// With the oldest event still kept.
    Oldest,
    /// With the next event published.
    Now,
}

/// The result of one of [`Client::diagnose`]'s checks.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Finding {
    /// What was checked, such as `eviction`.
    pub check: &'static str,
    /// How much it matters.
    pub severity: Severity,
    /// What was found.
    pub message: String,
    /// What to do about it.
    pub fix: Option<String>,
}

/// How much a [`Finding`] matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Severity {
    /// Nothing to do.
    Ok,
    /// Penstock works, with a weaker guarantee than it could have.
    Warning,
    /// Penstock does not work, or cannot keep its limits.
    Problem,
}

impl Client {
    pub(crate) fn new(session: Arc<Session>, namespace: Namespace) -> Self {
        Self { session, namespace }
    }

    /// Starts from the default settings.
    pub fn builder() -> ClientBuilder {
        ClientBuilder::default()
    }

    /// [`ClientBuilder::memory`] with the default settings.
    pub fn memory() -> Self {
        Self::builder().memory()
    }

    /// [`ClientBuilder::connect`] with the default settings.
    ///
    /// # Errors
    /// If the URL is bad, or Redis cannot be reached or refuses us.
    #[cfg(feature = "redis")]
    pub async fn connect(url: impl AsRef<str>) -> Result<Self> {
        Self::builder().connect(crate::RedisConfig::new(url)?).await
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
        Terms { lease: self.session.settings.lease, ..Terms::default() }
    }

    pub(crate) fn resource(&self, kind: Kind, name: Name) -> Arc<Resource> {
        self.session.resources.get_or_add(ResourceId::new(kind, self.namespace.clone(), name))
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
        match tokio::time::timeout(PATIENCE, self.session.backend.flush()).await {
            Ok(Ok(())) => {}
            Ok(Err(error)) => {
                tracing::warn!(%error, "anything not yet released is freed when its lease ends")
            }
            Err(_) => tracing::warn!("Redis did not answer: anything not yet released is freed when its lease ends"),
        }
    }

    /// The locks and trackers of this namespace that are declared or in use, in order.
    ///
    /// # Errors
    /// If Redis cannot be reached.
    pub async fn list(&self) -> Result<Vec<ResourceId>> {
        self.list_in(Some(&self.namespace)).await
    }

    /// The same for every namespace.
    ///
    /// # Errors
    /// If Redis cannot be reached.
    pub async fn list_all(&self) -> Result<Vec<ResourceId>> {
        self.list_in(None).await
    }

    async fn list_in(&self, namespace: Option<&Namespace>) -> Result<Vec<ResourceId>> {
        let mut ids = self.session.backend.list(namespace).await?;
        ids.sort();
        ids.dedup();
        Ok(ids)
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
        self.session.backend.follow_changes().await?;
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
        for (what, text, most) in [("event", event, MAX_EVENT_BYTES), ("event's id", id, MAX_EVENT_ID_BYTES)] {
            if text.len() > most {
                return Err(Error::invalid(format!(
                    "an {what} may have {most} bytes, and this one has {}",
                    text.len()
                )));
            }
        }
        self.session.backend.publish_event(&self.namespace, id, event).await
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
        self.session.backend.diagnose().await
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
