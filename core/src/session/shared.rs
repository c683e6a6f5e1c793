//! Puts the protocol's session behind a mutex: it reads the clock for it, keeps its timer, and wakes its callers.

use std::{
    hash::{BuildHasher, RandomState},
    sync::{
        Arc, Once, OnceLock, Weak,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

use async_trait::async_trait;
use futures::stream::BoxStream;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;
use tokio::{
    runtime::Handle,
    sync::{Notify, broadcast, oneshot},
};

use super::{Resource, resource::Resources};
use crate::{
    Error, EventsFrom, Finding, Lease, Name, Namespace, ResourceId, Result, Update,
    proto::{
        Op, Outcome, ReplyTo, Target, View,
        session::{Event, Output, Session},
    },
};

/// How many events a namespace keeps.
pub(crate) const EVENTS_KEPT: usize = 10_000;

/// How far a reader of `Client::updates` may lag before it is told to resync instead.
const UPDATES_KEPT: usize = 4096;

/// How often the guards behind each share are counted.
const COUNT_INTERVAL: Duration = Duration::from_millis(250);

#[async_trait]
pub(crate) trait Backend: Send + Sync {
    /// Takes the requests that the session has for it, and passes in their answers now or later.
    fn transmit(&self, session: &SharedSession);

    fn is_connected(&self) -> bool;

    /// The parts that can lose data by themselves: all, or those that requests were sent to.
    fn partitions(&self, only_in_use: bool) -> Vec<usize>;

    async fn list(&self, namespace: Option<&Namespace>, extent: Extent) -> Result<Vec<ResourceId>>;

    fn wants_events(&self, namespace: &Namespace) -> bool;

    /// Takes pairs of id and event.
    async fn publish_events(&self, namespace: &Namespace, events: &[(&str, &str)]) -> Result<()>;

    async fn events(&self, namespace: &Namespace, from: EventsFrom) -> Result<BoxStream<'static, Result<String>>>;

    async fn diagnose(&self) -> Vec<Finding>;
}

/// How hard to look for resources.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Extent {
    /// All of them, or an error.
    Whole,
    /// Those that are quickly found.
    Sample,
}

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub instance: Name,
    pub lease: Lease,
    pub retry_interval: Duration,
    pub require_declared: bool,
}

/// How a claim's owner hears of it.
#[derive(Default)]
pub(crate) struct Signal {
    /// Up to when it is known to be held, in nanoseconds since the session began. It spares readers the mutex.
    pub held_until: AtomicU64,
    pub changed: Notify,
}

/// Says how many guards a share stands for. It is called under the mutex.
type GuardCount = Box<dyn Fn() -> usize + Send>;

type Answer = Result<(Outcome, View)>;

#[derive(Default)]
pub(crate) struct State {
    pub session: Session,
    pub resources: Resources,
    /// By serial.
    pub signals: FxHashMap<u64, Arc<Signal>>,
    pub shares: FxHashMap<u64, GuardCount>,
    /// By ticket.
    callers: FxHashMap<u64, oneshot::Sender<Answer>>,
    last_ticket: u64,
    pub is_stopped: bool,
    next_count: Option<Instant>,
    /// When the timer's task wakes by itself.
    alarm_at: Option<Instant>,
}

impl State {
    /// Where an answer goes, and how it is awaited.
    pub fn expect_answer(&mut self) -> (ReplyTo, impl Future<Output = Answer> + use<>) {
        let (caller, answer) = oneshot::channel();
        self.last_ticket += 1;
        self.callers.insert(self.last_ticket, caller);
        (ReplyTo::Caller(self.last_ticket), async { answer.await.map_err(|_| Error::stopped())? })
    }

    /// Takes in a view that was pushed.
    pub fn pushed(&mut self, path: &str, view: &View, now: Instant) {
        if let Some(resource) = self.resources.get(path) {
            self.session.handle(Event::Viewed(&resource.target, view), now);
        }
    }

    /// The backend's runtime has stopped, and requests were dropped unanswered.
    pub fn stop(&mut self, now: Instant) {
        self.is_stopped = true;
        self.callers.clear();
        self.session.handle(Event::Stopped, now);
    }

    fn fire_timers(&mut self, now: Instant) {
        self.session.handle(Event::Timeout, now);
        if self.next_count.take_if(|at| *at <= now).is_some() {
            for (&serial, count) in &self.shares {
                let guards = Some(u32::try_from(count()).unwrap_or(u32::MAX).max(1));
                self.session.handle(Event::Tick { serial, guards }, now);
            }
        }
    }

    fn next_timer(&mut self, now: Instant) -> Option<Instant> {
        if !self.shares.is_empty() {
            self.next_count.get_or_insert(now + COUNT_INTERVAL);
        }
        self.session.poll_timeout().into_iter().chain(self.next_count).min()
    }
}

pub(crate) struct SharedSession {
    pub id: u64,
    pub began: Instant,
    pub settings: Settings,
    pub backend: Box<dyn Backend>,
    /// The resources that were last listed for a near name, and when.
    pub listing: tokio::sync::Mutex<Option<(Instant, Arc<[ResourceId]>)>>,
    state: Mutex<State>,
    updates: OnceLock<broadcast::Sender<Update>>,
    /// The first claim's, if none.
    runtime: Option<Handle>,
    alarm: Arc<Notify>,
    timer: Once,
}

