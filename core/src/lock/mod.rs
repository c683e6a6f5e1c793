//! At most N at once.

mod acquire;
mod detached;
mod permit;

use std::{
    fmt,
    sync::Arc,
    time::{Duration, Instant},
};

pub use self::{
    acquire::{Acquire, acquire_all},
    permit::Permit,
};
use crate::{
    Key, Lease, LockStatus, MaxLocks, Name, Note, Result, Token, Weight,
    backend::{EntryId, Mode, Op, Outcome},
    session::{Ask, Hold, Resource, Session, Terms},
    status::Snapshot,
};

const REVOKE_GRACE: Duration = Duration::from_secs(1);

/// A fair counting semaphore, and the terms on which this handle asks for its permits.
///
/// Waiters are served by priority, then by arrival. A small request never overtakes a heavy one at the head.
#[derive(Clone)]
pub struct Lock {
    session: Arc<Session>,
    resource: Arc<Resource>,
    terms: Arc<Terms>,
}

impl Lock {
    pub(crate) fn new(session: Arc<Session>, resource: Arc<Resource>, terms: Terms) -> Self {
        Self { session, resource, terms: Arc::new(terms) }
    }

    fn with(mut self, change: impl FnOnce(&mut Terms)) -> Self {
        change(Arc::make_mut(&mut self.terms));
        self
    }

    /// The limit to obey while the lock is not declared.
    #[must_use]
    pub fn max_locks(self, max_locks: MaxLocks) -> Self {
        self.with(|terms| terms.max_locks = max_locks)
    }

    /// Asks under a key. Each key has a limit and a queue of its own.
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

    /// The lock's name.
    pub fn name(&self) -> &Name {
        &self.resource.id.name
    }

    /// Waits in the queue for a permit, for 10 minutes unless [`Acquire::timeout`] says otherwise.
    /// Dropping the future gives up the place.
    ///
    /// # Errors
    /// [`Timeout`](crate::ErrorKind::Timeout), [`Overweight`](crate::ErrorKind::Overweight), or if Redis
    /// cannot be reached.
    pub fn acquire(&self) -> Acquire {
        Acquire::new(self.clone())
    }

    /// Takes a permit if there is room now and nobody would be overtaken.
    ///
    /// # Errors
    /// [`Overweight`](crate::ErrorKind::Overweight), or if Redis cannot be reached.
    pub async fn try_acquire(&self) -> Result<Option<Permit>> {
        let hold = self.ask(Ask::new(Mode::Permit, Duration::ZERO));
        let grant = hold.granted(drop).await?;
        Ok(grant.map(|grant| Permit::new(hold, grant.token)))
    }

    fn ask(&self, ask: Ask) -> Hold {
        Hold::ask(&self.session, &self.resource, &self.terms, ask)
    }

    /// Frees the permit with this token, under whichever key, and says whether there was one.
    ///
    /// Its holder is told at once, and has a second to stop and release before the permit is taken from it.
    ///
    /// # Errors
    /// If Redis cannot be reached.
    pub async fn revoke(&self, token: Token) -> Result<bool> {
        let holders = Snapshot::take(&self.session, &self.resource).await?.holders;
        let Some(holder) = holders.into_iter().find(|holder| holder.token == token.get()) else {
            return Ok(false);
        };
        let release = async |only_warn| {
            let op = Op::Release { id: holder.id.clone(), token: token.get(), only_warn };
            self.session.call(&self.resource, op).await.map(|(outcome, _)| outcome)
        };
        let (started, listens) = (Instant::now(), matches!(holder.id, EntryId::Leased { .. }));
        while listens && started.elapsed() < REVOKE_GRACE && matches!(release(true).await?, Outcome::Done) {
            tokio::time::sleep(REVOKE_GRACE / 50).await;
        }
        release(false).await?;
        Ok(true)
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
