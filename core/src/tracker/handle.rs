//! A tracker, and the terms on which a handle counts in it.

use std::{fmt, sync::Arc};

use crate::{
    Lease, Name, Note, Result, Threshold, Token, TrackerStatus,
    hold::{Hold, Wait},
    proto::{Ask, Terms},
    reconfigure::reconfigure,
    revoke::revoke,
    session::{Resource, SharedSession},
    status::Snapshot,
    undeclared,
};

/// A count of the work in flight on all instances. It is busy (or blocked) while the count is at or over
/// its threshold, and idle otherwise.
///
/// Once [`increment`](Self::increment) has returned, no wait that starts later, on any instance, sees idle
/// until the decrement. When Redis cannot be reached the answer is an error, never idle.
#[derive(Clone)]
pub struct Tracker {
    pub(super) session: Arc<SharedSession>,
    pub(super) resource: Arc<Resource>,
    pub(super) terms: Arc<Terms>,
    pub(super) threshold: Threshold,
}

impl Tracker {
    pub(crate) fn new(session: Arc<SharedSession>, resource: Arc<Resource>, terms: Terms) -> Self {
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

    /// Refuses to use the tracker while it is not declared, as [`ClientBuilder::require_declared`](crate::ClientBuilder::require_declared)
    /// does for a whole client. A tracker that nobody uses is idle, so without this a misspelt name is drained at once.
    #[must_use]
    pub fn require_declared(mut self) -> Self {
        Arc::make_mut(&mut self.terms).require_declared = true;
        self
    }

    /// The tracker's name.
    pub fn name(&self) -> &Name {
        &self.resource.id.name
    }

    /// Holds the tracker busy, whatever its count, until any client calls [`Self::set_unblocked`].
    ///
    /// # Errors
    /// If Redis cannot be reached.
    pub async fn set_blocked(&self) -> Result<()> {
        undeclared::check_first(&self.session, &self.resource, &self.terms).await?;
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

    /// Frees the guard or drain that [`Self::status`] shows with this token, and says whether there was one.
    ///
    /// Its holder is told at once, and has a second to stop and let go before it is taken away. Overlapping
    /// increments of one client may share a token, and then all are lost.
    ///
    /// # Errors
    /// If Redis cannot be reached.
    pub async fn revoke(&self, token: Token) -> Result<bool> {
        revoke(&self.session, &self.resource, token).await
    }

    /// The count, whose work it is, and who drains it.
    ///
    /// # Errors
    /// If Redis cannot be reached.
    pub async fn status(&self) -> Result<TrackerStatus> {
        Ok(Snapshot::take(&self.session, &self.resource).await?.of_tracker(
            &self.resource,
            self.threshold,
            self.terms.lease.get(),
        ))
    }

    pub(super) fn ask(&self, ask: Ask, wait: Wait) -> Hold {
        Hold::ask(self.session.clone(), self.resource.clone(), self.terms.clone(), ask, wait)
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
