//! Permits, drains and guards that are taken together, and end together.

use std::{
    fmt,
    sync::Arc,
    time::{Duration, Instant},
};

use futures::future::{BoxFuture, FutureExt, join_all, pending, select_all};

use crate::{Drain, Error, ErrorKind, Guard, Lock, Name, Permit, Result, Token, Tracker, proto::DEFAULT_WAIT};

/// An outage must not keep a caller waiting for refunds. One that is late still goes ahead of its release.
const REFUND_WAIT: Duration = Duration::from_millis(250);

/// One part of a [`Holding`].
#[derive(Debug)]
#[non_exhaustive]
pub enum Part {
    /// A permit of a lock.
    Permit(Permit),
    /// A drain of the tracker with this name.
    Drain(Name, Drain),
    /// A guard of the tracker with this name.
    Guard(Name, Guard),
}

/// Evaluates `$call` for whichever kind of part it is.
macro_rules! on_part {
    ($part:expr, $held:ident => $call:expr) => {
        match $part {
            Part::Permit($held) => $call,
            Part::Drain(_, $held) => $call,
            Part::Guard(_, $held) => $call,
        }
    };
}

impl Part {
    /// Whether it is still held. Once false, it stays false.
    pub fn is_valid(&self) -> bool {
        on_part!(self, held => held.is_valid())
    }

    /// When its lease ends, unless it is renewed first.
    pub fn expires_at(&self) -> Instant {
        on_part!(self, held => held.expires_at())
    }
}

/// All that a piece of work holds. Dropping it releases every part.
#[derive(Debug, Default)]
#[must_use = "dropping a holding releases it"]
pub struct Holding(Vec<Part>);

impl Holding {
    /// Starts to say what is to be taken.
    pub fn request() -> HoldingRequest {
        let (locks, drains, trackers) = Default::default();
        HoldingRequest { locks, drains, trackers, timeout: DEFAULT_WAIT, on_stage: None, on_queue: None }
    }

    /// The permits in the order asked for, then the drains, then the guards.
    pub fn parts(&self) -> &[Part] {
        &self.0
    }

    /// The permits, in the order asked for.
    pub fn permits(&self) -> impl Iterator<Item = &Permit> {
        self.0.iter().filter_map(|part| if let Part::Permit(permit) = part { Some(permit) } else { None })
    }

    /// The fencing tokens of the permits, then of the drains.
    pub fn tokens(&self) -> impl Iterator<Item = Token> {
        self.0.iter().filter_map(|part| match part {
            Part::Permit(permit) => Some(permit.token()),
            Part::Drain(_, drain) => Some(drain.token()),
            Part::Guard(..) => None,
        })
    }

    /// Each drain's and guard's tracker, and the id [under](crate::Increment::under) which work passes its gate.
    pub fn gate_passes(&self) -> impl Iterator<Item = (&Name, String)> {
        self.0.iter().filter_map(|part| match part {
            Part::Permit(_) => None,
            Part::Drain(tracker, drain) => Some((tracker, drain.id())),
            Part::Guard(tracker, guard) => Some((tracker, guard.id())),
        })
    }

    /// Whether every part is still held.
    pub fn is_valid(&self) -> bool {
        self.0.iter().all(Part::is_valid)
    }

    /// Resolves, with the reason, when any part is lost.
    pub async fn lost(&self) -> Error {
        let losses = self.0.iter().map(|part| on_part!(part, held => held.lost().boxed()));
        select_all(losses.chain([pending().boxed()])).await.0
    }

    /// [Refunds](Permit::refund) every permit, for work that never started. It waits a quarter of a second at most.
    ///
    /// # Errors
    /// As [`Permit::refund`]. A refund that fails only leaves a rate slower than it need be.
    pub async fn refund(&self) -> Result<()> {
        let refunds = tokio::time::timeout(REFUND_WAIT, join_all(self.permits().map(Permit::refund))).await;
        refunds.map_err(|_| Error::unavailable("Redis has not confirmed a refund yet"))?.into_iter().collect()
    }

