//! Waiting for one permit, or for several.

use std::{
    fmt,
    pin::Pin,
    task::{Context, Poll},
    time::{Duration, Instant},
};

use futures::{FutureExt, future::BoxFuture};

use super::{Lock, Permit};
use crate::{
    Error, Holding, Part, Result, blame,
    protocol::{Ask, Mode},
    session::{Hold, Wait},
    values::DEFAULT_WAIT,
};

impl Lock {
    /// Waits in the queue for a permit, for 10 minutes unless [`Acquire::timeout`] says otherwise.
    /// Dropping the future gives up the place.
    ///
    /// # Errors
    /// [`Timeout`](crate::ErrorKind::Timeout), [`Overweight`](crate::ErrorKind::Overweight);
    /// [`Invalid`](crate::ErrorKind::Invalid) if the lock is undeclared and the handle has no limit, or is declared
    /// with no place for the handle's key; or if Redis cannot be reached.
    pub fn acquire(&self) -> Acquire {
        Acquire { lock: Some(self.clone()), timeout: DEFAULT_WAIT, on_queue: None, waiting: None }
    }

    /// Takes a permit if there is room now and nobody would be overtaken.
    ///
    /// `None` does not show that anyone holds: it also comes during a hold-back. To tell, use [`Self::acquire`] with
    /// a timeout of zero, and [`Error::is_held_back`].
    ///
    /// # Errors
    /// [`Overweight`](crate::ErrorKind::Overweight), or if Redis cannot be reached.
    pub async fn try_acquire(&self) -> Result<Option<Permit>> {
        let hold = self.ask(Duration::ZERO, false);
        let grant = hold.granted_if_room(drop).await?;
        Ok(grant.map(|grant| Permit::new(hold, grant.token)))
    }

    fn ask(&self, timeout: Duration, wants_place: bool) -> Hold {
        let ask = Ask { wants_place, ..Ask::new(Mode::Permit, !timeout.is_zero()) };
        Hold::ask(&self.session, &self.resource, &self.terms, ask, Wait::from_now(timeout))
    }
}

/// The future of [`Lock::acquire`]. It joins the queue when it is first polled.
#[must_use = "nothing is asked for until this is awaited"]
pub struct Acquire {
    lock: Option<Lock>,
    timeout: Duration,
    on_queue: Option<Box<dyn FnMut(u64) + Send>>,
    waiting: Option<BoxFuture<'static, Result<Permit>>>,
}

impl Acquire {
    /// How long to wait, up to a year. Zero tries once. After a longer wait, finding out who is in the way for
    /// the error's message takes up to half a second more.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Is told the place in the queue (1 is next) on joining it, and of changes about once a second.
    pub fn on_queue(mut self, on_queue: impl FnMut(u64) + Send + 'static) -> Self {
        self.on_queue = Some(Box::new(on_queue));
        self
    }
}

impl Future for Acquire {
    type Output = Result<Permit>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        if let Some(lock) = self.lock.take() {
            let mut on_queue = self.on_queue.take();
            let hold = lock.ask(self.timeout, on_queue.is_some());
            if let Some(grant) = hold.grant() {
                return Poll::Ready(Ok(Permit::new(hold, grant.token)));
            }
            self.waiting = Some(Box::pin(async move {
                let tell = |place| on_queue.iter_mut().for_each(|on_queue| on_queue(place));
                let grant = blame::granted(&hold, tell).await?;
                Ok(Permit::new(hold, grant.token))
            }));
        }
        self.waiting.as_mut().map_or(Poll::Pending, |waiting| waiting.poll_unpin(context))
    }
}

impl fmt::Debug for Acquire {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Acquire").field("timeout", &self.timeout).finish_non_exhaustive()
    }
}

/// Takes a permit of each lock within one `timeout`, and returns them in the order given.
///
/// All callers take them in one order (namespace, name, key), so they cannot deadlock.
///
/// # Errors
/// As [`Lock::acquire`], or if a lock and key is named twice. None stays held, and their costs are refunded.
pub async fn acquire_all(locks: impl IntoIterator<Item = Lock>, timeout: Duration) -> Result<Vec<Permit>> {
    let mut locks: Vec<_> = locks.into_iter().enumerate().collect();
    let order = |lock: &Lock| (lock.resource.id.clone(), lock.terms.key.clone());
    locks.sort_by_key(|(_, lock)| order(lock));
    if let Some(twins) = locks.windows(2).find(|pair| order(&pair[0].1) == order(&pair[1].1)) {
        let id = &twins[0].1.resource.id;
        return Err(Error::invalid(format!("{id} is named twice: name it once, with a larger weight")));
    }
    let started = Instant::now();
    let mut permits = Vec::with_capacity(locks.len());
    for (position, lock) in locks {
        match lock.acquire().timeout(timeout.saturating_sub(started.elapsed())).await {
            Ok(permit) => permits.push((position, permit)),
            Err(error) => return Err(refunded(permits, error).await),
        }
    }
    // One may have been lost during the wait for the next.
    if let Some((_, permit)) = permits.iter().find(|(_, permit)| !permit.is_valid()) {
        let lost = permit.lost().await;
        return Err(refunded(permits, lost).await);
    }
    permits.sort_by_key(|(position, _)| *position);
    Ok(permits.into_iter().map(|(_, permit)| permit).collect())
}

/// Gives the error back once the permits' costs are.
async fn refunded(permits: Vec<(usize, Permit)>, error: Error) -> Error {
    drop(Holding::from_iter(permits.into_iter().map(|(_, permit)| Part::Permit(permit))).refund().await);
    error
}
