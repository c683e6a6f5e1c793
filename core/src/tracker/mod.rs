//! Busy or idle.

mod drain;
mod guard;
mod increment;
mod share;
mod watch;

use std::{collections::VecDeque, fmt, sync::Arc};

use parking_lot::Mutex;

pub(crate) use self::share::Share;
use self::share::Slot;
pub use self::{
    drain::{Drain, Draining},
    guard::Guard,
    increment::Increment,
    watch::{Subscription, TrackerState},
};
use crate::{
    Lease, Name, Note, Result, Threshold, TrackerStatus,
    declare::reconfigure,
    session::{Ask, Hold, Resource, Session, Terms},
    status::Snapshot,
};

/// A count of the work in flight on all instances. It is busy (or blocked) while the count is at or over
/// its threshold, and idle otherwise.
///
/// Once [`increment`](Self::increment) has returned, no wait that starts later, on any instance, sees idle
/// until the decrement. When Redis cannot be reached the answer is an error, never idle.
#[derive(Clone)]
pub struct Tracker {
    session: Arc<Session>,
    resource: Arc<Resource>,
    terms: Arc<Terms>,
    threshold: Threshold,
}

/// One client's work in one tracker.
#[derive(Default)]
pub(crate) struct Local {
    pub slot: Slot<Hold>,
    /// Written by the increment that is asking for a share, and read by those waiting to join it.
    opening: tokio::sync::RwLock<()>,
    plain: Mutex<VecDeque<Guard>>,
}

impl Tracker {
    pub(crate) fn new(session: Arc<Session>, resource: Arc<Resource>, terms: Terms) -> Self {
        Self { session, resource, terms: Arc::new(terms), threshold: Threshold::default() }
    }

    /// The threshold to use while the tracker is not declared. Give writers and readers the same one: to a
    /// reader with a higher threshold, any work of a writer with a threshold of 1 is busy.
    #[must_use]
    pub fn threshold(mut self, threshold: Threshold) -> Self {
        self.threshold = threshold;
        self
    }

    /// The lease to use while the tracker is not declared.
    #[must_use]
    pub fn lease(mut self, lease: Lease) -> Self {
        Arc::make_mut(&mut self.terms).lease = lease;
        self
    }

    /// What a status says this instance is busy with.
    #[must_use]
    pub fn note(mut self, note: Note) -> Self {
        Arc::make_mut(&mut self.terms).note = Some(note);
        self
    }

    /// The tracker's name.
    pub fn name(&self) -> &Name {
        &self.resource.id.name
    }

    /// Counts one piece of work until the guard is dropped. It waits only while the gate is closed, for
    /// 10 minutes unless [`Increment::timeout`] says otherwise.
    ///
    /// With a threshold of 1, an increment that overlaps another of this client does not go to Redis.
    ///
    /// # Errors
    /// [`Timeout`](crate::ErrorKind::Timeout), or if Redis cannot be reached. The work must then not start.
    pub fn increment(&self) -> Increment<'_> {
        Increment::new(self)
    }

    /// Counts one piece of work until this client calls [`Self::decrement`] or its process ends.
    ///
    /// # Errors
    /// As [`Self::increment`].
    pub async fn increment_plain(&self) -> Result<()> {
        let guard = self.increment().await?;
        self.resource.local().plain.lock().push_back(guard);
        Ok(())
    }

    /// Undoes one [`Self::increment_plain`] of this client, and says whether there was one. A surplus call
    /// does nothing, so it never cancels a guard or another client's work.
    pub fn decrement(&self) -> bool {
        // The oldest goes, since it is the likeliest to have been lost.
        let guard = self.resource.local().plain.lock().pop_front();
        guard.is_some()
    }

    /// Holds the tracker busy, whatever its count, until any client calls [`Self::set_unblocked`].
    ///
    /// # Errors
    /// If Redis cannot be reached.
    pub async fn set_blocked(&self) -> Result<()> {
        self.set(true).await
    }

    /// Undoes [`Self::set_blocked`]. Work in flight, or a declaration's `blocked`, still keeps the tracker busy.
    ///
    /// # Errors
    /// If Redis cannot be reached.
    pub async fn set_unblocked(&self) -> Result<()> {
        self.set(false).await
    }

    async fn set(&self, blocked: bool) -> Result<()> {
        reconfigure(&self.session, &self.resource, |config| {
            config.blocked = blocked;
            Ok(())
        })
        .await
    }

    /// Closes the gate, waits until no work at all is in flight, and keeps it so until the [`Drain`] is
    /// dropped. Drainers take turns, and increments that waited meanwhile go between them.
    ///
    /// # Errors
    /// [`Timeout`](crate::ErrorKind::Timeout) after 10 minutes unless [`Draining::timeout`] says otherwise,
    /// or if Redis cannot be reached. The gate then reopens.
    pub fn drain(&self) -> Draining {
        Draining::new(self.clone())
    }

    /// The count, and whose work it is.
    ///
    /// # Errors
    /// If Redis cannot be reached.
    pub async fn status(&self) -> Result<TrackerStatus> {
        Ok(Snapshot::take(&self.session, &self.resource).await?.of_tracker(
            &self.resource,
            self.threshold,
            self.terms.lease,
        ))
    }

    fn ask(&self, ask: Ask) -> Hold {
        Hold::ask(&self.session, &self.resource, &self.terms, ask)
    }
}

impl fmt::Debug for Tracker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tracker")
            .field("id", &self.resource.id)
            .field("threshold", &self.threshold)
            .finish_non_exhaustive()
    }
}
