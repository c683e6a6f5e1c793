//! Reading a tracker: once, until it is idle, or for as long as one likes.

use std::time::{Duration, Instant};

use futures::stream::{self, BoxStream, StreamExt};
use tokio::{sync::broadcast, task::AbortHandle};

use super::Tracker;
use crate::{
    Result, Verdict,
    proto::LONGEST_WAIT,
    proto::{Mode, Op, View},
    status::blame,
    undeclared,
};

/// The pause between reads that fail.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(500);

/// Whether a tracker is busy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TrackerState {
    /// At or over its threshold, or held busy.
    Busy,
    /// Neither.
    Idle,
}

/// Keeps a handler of [`Tracker::on_blocked`] or [`Tracker::on_unblocked`] running until it is dropped.
#[derive(Debug)]
#[must_use = "dropping a subscription stops its handler"]
pub struct Subscription(AbortHandle);

impl Drop for Subscription {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// Gives a tracker's states in order, none older than its first call.
struct Watcher {
    tracker: Tracker,
    updates: broadcast::Receiver<Option<View>>,
    /// The epoch and clock of the last view given out; `None` when the next must be read afresh.
    seen: Option<(u64, u64)>,
    read_at: Instant,
}

impl Watcher {
    fn new(tracker: &Tracker) -> Self {
        Self { tracker: tracker.clone(), updates: tracker.resource.watch(), seen: None, read_at: Instant::now() }
    }

    async fn next(&mut self) -> Result<TrackerState> {
        let view = self.next_view().await?;
        self.seen = None;
        undeclared::check(&self.tracker.session, &self.tracker.resource, &self.tracker.terms).await?;
        Ok(self.take(&view))
    }

    async fn next_view(&mut self) -> Result<View> {
        while let Some(seen) = self.seen {
            match tokio::time::timeout_at(self.read_at.into(), self.updates.recv()).await {
                Ok(Ok(Some(view))) if (view.epoch, view.clock) <= seen => {}
                Ok(Ok(Some(view))) => return Ok(view),
                _ => self.seen = None,
            }
        }
        let Tracker { session, resource, .. } = &self.tracker;
        let (_, view) = session.call(resource, Op::Read { watch: true }).await?;
        Ok(view)
    }

    fn take(&mut self, view: &View) -> TrackerState {
        self.seen = Some((view.epoch, view.clock));
        // Nobody announces a lapsed lease, and an announcement can be lost.
        let lease = self.tracker.terms.lease.get();
        let interval = self.tracker.session.settings.retry_interval;
        self.read_at = Instant::now() + view.fresh_for(lease).map_or(interval, |due| due.min(interval));
        if view.is_idle(self.tracker.threshold, lease) { TrackerState::Idle } else { TrackerState::Busy }
    }

    /// The states that differ from the one before, starting after `last`.
    fn changes(self, last: Option<TrackerState>) -> BoxStream<'static, Result<TrackerState>> {
        stream::unfold((self, last, false), |(mut watcher, last, failed)| async move {
            if failed {
                tokio::time::sleep(PAUSE_AFTER_ERROR).await;
            }
            loop {
                match watcher.next().await {
                    Ok(state) if Some(state) == last => {}
                    Ok(state) => return Some((Ok(state), (watcher, Some(state), false))),
                    Err(error) => return Some((Err(error), (watcher, None, true))),
                }
            }
        })
        .boxed()
    }
}

impl Tracker {
    /// Whether the tracker is busy now. It always asks the backend.
    ///
    /// # Errors
    /// If Redis cannot be reached.
    pub async fn is_blocked(&self) -> Result<bool> {
        let view = self.session.read_swept(&self.resource).await?;
        undeclared::check(&self.session, &self.resource, &self.terms).await?;
        Ok(!view.is_idle(self.threshold, self.terms.lease.get()))
    }

    /// Returns as soon as the tracker is idle, if only for a moment. To keep it so, use [`Self::drain`].
    /// A `timeout` of zero looks once.
    ///
    /// # Errors
    /// [`Timeout`](crate::ErrorKind::Timeout), or if Redis cannot be reached.
    pub async fn wait_if_blocked(&self, timeout: Duration) -> Result<()> {
        let (started, timeout) = (Instant::now(), timeout.min(LONGEST_WAIT));
        if timeout.is_zero() {
            if !self.is_blocked().await? {
                return Ok(());
            }
        } else {
            let mut watcher = Watcher::new(self);
            let idle = async {
                while watcher.next().await? == TrackerState::Busy {}
                Ok(())
            };
            if let Ok(result) = tokio::time::timeout(timeout, idle).await {
                return result;
            }
        }
        let verdict = Verdict::of_busy(&self.session.view(&self.resource), self.threshold, self.terms.lease.get());
        let request = blame::Request { mode: Mode::Drain, key: None, started, timeout };
        Err(blame::timed_out(&self.session, &self.resource, request, "was still busy", verdict).await)
    }

    /// The present state, then each change. A reader that falls 64 updates behind skips to the present.
    ///
    /// While Redis cannot be reached the items are errors; after them comes the present state again.
    pub fn changes(&self) -> BoxStream<'static, Result<TrackerState>> {
        Watcher::new(self).changes(None)
    }

    /// Runs `handler` each time the tracker turns busy from now on, one run at a time.
    ///
    /// # Errors
    /// If Redis cannot be reached now. Later outages are logged and waited out.
    pub async fn on_blocked<F>(&self, handler: impl FnMut() -> F + Send + 'static) -> Result<Subscription>
    where
        F: Future<Output = ()> + Send + 'static,
    {
        self.on(TrackerState::Busy, handler).await
    }

    /// Runs `handler` each time the tracker turns idle from now on, one run at a time.
    ///
    /// # Errors
    /// As [`Self::on_blocked`].
    pub async fn on_unblocked<F>(&self, handler: impl FnMut() -> F + Send + 'static) -> Result<Subscription>
    where
        F: Future<Output = ()> + Send + 'static,
    {
        self.on(TrackerState::Idle, handler).await
    }

    async fn on<F>(&self, wanted: TrackerState, mut handler: impl FnMut() -> F + Send + 'static) -> Result<Subscription>
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let mut watcher = Watcher::new(self);
        let mut last = watcher.next().await?;
        let mut changes = watcher.changes(Some(last));
        let task = tokio::spawn(async move {
            while let Some(change) = changes.next().await {
                match change {
                    Ok(state) if std::mem::replace(&mut last, state) != state && state == wanted => handler().await,
                    Ok(_) => {}
                    Err(error) => {
                        tracing::warn!(%error, "a tracker's handler is waiting for Redis")
                    }
                }
            }
        });
        Ok(Subscription(task.abort_handle()))
    }
}