    /// Releases every part, and waits until the backend has released the permits and drains.
    ///
    /// # Errors
    /// As [`Permit::release`].
    pub async fn release(self) -> Result<()> {
        let releases = self.0.into_iter().filter_map(|part| match part {
            Part::Permit(permit) => Some(permit.release().left_future()),
            Part::Drain(_, drain) => Some(drain.release().right_future()),
            Part::Guard(..) => None,
        });
        join_all(releases).await.into_iter().collect()
    }
}

impl FromIterator<Part> for Holding {
    fn from_iter<I: IntoIterator<Item = Part>>(parts: I) -> Self {
        Self(parts.into_iter().collect())
    }
}

/// How far a [`HoldingRequest`] has come. After a closed gate it starts again.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stage {
    /// It asks for its locks.
    Locks,
    /// It holds its permits, of which the first has this token.
    Granted(Token),
    /// It drains the tracker with this name.
    Drain(Name),
    /// It has given everything back, and waits at the closed gate of the tracker with this name.
    Gate(Name),
}

/// What a [`Holding`] is to have. Await it for all or nothing; dropping the future gives up every part and place.
///
/// Locks come first, then drains, then guards, each in one order for all callers. So a drainer closes no gate while
/// it queues, and queued work is not in flight. At a closed gate it refunds and releases its permits, which the
/// drainer may need, waits for the gate, and asks again.
///
/// # Errors
/// As [`acquire_all`], [`Tracker::drain`] and [`Tracker::increment`]. The permits' costs are then refunded.
#[must_use = "nothing is asked for until this is awaited"]
pub struct HoldingRequest {
    locks: Vec<Lock>,
    drains: Vec<Tracker>,
    /// Each with the id that its guard nests under.
    trackers: Vec<(Tracker, Option<String>)>,
    timeout: Duration,
    on_stage: Option<Box<dyn FnMut(Stage) + Send + Sync>>,
    on_queue: Option<Arc<dyn Fn(u64) + Send + Sync>>,
}

impl HoldingRequest {
    /// Adds a permit of each lock.
    pub fn locks(mut self, locks: impl IntoIterator<Item = Lock>) -> Self {
        self.locks.extend(locks);
        self
    }

    /// Adds a drain of the tracker.
    pub fn drain(mut self, tracker: Tracker) -> Self {
        self.drains.push(tracker);
        self
    }

    /// Adds a guard of the tracker.
    pub fn track(self, tracker: Tracker) -> Self {
        self.track_under(tracker, None)
    }

    /// Adds a guard of the tracker, nested [under](crate::Increment::under) `parent` if there is one.
    pub fn track_under(mut self, tracker: Tracker, parent: Option<String>) -> Self {
        self.trackers.push((tracker, parent));
        self
    }

    /// How long all the waits may take together: 10 minutes unless set. Zero tries once.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Is told of each stage as it begins.
    pub fn on_stage(self, on_stage: impl FnMut(Stage) + Send + Sync + 'static) -> Self {
        Self { on_stage: Some(Box::new(on_stage)), ..self }
    }

    /// As [`Acquire::on_queue`](crate::Acquire::on_queue), if there is exactly one lock.
    pub fn on_queue(self, on_queue: impl Fn(u64) + Send + Sync + 'static) -> Self {
        Self { on_queue: Some(Arc::new(on_queue)), ..self }
    }

