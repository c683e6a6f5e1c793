//! What all handles of one client share. It steps their claims, and carries out what those decide.

use std::{
    collections::HashMap,
    sync::{
        Arc, Once, OnceLock,
        atomic::{AtomicU64, Ordering},
    },
    task::Waker,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rustc_hash::FxBuildHasher;
use tokio::{
    runtime::Handle,
    sync::{broadcast, oneshot},
};

use super::{
    Claim, Resource,
    keeper::{self, Alarm},
    machine::{Answer, Event, Machine, Message, Plan},
    rechecks::Rechecks,
    resource::Resources,
};
use crate::{
    Error, Lease, Name, Obstacle, ResourceId, Result, Update,
    backend::{Backend, Listener, ReplyTo, Request},
    protocol::{Ask, Mode, Notice, Op, Outcome, PATIENCE, RESTORE_WINDOW, Target, Terms, View},
    values::LONGEST_WAIT,
};

/// How far a reader of `Client::updates` may lag before it is told to resync instead.
const UPDATES_KEPT: usize = 4096;

/// Why there is a hold-back. A clean restart looks the same as one that lost writes.
pub(crate) const RESTARTED: &str = "since Redis restarted or failed over and may have forgotten who holds";

/// The cause of a hold-back, and what to do about it.
pub(crate) fn why_held_back(found_empty: bool) -> &'static str {
    match found_empty {
        true => "since Redis was empty and may have forgotten who holds (if it is new, run `penstock init`)",
        false => RESTARTED,
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub instance: Name,
    pub lease: Lease,
    pub retry_interval: Duration,
    pub require_declared: bool,
}

pub(crate) struct Session {
    id: u64,
    pub settings: Settings,
    pub backend: Box<dyn Backend>,
    pub resources: Resources,
    /// The resources that were last listed for a near name, and when.
    pub(super) listing: tokio::sync::Mutex<Option<(Instant, Arc<[ResourceId]>)>>,
    /// The caller's, if none.
    runtime: Option<Handle>,
    claims: Mutex<HashMap<u64, Arc<Claim>, FxBuildHasher>>,
    serial: AtomicU64,
    updates: OnceLock<broadcast::Sender<Update>>,
    alarm: Arc<Alarm>,
    rechecks: Rechecks,
    keeper: Once,
}

/// Tells a client from every other. It is seeded by the system, so that forks and programs that seed their own
/// generator still differ.
pub(crate) fn new_client_id() -> u64 {
    std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), (std::process::id(), Instant::now()))
}

impl Session {
    pub fn new(id: u64, settings: Settings, runtime: Option<Handle>, backend: Box<dyn Backend>) -> Arc<Self> {
        let session = Arc::new(Self {
            id,
            settings,
            backend,
            resources: Resources::default(),
            listing: tokio::sync::Mutex::default(),
            runtime,
            claims: Mutex::default(),
            serial: AtomicU64::new(1),
            updates: OnceLock::new(),
            alarm: Arc::default(),
            rechecks: Rechecks::default(),
            keeper: Once::new(),
        });
        session.backend.report_to(Arc::downgrade(&session) as _);
        session
    }

    /// Runs an operation and waits for its answer.
    pub async fn call(&self, resource: &Resource, op: Op) -> Result<(Outcome, View)> {
        let (caller, answer) = oneshot::channel();
        self.backend.submit(Request::new(&resource.target, op, ReplyTo::Caller(caller), Instant::now()));
        answer.await.map_err(|_| Error::stopped())?
    }

    /// Runs an operation whose answer nobody waits for.
    pub fn send(&self, resource: &Resource, op: Op) {
        self.backend.submit(Request::new(&resource.target, op, ReplyTo::Nobody, Instant::now()));
    }

