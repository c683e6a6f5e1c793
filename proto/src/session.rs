//! All of one client's claims, and what it knows of each lock and tracker.
//!
//! Its driver passes in events with [`Session::handle`], sends what [`Session::poll_transmit`] gives, tells its
//! callers what [`Session::poll_output`] gives, and reports when the time of [`Session::poll_timeout`] has come.
//! Only a reconnection visits every claim.

use std::{
    collections::{BTreeSet, VecDeque},
    hash::BuildHasher,
    sync::Arc,
    time::{Duration, Instant},
};

use rustc_hash::{FxBuildHasher, FxHashMap};

use crate::{
    Ask, EntryId, Kind, Line, Notice, Op, Outcome, RESTORE_WINDOW, ReplyTo, Request, Result, Target, Terms, Urgency,
    View,
    claim::{self, Answer, Claim, Message, Plan},
    keys::Partition,
};

/// A quarter of the shortest lease. A new claim's timer is set to this, so that most claims never move theirs.
const FIRST_TICK: Duration = Duration::from_millis(250);

/// The most timers that one [`Event::Timeout`] fires, and the most that it fires early to fill a call.
const MAX_TIMERS: usize = 1024;
const MAX_EARLY_TIMERS: usize = 64;

/// When time lets a waiter in, its own client calls. The others stand by in case it is dead: for this long and two
/// round trips, and then for a share of the spread that differs for each, so that they do not all call.
const STANDBY_DELAY: Duration = Duration::from_millis(20);
const MAX_STANDBY_SPREAD: Duration = Duration::from_millis(250);

