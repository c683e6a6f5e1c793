//! Counting one more piece of work.

use std::{
    fmt,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    task::{Context, Poll},
    time::{Duration, Instant},
};

use futures::{FutureExt, future::BoxFuture};

use super::{
    Guard, Share, Tracker,
    guard::{parent_in_scope, parse_id},
};
use crate::{
    Result,
    backend::{EntryId, Mode},
    session::{Ask, PATIENCE},
    settings::DEFAULT_WAIT,
};

/// The future of [`Tracker::increment`].
#[must_use = "nothing is counted until this is awaited"]
pub struct Increment<'a> {
    tracker: &'a Tracker,
    timeout: Duration,
    parent: Option<EntryId>,
    asking: Option<BoxFuture<'a, Result<Guard>>>,
}

impl<'a> Increment<'a> {
    pub(super) fn new(tracker: &'a Tracker) -> Self {
        Self { tracker, timeout: DEFAULT_WAIT, parent: None, asking: None }
    }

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
    /// Joins this client's share, if it has an open one whose lease still runs.
    fn join(&self) -> Option<Guard> {
        let slot = &self.resource.local().slot;
        let guard = Guard(slot.join(thread_number())?);
        if guard.is_valid() {
            return Some(guard);
        }
        slot.close();
        None
    }

    /// Asks the backend for an entry.
    async fn enter(&self, timeout: Duration, parent: Option<EntryId>) -> Result<Guard> {
        let started = Instant::now();
        let local = self.resource.local();
        let parent = parent.or_else(|| parent_in_scope(&self.resource.id));
        // Others must not follow a nested increment through a closed gate.
        let sharing = parent.is_none() && self.resource.view().threshold(self.threshold) == 1;
        let mut opening = sharing.then(|| local.opening.try_write().ok()).flatten();
        if sharing {
            if opening.is_none() {
                let patience = if timeout.is_zero() { PATIENCE } else { timeout.min(PATIENCE) };
                drop(tokio::time::timeout(patience, local.opening.read()).await);
            }
            if let Some(guard) = self.join() {
                return Ok(guard);
            }
        }
        let hold = self.ask(Ask { parent, ..Ask::new(if sharing { Mode::Share } else { Mode::Guard }, timeout) });
        // At a closed gate each increment takes a place of its own, so the others need not wait for this one.
        let grant = hold.granted_since(started, timeout, |_| opening = None).await?;
        let seat = Share::start(hold);
        if grant.shared {
            seat.0.value.count_with(Arc::downgrade(&seat.0));
            self.resource.if_sharing(|| local.slot.open(&seat));
        }
        Ok(Guard(seat))
    }
}
