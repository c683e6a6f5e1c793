//! Waiting for a permit.

use std::{
    fmt,
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use futures::{FutureExt, future::BoxFuture};

use super::{Lock, Permit};
use crate::{
    Result,
    hold::{Hold, Wait},
    proto::{Ask, DEFAULT_WAIT, Mode},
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
        let hold = self.clone().ask(Duration::ZERO, false);
        let grant = hold.granted_if_room(drop).await?;
        Ok(grant.map(|grant| Permit::new(hold, grant.token)))
    }

    fn ask(self, timeout: Duration, wants_place: bool) -> Hold {
        let ask = Ask { wants_place, ..Ask::new(Mode::Permit, !timeout.is_zero()) };
        Hold::ask(self.session, self.resource, self.terms, ask, Wait::from_now(timeout))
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
    /// How long to wait, up to a year. Zero tries once. At the end of a longer wait Redis has up to half a second to
    /// say whether the permit was granted just in time, or else who is in the way.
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
            self.waiting = Some(Box::pin(async move {
                let tell = |place| on_queue.iter_mut().for_each(|on_queue| on_queue(place));
                let grant = hold.granted(tell).await?;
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