pub enum Event<'a> {
    /// The time of [`Session::poll_timeout`] has come.
    Timeout,
    /// For one claim, whose owner keeps time too. A share says how many guards it stands for.
    Tick {
        serial: u64,
        guards: Option<u32>,
    },
    /// Releases a claim that its owner may still read.
    Abandon(u64),
    /// A claim's owner is done with it. The answer to its release goes to `reply_to`.
    LetGo {
        serial: u64,
        reply_to: ReplyTo,
    },
    /// A view was pushed, or came ahead of the answers that follow.
    Viewed(&'a Target, &'a View),
    Answered(Request, Result<(Outcome, &'a View)>),
    Noticed(u64, Notice),
    /// No pushes come from this partition for now, so whoever waits for one must ask.
    Poll(&'a Partition),
    /// Its pushes, or its data, may have been lost.
    Resync(&'a Partition),
    /// Nothing can be sent or answered any more.
    Stopped,
}

#[derive(Debug)]
pub enum Output {
    /// The claim with this serial has a new phase, or a shorter lease.
    Changed(u64),
    /// For the caller with this ticket.
    Answered(u64, Result<(Outcome, View)>),
    /// A tracker's view; or none, where some may have been missed.
    Viewed(Arc<Target>, Option<View>),
    /// Changes to any resource may have been missed.
    Resync,
}

/// A claim, and what its messages are about.
pub struct Slot {
    pub claim: Claim,
    /// The view that came with a refusal, and the line that had no room, if that was why.
    pub refusal: Option<Box<(View, Option<Line>)>>,
    target: Arc<Target>,
    terms: Arc<Terms>,
    ask: Ask,
    timer: Option<Instant>,
    is_owned: bool,
}

struct Resource {
    target: Arc<Target>,
    /// The newest.
    view: View,
    /// How many of this client's claims wait here.
    waiters: usize,
    /// Nobody announces that a lease has lapsed or a rate has drained, so waiters look when that may have happened.
    recheck: Option<Instant>,
    timer: Option<Instant>,
    /// Whether a paced lock's wake-ups have been asked for.
    is_subscribed: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Claim(u64),
    Resource(u64),
}

#[derive(Default)]
struct Timers(BTreeSet<(Instant, Timer)>);

impl Timers {
    /// Has a timer, now set to `set`, fire no later than `at`. One that fires early is just set again.
    fn advance(&mut self, timer: Timer, set: &mut Option<Instant>, at: Option<Instant>) {
        if let Some(at) = at.filter(|at| set.is_none_or(|set| *at < set)) {
            self.cancel(timer, set.replace(at));
            self.0.insert((at, timer));
        }
    }

    fn cancel(&mut self, timer: Timer, set: Option<Instant>) {
        set.map(|at| self.0.remove(&(at, timer)));
    }
}

#[derive(Default)]
pub struct Session {
    client: u64,
    last_serial: u64,
    /// Boxed, so that a large table grows quickly.
    slots: FxHashMap<u64, Box<Slot>>,
    /// By their targets' numbers.
    resources: FxHashMap<u64, Resource>,
    timers: Timers,
    outbox: VecDeque<Request>,
    outputs: VecDeque<Output>,
    /// How long the latest request of a claim took.
    round_trip: Duration,
}

impl Session {
    pub fn new(client: u64) -> Self {
        Self { client, ..Self::default() }
    }

    /// Starts keeping a resource's newest view, which its claims need.
    pub fn add(&mut self, target: Arc<Target>) {
        let (view, waiters, recheck, timer, is_subscribed) = Default::default();
        self.resources.insert(target.number, Resource { target, view, waiters, recheck, timer, is_subscribed });
    }

    /// Stops that, unless it has a declaration that may need restoring. Says whether it did.
    pub fn remove(&mut self, target: &Target) -> bool {
        self.view(target).is_none_or(|view| view.config.is_none()) && self.resources.remove(&target.number).is_some()
    }

    pub fn view(&self, target: &Target) -> Option<&View> {
        Some(&self.resources.get(&target.number)?.view)
    }

    pub fn has_waiters(&self, target: &Target) -> bool {
        self.resources.get(&target.number).is_some_and(|resource| resource.waiters > 0)
    }

    /// Makes a claim, and gives its serial. It lasts until [`Event::LetGo`].
    pub fn claim(&mut self, target: &Arc<Target>, terms: &Arc<Terms>, ask: Ask, plan: Plan, now: Instant) -> u64 {
        self.last_serial += 1;
        let (serial, (claim, message)) = (self.last_serial, Claim::start(plan, now));
        let (target, terms) = (target.clone(), terms.clone());
        let mut slot = Slot { claim, refusal: None, target, terms, ask, timer: None, is_owned: true };
        self.timers.advance(Timer::Claim(serial), &mut slot.timer, Some(now + FIRST_TICK));
        self.resources.entry(slot.target.number).and_modify(|resource| resource.waiters += 1);
        self.outbox.push_back(slot.request((self.client, serial), message, ReplyTo::Nobody, now));
        self.slots.insert(serial, Box::new(slot));
        serial
    }

    /// A claim as of `now`: a lease that has lapsed is a loss for good.
    pub fn slot(&mut self, serial: u64, now: Instant) -> Option<&Slot> {
        let slot = self.slots.get_mut(&serial)?;
        self.outputs.extend(slot.claim.lapse(now).then_some(Output::Changed(serial)));
        Some(slot)
    }

    /// Sends an operation that is no claim's.
    pub fn call(&mut self, target: &Arc<Target>, op: Op, reply_to: ReplyTo, now: Instant) {
        self.outbox.push_back(Request::new(target, op, reply_to, now));
    }

    /// What it sends must be sent no sooner than `now`.
    pub fn handle(&mut self, event: Event<'_>, now: Instant) {
        match event {
            Event::Timeout => self.fire_timers(now),
            Event::Tick { serial, guards } => self.step(serial, claim::Event::Tick { guards }, ReplyTo::Nobody, now),
            Event::Abandon(serial) => self.step(serial, claim::Event::Abandon, ReplyTo::Nobody, now),
            Event::LetGo { serial, reply_to } => {
                self.slots.entry(serial).and_modify(|slot| slot.is_owned = false);
                self.step(serial, claim::Event::Abandon, reply_to, now);
            }
            Event::Viewed(target, view) => self.viewed(target, view, now),
            Event::Answered(request, answer) => self.answered(&request, answer, now),
            Event::Noticed(serial, notice) => self.step(serial, claim::Event::Noticed(notice), ReplyTo::Nobody, now),
            Event::Poll(partition) => self.poll(partition, now),
            Event::Resync(partition) => {
                // The answers show what Redis has lost.
                let resources = self.resources.values().filter(|resource| resource.view.is_worth_restoring());
                let resources = resources.filter(|resource| partition.carries(&resource.target));
                self.outbox.extend(resources.map(|resource| resource.read(false, now)));
                self.poll(partition, now);
                self.outputs.push_back(Output::Resync);
            }
            Event::Stopped => self.step_all(|_| Some(claim::Event::Stopped), now),
        }
    }

    pub fn poll_transmit(&mut self) -> Option<Request> {
        self.outbox.pop_front()
    }

    pub fn wants_transmit(&self) -> bool {
        !self.outbox.is_empty()
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.timers.0.first().map(|(at, _)| *at)
    }

    fn step(&mut self, serial: u64, event: claim::Event, release_to: ReplyTo, now: Instant) {
        let Some(slot) = self.slots.get_mut(&serial) else { return };
        let (was_waiting, is_routine) = (slot.claim.is_waiting(), matches!(event, claim::Event::Tick { .. }));
        let actions = slot.claim.step(event, now);
        if was_waiting && !slot.claim.is_waiting() {
            self.resources.entry(slot.target.number).and_modify(|resource| resource.waiters -= 1);
        }
        if let Some(message) = actions.send {
            let urgency = match message {
                Message::Renew { .. } if is_routine && slot.claim.is_waiting() => Urgency::Background,
                Message::Renew { .. } => Urgency::First,
                _ => Urgency::InOrder,
            };
            self.outbox.push_back(Request { urgency, ..slot.request((self.client, serial), message, release_to, now) });
        }
        if slot.is_owned {
            self.outputs.extend(actions.wake.then_some(Output::Changed(serial)));
            self.timers.advance(Timer::Claim(serial), &mut slot.timer, slot.claim.next_tick());
        } else if slot.claim.is_finished() {
            self.timers.cancel(Timer::Claim(serial), slot.timer);
            self.slots.remove(&serial);
        }
    }

    fn step_all(&mut self, event: impl Fn(&Slot) -> Option<claim::Event>, now: Instant) {
        let events: Vec<_> = self.slots.iter().filter_map(|(serial, slot)| Some((*serial, event(slot)?))).collect();
        events.into_iter().for_each(|(serial, event)| self.step(serial, event, ReplyTo::Nobody, now));
    }

    fn answered(&mut self, request: &Request, answer: Result<(Outcome, &View)>, now: Instant) {
        let serial = match request.reply_to {
            ReplyTo::Nobody => return,
            ReplyTo::Caller(ticket) => {
                let answer = answer.map(|(outcome, view)| (outcome, view.clone()));
                return self.outputs.push_back(Output::Answered(ticket, answer));
            }
            ReplyTo::Claim(serial) => serial,
        };
        let Some(slot) = self.slots.get_mut(&serial) else { return };
        let answer = answer.map(|(outcome, view)| {
            self.round_trip = now.saturating_duration_since(request.sent);
            match &outcome {
                Outcome::Refused(line) => slot.refusal = Some(Box::new((view.clone(), Some(Line::clone(line))))),
                Outcome::Unfit => slot.refusal = Some(Box::new((view.clone(), None))),
                _ => {}
            }
            Answer::new(outcome, view, slot.terms.lease)
        });
        self.step(serial, claim::Event::Answered(answer), ReplyTo::Nobody, now);
    }

    fn viewed(&mut self, target: &Target, view: &View, now: Instant) {
        let Some(resource) = self.resources.get_mut(&target.number) else { return };
        if (view.epoch, view.clock) >= (resource.view.epoch, resource.view.clock) {
            for op in restorations(&resource.view, view) {
                let request = Request::new(&resource.target, op, ReplyTo::Nobody, now);
                self.outbox.push_back(Request { timeout: RESTORE_WINDOW, ..request });
            }
            resource.view.clone_from(view);
            let wake = view.wake().map(|wake| wake + standby(view, self.client, self.round_trip));
            resource.recheck = view.due.into_iter().chain(wake).min().map(|due| now + due);
        }
        if target.kind == Kind::Tracker {
            self.outputs.push_back(Output::Viewed(resource.target.clone(), Some(view.clone())));
        }
        if resource.waiters > 0 && view.has_waiters() {
            self.timers.advance(Timer::Resource(target.number), &mut resource.timer, resource.recheck);
            if resource.view.pacing.is_some() && !std::mem::replace(&mut resource.is_subscribed, true) {
                self.outbox.push_back(resource.read(true, now));
            }
        }
    }

    fn poll(&mut self, partition: &Partition, now: Instant) {
        for resource in self.resources.values_mut().filter(|resource| partition.carries(&resource.target)) {
            resource.is_subscribed = false;
            let is_tracker = resource.target.kind == Kind::Tracker;
            self.outputs.extend(is_tracker.then(|| Output::Viewed(resource.target.clone(), None)));
        }
        self.step_all(|slot| partition.carries(&slot.target).then_some(claim::Event::Noticed(Notice::Check)), now);
    }

    fn fire_timers(&mut self, now: Instant) {
        for fired in 0..MAX_TIMERS {
            let Some(&(at, timer)) = self.timers.0.first() else { return };
            match timer {
                Timer::Claim(serial) => {
                    let Some(slot) = self.slots.get_mut(&serial) else { return };
                    let may_go_early = fired < MAX_EARLY_TIMERS && !self.outbox.is_empty() && slot.claim.may_renew(now);
                    if at > now && !may_go_early {
                        return;
                    }
                    self.timers.cancel(timer, slot.timer.take());
                    self.step(serial, claim::Event::Tick { guards: None }, ReplyTo::Nobody, now);
                }
                Timer::Resource(_) if at > now => return,
                Timer::Resource(number) => {
                    self.timers.0.pop_first();
                    let Some(resource) = self.resources.get_mut(&number) else { continue };
                    resource.timer = None;
                    if resource.waiters > 0 {
                        let is_due = resource.recheck.take_if(|at| *at <= now).is_some();
                        self.outbox.extend(is_due.then(|| resource.read(false, now)));
                        self.timers.advance(timer, &mut resource.timer, resource.recheck);
                    }
                }
            }
        }
    }
}

impl Slot {
    /// If it is a release, `release_to` gets the answer.
    fn request(&self, (client, serial): (u64, u64), message: Message, release_to: ReplyTo, now: Instant) -> Request {
        let op = message.into_op(EntryId::Leased { client, serial }, &self.terms, &self.ask);
        if message.wants_answer() {
            return Request::new(&self.target, op, ReplyTo::Claim(serial), now);
        }
        // After one lease the entry is gone anyway.
        let request = Request::new(&self.target, op, release_to, now);
        Request { timeout: request.timeout.max(self.claim.lease()).max(self.terms.lease.get()), ..request }
    }
}

impl Resource {
    /// Has the backend look at it, for the sake of what it then does and reports.
    fn read(&self, watch: bool, now: Instant) -> Request {
        Request::new(&self.target, Op::Read { watch }, ReplyTo::Nobody, now)
    }
}

/// The operations that put back what an earlier view had, and Redis has lost since.
fn restorations(earlier: &View, view: &View) -> Vec<Op> {
    if view.epoch <= earlier.epoch {
        return Vec::new();
    }
    let version = |view: &View| view.config.as_ref().map(|config| config.version);
    let config = earlier.config.clone().filter(|_| version(view) < version(earlier));
    let lease = Some(earlier.longest_lease).filter(|lease| *lease > view.longest_lease);
    config.map(Op::Restore).into_iter().chain(lease.map(Op::RestoreLease)).collect()
}

/// How long after a paced lock's wake-up this client calls.
fn standby(view: &View, client: u64, round_trip: Duration) -> Duration {
    if view.pacing.as_ref().and_then(|pacing| pacing.turn).is_none_or(|turn| turn == client) {
        return Duration::ZERO;
    }
    let waiting = u32::try_from(view.waiting + view.keyed_waiting).unwrap_or(u32::MAX);
    let spread = round_trip.saturating_mul(waiting).min(MAX_STANDBY_SPREAD);
    STANDBY_DELAY + 2 * round_trip + spread * (FxBuildHasher.hash_one((client, view.clock)) % 1024) as u32 / 1024
}
