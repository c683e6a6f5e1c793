//! Counting one more piece of work.

use std::{
    collections::VecDeque,
    fmt,
    pin::Pin,
    sync::atomic::{AtomicUsize, Ordering},
    task::{Context, Poll},
    time::Duration,
};

use futures::{FutureExt, future::BoxFuture};
use parking_lot::Mutex;

use super::{
    Guard, Tracker,
    guard::{parent_in_scope, parse_id},
    share::{Share, Slot},
};
use crate::{
    Result,
    hold::{Hold, Wait},
    proto::DEFAULT_WAIT,
    proto::{Ask, EntryId, Mode, RETRY_TIMEOUT, View},
    session::Sharing,
};

/// One client's work in one tracker.
#[derive(Default)]
struct Local {
    slot: Slot<Hold>,
    /// Written by the increment that is asking for a share, and read by those waiting to join it.
    opening: tokio::sync::RwLock<()>,
    plain: Mutex<VecDeque<Guard>>,
}

impl Sharing for Local {
    fn close(&self) {
        self.slot.close();
    }
}

/// The future of [`Tracker::increment`].
#[must_use = "nothing is counted until this is awaited"]
pub struct Increment<'a> {
    tracker: &'a Tracker,
    timeout: Duration,
    parent: Option<EntryId>,
    asking: Option<BoxFuture<'a, Result<Guard>>>,
}

impl Increment<'_> {
    /// How long to wait at a closed gate, up to a year. Zero tries once.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Nests it under the guard or drain with this id. While that is held, the increment passes a closed
    /// gate; any other id makes no difference.
    pub fn under(mut self, parent: &str) -> Self {
        self.parent = parse_id(parent);
        self
    }
}

impl Future for Increment<'_> {
    type Output = Result<Guard>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let this = &mut *self;
        if this.asking.is_none()
            && let Some(guard) = this.tracker.join()
        {
            return Poll::Ready(Ok(guard));
        }
        let ask = || this.tracker.enter(this.timeout, this.parent.take()).boxed();
        this.asking.get_or_insert_with(ask).poll_unpin(context)
    }
}

impl fmt::Debug for Increment<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Increment").field("tracker", self.tracker).finish_non_exhaustive()
    }
}

fn thread_number() -> usize {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static NUMBER: usize = NEXT.fetch_add(1, Ordering::Relaxed));
    NUMBER.with(|number| *number)
}

impl Tracker {
    /// Counts one piece of work until the guard is dropped. It waits only while the gate is closed, for
    /// 10 minutes unless [`Increment::timeout`] says otherwise.
    ///
    /// With a threshold of 1, an increment that overlaps another of this client does not go to Redis.
    ///
    /// # Errors
    /// [`Timeout`](crate::ErrorKind::Timeout), or if Redis cannot be reached. The work must then not start.
    pub fn increment(&self) -> Increment<'_> {
        Increment { tracker: self, timeout: DEFAULT_WAIT, parent: None, asking: None }
    }

    /// Counts one piece of work until this client calls [`Self::decrement`] or its process ends.
    ///
    /// # Errors
    /// As [`Self::increment`].
    pub async fn increment_plain(&self) -> Result<()> {
        let guard = self.increment().await?;
        self.local().plain.lock().push_back(guard);
        Ok(())
    }

    /// Undoes one [`Self::increment_plain`] of this client, and says whether there was one. A surplus call
    /// does nothing, so it never cancels a guard or another client's work.
    pub fn decrement(&self) -> bool {
        // The oldest goes, since it is the likeliest to have been lost.
        let guard = self.local().plain.lock().pop_front();
        guard.is_some()
    }

    fn local(&self) -> &Local {
        self.resource.sharing()
    }

    /// Joins this client's share, if it has an open one whose lease still runs.
    fn join(&self) -> Option<Guard> {
        let slot = &self.local().slot;
        let guard = Guard(slot.join(thread_number())?);
        if guard.is_valid() {
            return Some(guard);
        }
        slot.close();
        None
    }

    /// Asks the backend for an entry.
    async fn enter(&self, timeout: Duration, parent: Option<EntryId>) -> Result<Guard> {
        let wait = Wait::from_now(timeout);
        let local = self.local();
        let parent = parent.or_else(|| parent_in_scope(&self.resource.id));
        // Others must not follow a nested increment through a closed gate.
        let sharing = parent.is_none() && self.session.view(&self.resource).threshold(self.threshold) == 1;
        let mut opening = sharing.then(|| local.opening.try_write().ok()).flatten();
        if sharing {
            if opening.is_none() {
                let longest = if timeout.is_zero() { RETRY_TIMEOUT } else { timeout.min(RETRY_TIMEOUT) };
                drop(tokio::time::timeout(longest, local.opening.read()).await);
            }
            if let Some(guard) = self.join() {
                return Ok(guard);
            }
        }
        let mode = if sharing { Mode::Share } else { Mode::Guard };
        let hold = self.ask(Ask { parent, ..Ask::new(mode, !timeout.is_zero()) }, wait);
        // At a closed gate each increment takes a place of its own, so the others need not wait for this one.
        let grant = hold.granted(|_| opening = None).await?;
        let seat = Share::start(hold);
        if grant.shared {
            // Under the mutex, so that no view which closes the shares comes in between.
            self.session.with(|state, _| {
                state.shares.insert(seat.0.value.serial, Box::new(seat.0.counter()));
                if state.session.view(&self.resource.target).is_some_and(View::may_share) {
                    local.slot.open(&seat);
                }
            });
        }
        Ok(Guard(seat))
    }
}