    async fn take(mut self) -> Result<Holding> {
        let (timeout, started) = (self.timeout, Instant::now());
        let left = move || timeout.saturating_sub(started.elapsed());
        self.drains.sort_by(|a, b| a.name().cmp(b.name()));
        self.trackers.sort_by(|a, b| a.0.name().cmp(b.0.name()));
        // The guard from a wait at a gate, by its tracker's index. It is kept if the locks are free, since the next
        // drain would otherwise take this turn. It is never kept in a queue, or during a drain.
        let mut passed = None;
        loop {
            let mut holding = match self.take_permits(if passed.is_some() { Duration::ZERO } else { left() }).await {
                Err(error) if error.kind() == ErrorKind::Timeout && passed.take().is_some() => continue,
                permits => permits?,
            };
            let Some(stopped) = self.add_trackers(&mut holding, passed.take(), left).await.transpose() else {
                return Ok(holding);
            };
            drop(holding.refund().await);
            drop(holding);
            let closed = stopped?;
            self.tell(Stage::Gate(self.trackers[closed].0.name().clone()));
            let guard = self.enter(closed, &Holding::default(), left()).await?;
            passed = self.drains.is_empty().then_some((closed, guard));
        }
    }

    async fn take_permits(&mut self, timeout: Duration) -> Result<Holding> {
        if self.locks.is_empty() {
            return Ok(Holding::default());
        }
        self.tell(Stage::Locks);
        let permits = match (&self.locks[..], self.on_queue.clone()) {
            ([lock], Some(tell)) => vec![lock.acquire().timeout(timeout).on_queue(move |place| tell(place)).await?],
            ([lock], None) => vec![lock.acquire().timeout(timeout).await?],
            (locks, _) => acquire_all(locks.to_vec(), timeout).await?,
        };
        self.tell(Stage::Granted(permits[0].token()));
        Ok(permits.into_iter().map(Part::Permit).collect())
    }

    /// Adds the drains and the guards, or gives the index of a tracker whose gate is closed.
    async fn add_trackers(
        &mut self,
        holding: &mut Holding,
        mut passed: Option<(usize, Guard)>,
        left: impl Fn() -> Duration,
    ) -> Result<Option<usize>> {
        for tracker in self.drains.clone() {
            self.tell(Stage::Drain(tracker.name().clone()));
            let drain = tokio::select! {
                drain = tracker.drain().timeout(left()) => drain?,
                lost = holding.lost() => return Err(lost),
            };
            holding.0.push(Part::Drain(tracker.name().clone(), drain));
        }
        for (index, (tracker, _)) in self.trackers.iter().enumerate() {
            // With nothing to give back and nobody to tell, it need not find out first whether the gate is closed.
            let tries = !holding.0.is_empty() || self.on_stage.is_some() || passed.is_some();
            let guard = match passed.take_if(|(passed, _)| *passed == index) {
                Some((_, guard)) => guard,
                None => match self.enter(index, holding, if tries { Duration::ZERO } else { left() }).await {
                    Err(error) if tries && error.kind() == ErrorKind::Timeout => return Ok(Some(index)),
                    guard => guard?,
                },
            };
            holding.0.push(Part::Guard(tracker.name().clone(), guard));
        }
        Ok(None)
    }

    /// Nests under what `holding` has of the same tracker, so that a request never waits for itself.
    async fn enter(&self, index: usize, holding: &Holding, timeout: Duration) -> Result<Guard> {
        let (tracker, parent) = &self.trackers[index];
        let own = holding.gate_passes().find(|(name, _)| *name == tracker.name()).map(|(_, id)| id);
        tracker.increment().under(own.as_deref().or(parent.as_deref()).unwrap_or("")).timeout(timeout).await
    }

    fn tell(&mut self, stage: Stage) {
        self.on_stage.iter_mut().for_each(|on_stage| on_stage(stage.clone()));
    }
}

impl IntoFuture for HoldingRequest {
    type Output = Result<Holding>;
    type IntoFuture = BoxFuture<'static, Result<Holding>>;

    fn into_future(self) -> Self::IntoFuture {
        self.take().boxed()
    }
}

impl fmt::Debug for HoldingRequest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("HoldingRequest").field("timeout", &self.timeout).finish_non_exhaustive()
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