impl SharedSession {
    /// `backend` gets the client's id, which is seeded by the system so that forks differ.
    pub fn new(
        settings: Settings,
        runtime: Option<Handle>,
        backend: impl FnOnce(u64, Weak<Self>) -> Box<dyn Backend>,
    ) -> Arc<Self> {
        let id = RandomState::new().hash_one((std::process::id(), Instant::now()));
        let state = Mutex::new(State { session: Session::new(id), ..State::default() });
        let (listing, updates, alarm) = Default::default();
        Arc::new_cyclic(|this| {
            let (backend, began, timer) = (backend(id, this.clone()), Instant::now(), Once::new());
            Self { id, began, settings, backend, listing, state, updates, runtime, alarm, timer }
        })
    }

    /// Acts on the session, wakes those for whom that is news, and has the backend send what follows from it.
    pub fn with<T>(&self, act: impl FnOnce(&mut State, Instant) -> T) -> T {
        let (result, wants_transmit) = self.step(|state, now| (act(state, now), state.session.wants_transmit()));
        if wants_transmit {
            self.backend.transmit(self);
        }
        result
    }

    /// The same for a backend that is transmitting already.
    pub fn step<T>(&self, act: impl FnOnce(&mut State, Instant) -> T) -> T {
        let (mut signals, mut answers) = (SmallVec::<[_; 2]>::new(), SmallVec::<[_; 1]>::new());
        let (mut state, now) = (self.state.lock(), Instant::now());
        let result = act(&mut state, now);
        while let Some(output) = state.session.poll_output() {
            match output {
                Output::Changed(serial) => signals.extend(
                    state.signals.get(&serial).inspect(|signal| signal.held_until.store(0, Ordering::Release)).cloned(),
                ),
                Output::Answered(ticket, answer) => answers.extend(state.callers.remove(&ticket).zip(Some(answer))),
                Output::Viewed(target, view) => {
                    if let Some(resource) = state.resources.get(&target.path) {
                        resource.show(view, state.session.view(&target));
                    }
                }
                Output::Resync => self.announce(Update::Resync),
            }
        }
        if let Some(at) = state.next_timer(now).filter(|at| state.alarm_at.is_none_or(|set| *at < set)) {
            state.alarm_at = Some(at);
            self.alarm.notify_one();
        }
        drop(state);
        signals.into_iter().for_each(|signal| signal.changed.notify_waiters());
        answers.into_iter().for_each(|(caller, answer)| drop(caller.send(answer)));
        result
    }

    /// For what neither makes news nor needs the time.
    pub fn peek<T>(&self, look: impl FnOnce(&mut State) -> T) -> T {
        look(&mut self.state.lock())
    }

    pub fn resource(&self, id: ResourceId) -> Arc<Resource> {
        let path = id.path().into();
        self.peek(|state| state.resources.get_or_add(id, path, &mut state.session))
    }

    /// The newest view seen.
    pub fn view(&self, resource: &Resource) -> View {
        self.peek(|state| state.session.view(&resource.target).cloned().unwrap_or_default())
    }

    /// Runs an operation after every earlier one on its resource, and waits for its answer.
    pub async fn call(&self, resource: &Resource, op: Op) -> Answer {
        self.ask(&resource.target, op).await
    }

    fn ask(&self, target: &Arc<Target>, op: Op) -> impl Future<Output = Answer> + use<> {
        self.with(|state, now| {
            let (reply_to, answer) = state.expect_answer();
            state.session.call(target, op, reply_to, now);
            answer
        })
    }

    /// Runs an operation that is about no resource, and so waits for all that is ahead of it in that partition.
    pub fn ask_partition(&self, index: usize, op: Op) -> impl Future<Output = Answer> + use<> {
        self.ask(&Target::partition(index), op)
    }

    pub async fn ask_partitions(&self, only_in_use: bool, op: Op) -> Result<Vec<View>> {
        let partitions = self.backend.partitions(only_in_use).into_iter();
        let answers: Vec<_> = partitions.map(|index| self.ask_partition(index, op.clone())).collect();
        Ok(futures::future::try_join_all(answers).await?.into_iter().map(|(_, view)| view).collect())
    }

    /// Reads a resource once every lapsed lease in it is cleared away, which a backend does in bounded steps.
    pub async fn read_swept(&self, resource: &Resource) -> Result<View> {
        const MAX_STEPS: usize = 1000;
        let mut steps = 0;
        loop {
            let (_, view) = self.call(resource, Op::Read { watch: false }).await?;
            steps += 1;
            if !view.is_behind() || steps == MAX_STEPS {
                return Ok(view);
            }
        }
    }

    pub fn updates(&self) -> broadcast::Receiver<Update> {
        self.updates.get_or_init(|| broadcast::Sender::new(UPDATES_KEPT)).subscribe()
    }

    pub fn wants_updates(&self) -> bool {
        self.updates.get().is_some()
    }

    pub fn announce(&self, update: Update) {
        if let Some(updates) = self.updates.get() {
            drop(updates.send(update));
        }
    }

    /// Starts the task that renews leases, unless it runs already.
    pub fn keep_time(self: &Arc<Self>) {
        self.timer.call_once(|| {
            let runtime = self.runtime.clone().unwrap_or_else(Handle::current);
            runtime.spawn(keep_time(Arc::downgrade(self), self.alarm.clone()));
        });
    }
}

async fn keep_time(session: Weak<SharedSession>, alarm: Arc<Notify>) {
    let round = |state: &mut State, now| {
        state.fire_timers(now);
        state.alarm_at = state.next_timer(now);
        state.alarm_at
    };
    while let Some(next) = session.upgrade().map(|session| session.with(round)) {
        match next {
            Some(at) => drop(tokio::time::timeout_at(at.into(), alarm.notified()).await),
            None => alarm.notified().await,
        }
    }
}

impl Drop for SharedSession {
    fn drop(&mut self) {
        self.alarm.notify_one();
    }
}
