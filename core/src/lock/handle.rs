//! A lock, and the terms on which a handle asks for it.

use std::{fmt, sync::Arc};

use crate::{
    Key, Lease, LockSpec, LockStatus, MaxLocks, Name, Note, Result, Token, Weight,
    proto::{Op, Terms},
    revoke::revoke,
    session::{Resource, SharedSession},
    status::Snapshot,
};

/// A fair counting semaphore, and the terms on which this handle asks for its permits.
///
/// Waiters are served by priority, then by arrival. A small request never overtakes a heavy one at the head.
#[derive(Clone)]
pub struct Lock {
    pub(super) session: Arc<SharedSession>,
    pub(crate) resource: Arc<Resource>,
    pub(crate) terms: Arc<Terms>,
}

impl Lock {
    pub(crate) fn new(session: Arc<SharedSession>, resource: Arc<Resource>, terms: Terms) -> Self {
        Self { session, resource, terms: Arc::new(terms) }
    }

    fn with(mut self, change: impl FnOnce(&mut Terms)) -> Self {
        change(Arc::make_mut(&mut self.terms));
        self
    }

    /// The limit to obey while the lock is not declared. Without one, an undeclared lock is refused. Where callers
    /// bring different limits, the lowest applies until nobody holds or waits under that key.
    #[must_use]
    pub fn max_locks(self, max_locks: MaxLocks) -> Self {
        self.with(|terms| terms.max_locks = Some(max_locks))
    }

    /// Asks under a key. Each key has a limit and a queue of its own, so a declared lock refuses one unless it
    /// [takes keys](LockSpec::takes_keys).
    #[must_use]
    pub fn key(self, key: Key) -> Self {
        self.with(|terms| terms.key = Some(key))
    }

    /// How much of the limit each permit takes.
    #[must_use]
    pub fn weight(self, weight: Weight) -> Self {
        self.with(|terms| terms.weight = weight)
    }

    /// Higher priorities are served first; 0 unless set.
    #[must_use]
    pub fn priority(self, priority: i32) -> Self {
        self.with(|terms| terms.priority = priority)
    }

    /// The lease to use while the lock is not declared.
    #[must_use]
    pub fn lease(self, lease: Lease) -> Self {
        self.with(|terms| terms.lease = lease)
    }

    /// What a status shows beside this handle's permits.
    #[must_use]
    pub fn note(self, note: Note) -> Self {
        self.with(|terms| terms.note = Some(note))
    }

    /// The name under which this handle's permits show in a status, where it asks for someone else.
    #[must_use]
    pub fn instance(self, instance: Name) -> Self {
        self.with(|terms| terms.instance = instance)
    }

    /// The lock's name.
    pub fn name(&self) -> &Name {
        &self.resource.id.name
    }

    /// Frees the permit with this token, under whichever key, and says whether there was one.
    ///
    /// Its holder is told at once, and has a second to stop and release before the permit is taken from it.
    ///
    /// # Errors
    /// If Redis cannot be reached.
    pub async fn revoke(&self, token: Token) -> Result<bool> {
        revoke(&self.session, &self.resource, token).await
    }

    /// The declaration in force now. Unlike [`Self::status`], it costs the same however many hold or wait.
    ///
    /// # Errors
    /// If Redis cannot be reached.
    pub async fn declaration(&self) -> Result<Option<LockSpec>> {
        let (_, view) = self.session.call(&self.resource, Op::Read { watch: false }).await?;
        Ok(view.lock_spec().cloned())
    }

    /// Who holds and who waits, under all keys.
    ///
    /// # Errors
    /// If Redis cannot be reached.
    pub async fn status(&self) -> Result<LockStatus> {
        Ok(Snapshot::take(&self.session, &self.resource).await?.of_lock(&self.resource, &self.terms))
    }
}

impl fmt::Debug for Lock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Lock").field("id", &self.resource.id).field("terms", &self.terms).finish_non_exhaustive()
    }
}
