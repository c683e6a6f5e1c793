//! Having a tracker to oneself.

use std::{
    fmt,
    pin::Pin,
    sync::atomic::Ordering,
    task::{Context, Poll},
    time::{Duration, Instant},
};

use futures::{FutureExt, future::BoxFuture};

use super::{
    Tracker,
    guard::{format_id, nest},
};
use crate::{
    Error, Kind, ResourceId, Result, Token,
    hold::{Hold, Wait},
    proto::DEFAULT_WAIT,
    proto::{Ask, Mode, Op},
    session::{Resource, SharedSession},
};

/// How long a drain of an undeclared tracker looks for a lock of its name.
const LOOK_TIMEOUT: Duration = Duration::from_millis(100);

impl Tracker {
    /// Closes the gate, waits until no work at all is in flight, and keeps it so until the [`Drain`] is
    /// dropped. Drainers take turns, and increments that waited meanwhile go between them.
    ///
    /// # Errors
    /// [`Timeout`](crate::ErrorKind::Timeout) after 10 minutes unless [`Draining::timeout`] says otherwise,
    /// [`Lost`](crate::ErrorKind::Lost) if it is revoked as it waits, or if Redis cannot be reached. The gate then
    /// reopens.
    pub fn drain(&self) -> Draining {
        Draining { tracker: self.clone(), timeout: DEFAULT_WAIT, waiting: None }
    }
}

/// The future of [`Tracker::drain`]. It closes the gate when it is first polled.
#[must_use = "the gate stays open until this is awaited"]
pub struct Draining {
    tracker: Tracker,
    timeout: Duration,
    waiting: Option<BoxFuture<'static, Result<Drain>>>,
}

impl Draining {
    /// How long to wait for the work to end, up to a year. Zero tries once.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }
}

impl Future for Draining {
    type Output = Result<Drain>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let Self { tracker, timeout, waiting } = &mut *self;
        let start = || {
            let hold = tracker.ask(Ask::new(Mode::Drain, !timeout.is_zero()), Wait::from_now(*timeout));
            async move {
                let grant = hold.granted(drop).await?;
                warn_of_lock(&hold.session, &hold.resource).await;
                Ok(Drain { hold, token: grant.token })
            }
            .boxed()
        };
        waiting.get_or_insert_with(start).poll_unpin(context)
    }
}

/// A tracker that nobody uses is drained at once, which says nothing of a lock that was meant. It looks once.
async fn warn_of_lock(session: &SharedSession, tracker: &Resource) {
    if session.view(tracker).is_declared() || tracker.was_drained.swap(true, Ordering::Relaxed) {
        return;
    }
    let id = &tracker.id;
    let lock = session.resource(ResourceId::new(Kind::Lock, id.namespace.clone(), id.name.clone()));
    let look = tokio::time::timeout(LOOK_TIMEOUT, session.call(&lock, Op::Read { watch: false })).await;
    if matches!(look, Ok(Ok((_, view))) if view.exists()) {
        tracing::warn!(
            "{id} is not declared, and a lock has its name: a drain neither waits for that lock's holders nor keeps \
             them out. If the tracker is meant, declare it"
        );
    }
}

impl fmt::Debug for Draining {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Draining").field("tracker", &self.tracker).finish_non_exhaustive()
    }
}

/// Keeps a tracker's gate closed, with no work in flight but what is nested under it. It is a lease, so
/// the gate reopens if its process dies.
#[must_use = "dropping a drain reopens the gate"]
pub struct Drain {
    hold: Hold,
    token: Token,
}

impl Drain {
    /// Names it to [`Increment::under`](super::Increment::under), also in another process.
    pub fn id(&self) -> String {
        format_id(&self.hold)
    }

    /// Its fencing token.
    pub fn token(&self) -> Token {
        self.token
    }

    /// Whether it still holds the gate. Once false, it stays false.
    pub fn is_valid(&self) -> bool {
        self.hold.is_valid()
    }

    /// Resolves, with the reason, when it is revoked, or its lease could not be renewed and a fifth of it is left.
    pub async fn lost(&self) -> Error {
        self.hold.lost().await
    }

    /// When the gate may reopen, unless the lease is renewed first.
    pub fn expires_at(&self) -> Instant {
        self.hold.expires_at()
    }

    /// Runs `work` nested under this drain, so that its own increments pass the gate.
    pub async fn scope<F: Future>(&self, work: F) -> F::Output {
        nest(&self.hold, work).await
    }

    /// Reopens the gate and waits, for at most 8 seconds, until the backend has done so.
    ///
    /// # Errors
    /// If Redis cannot be reached. The gate then reopens within a lease.
    pub async fn release(self) -> Result<()> {
        self.hold.release().await
    }
}

impl fmt::Debug for Drain {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Drain").field("tracker", &self.hold.resource.id).field("token", &self.token).finish()
    }
}