    /// Reads a resource once every lapsed lease in it is cleared away, which a backend does in bounded steps.
    pub async fn settle(&self, resource: &Resource) -> Result<View> {
        const MOST_STEPS: usize = 1000;
        let mut steps = 0;
        loop {
            let (_, view) = self.call(resource, Op::Read { watch: false }).await?;
            steps += 1;
            if !view.is_behind() || steps == MOST_STEPS {
                return Ok(view);
            }
        }
    }

    /// The error of a wait that ran out. An outage is the cause, if there is one, and then what is left of a
    /// hold-back.
    pub fn timed_out(
        &self,
        resource: &Resource,
        (why, obstacle): (&str, Option<Obstacle>),
        timeout: Duration,
        held_back: Option<Duration>,
    ) -> Error {
        let id = &resource.id;
        if !self.backend.is_connected() {
            return Error::unavailable(format!("Redis could not be reached while waiting for {id}"));
        }
        if let Some(left) = held_back {
            let left = humantime::format_duration(Duration::from_secs(left.as_secs() + 1));
            let why = why_held_back(resource.view().found_empty);
            let message = format!("{id} is held back for up to {left} more, {why}: try again then");
            return Error::timeout(Some(Obstacle::Recovering), message);
        }
        let waited = humantime::format_duration(Duration::from_millis(timeout.min(LONGEST_WAIT).as_millis() as u64));
        Error::timeout(obstacle, format!("{id} {why} after a wait of {waited}"))
    }

    pub fn updates(&self) -> broadcast::Receiver<Update> {
        self.updates.get_or_init(|| broadcast::Sender::new(UPDATES_KEPT)).subscribe()
    }

    /// Makes a claim, and sends its first message. The caller is a future that holds no lock.
    pub(super) fn start(
        self: &Arc<Self>,
        resource: &Arc<Resource>,
        terms: &Arc<Terms>,
        ask: Ask,
        plan: Plan,
    ) -> Arc<Claim> {
        let (serial, now) = (self.serial.fetch_add(1, Ordering::Relaxed), Instant::now());
        let (machine, message) = Machine::start(plan, now);
        let claim = Arc::new(Claim::new((self.id, serial), resource.clone(), terms.clone(), ask, machine, now));
        self.claims.lock().insert(serial, claim.clone());
        self.keeper.call_once(|| {
            let runtime = self.runtime.clone().unwrap_or_else(Handle::current);
            runtime.spawn(keeper::run(Arc::downgrade(self), self.alarm.clone(), Self::renew));
            runtime.spawn(keeper::run(Arc::downgrade(self), self.rechecks.alarm.clone(), Self::recheck));
        });
        self.alarm.ring_if_parked();
        self.backend.submit(Request { awaited: true, ..request(&claim, message, ReplyTo::Nobody, now) });
        claim
    }

    /// Steps a claim, and wakes its owner if there is news.
    pub(super) fn drive(&self, claim: &Claim, event: Event, now: Instant) {
        if self.step(claim, event, now, ReplyTo::Nobody) {
            claim.changed.notify_waiters();
        }
    }

    /// `reply_to` gets the answer to the release.
    pub(super) fn let_go(&self, claim: &Claim, reply_to: ReplyTo) {
        self.step(claim, Event::LetGo, Instant::now(), reply_to);
    }

    /// Says whether the claim's owner must be woken.
    fn step(&self, claim: &Claim, event: Event, now: Instant, release_to: ReplyTo) -> bool {
        let (actions, finished) = claim.step(event, now);
        if finished {
            self.claims.lock().remove(&claim.serial);
        }
        if let Some(message) = actions.send {
            self.backend.submit(request(claim, message, release_to, now));
        }
        actions.wake
    }

    /// Ticks every claim, and says when to do so again; `None` when there are none.
    fn renew(&self) -> Option<Instant> {
        let (claims, now) = (self.claims(), Instant::now());
        let tick = |claim: &Arc<Claim>| {
            self.drive(claim, claim.tick(), now);
            claim.machine().next_tick()
        };
        (!claims.is_empty()).then(|| claims.iter().filter_map(tick).fold(now + keeper::TICK, Instant::min))
    }

    fn recheck(&self) -> Option<Instant> {
        self.rechecks.round(|resource, watch| self.glance(resource, watch))
    }

    /// Has the backend look at a resource, for the sake of what it then does and reports.
    fn glance(&self, resource: &Resource, watch: bool) {
        self.send(resource, Op::Read { watch });
    }

    fn announce(&self, update: Update) {
        if let Some(updates) = self.updates.get() {
            drop(updates.send(update));
        }
    }

    fn claim(&self, serial: u64) -> Option<Arc<Claim>> {
        self.claims.lock().get(&serial).cloned()
    }

    fn claims(&self) -> Vec<Arc<Claim>> {
        self.claims.lock().values().cloned().collect()
    }
}

/// A message as the backend takes it. If it is a release, `release_to` gets the answer.
fn request(claim: &Claim, message: Message, release_to: ReplyTo, now: Instant) -> Request {
    let (target, op) = (&claim.resource.target, message.into_op(claim.id(), &claim.terms, &claim.ask));
    if message.wants_answer() {
        return Request::new(target, op, ReplyTo::Claim(claim.serial), now);
    }
    // After one lease the entry is gone anyway.
    let patience = claim.machine().lease().max(claim.terms.lease.get()).max(PATIENCE);
    let wakes_others = claim.ask.mode != Mode::Permit || claim.resource.has_waiters();
    Request { patience, wakes_others, ..Request::new(target, op, release_to, now) }
}

impl Listener for Session {
    fn viewed(&self, path: &str, view: &View, now: Instant) {
        let Some(resource) = self.resources.get(path) else { return };
        for restoration in resource.observe(view, self.id, now) {
            let restore = Request::new(&resource.target, restoration, ReplyTo::Nobody, now);
            self.backend.submit(Request { patience: RESTORE_WINDOW, ..restore });
        }
        if view.has_waiters() && resource.is_awaited() {
            self.rechecks.note(&resource, now);
        }
    }

    fn answered(&self, serial: u64, answer: Result<(Outcome, &View)>, now: Instant) -> Option<Waker> {
        let claim = self.claim(serial)?;
        let answer = answer.map(|(outcome, view)| Answer::new(outcome, view, claim.terms.lease));
        if let Err(error) = &answer {
            tracing::debug!(resource = %claim.resource.id, %error, "could not take or renew a lease");
        }
        self.step(&claim, Event::Answered(answer), now, ReplyTo::Nobody).then(|| claim.into())
    }

    fn noticed(&self, serial: u64, notice: Notice, now: Instant) -> Option<Waker> {
        let claim = self.claim(serial)?;
        self.step(&claim, Event::Noticed(notice), now, ReplyTo::Nobody).then(|| claim.into())
    }

    fn changed(&self, id: ResourceId) {
        self.announce(Update::Changed(id));
    }

    fn missed(&self, chosen: &dyn Fn(&Target) -> bool) {
        for resource in self.resources.all().iter().filter(|resource| chosen(&resource.target)) {
            if resource.view().is_worth_restoring() {
                // The answer shows whether Redis has lost it.
                self.glance(resource, false);
            }
        }
        self.poll(chosen);
        self.announce(Update::Resync);
    }

    fn poll(&self, chosen: &dyn Fn(&Target) -> bool) {
        self.resources.all().iter().filter(|resource| chosen(&resource.target)).for_each(|resource| resource.doubt());
        for claim in self.claims().iter().filter(|claim| chosen(&claim.resource.target)) {
            self.drive(claim, Event::Noticed(Notice::Check), Instant::now());
        }
    }

    fn is_watching(&self, path: &str) -> bool {
        self.resources.get(path).is_some_and(|resource| resource.is_watched() || resource.is_awaited())
    }

    fn stopped(&self) {
        for claim in self.claims() {
            self.drive(&claim, Event::Stopped, Instant::now());
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.alarm.ring();
        self.rechecks.alarm.ring();
    }
}
