//! One process: its tasks, and the claims that it steps as a session would.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use fastrand::Rng;
use penstock_testkit::history::{
    Event as Fact, History, Hold, Pause, Span, Subject,
    plan::{LockName, TOKENS, TrackerName},
};

use super::{
    broken::Flaw,
    faults::Mix,
    lane::Lane,
    plan::{MS, Resource, SECOND, instant, lease, moment},
    task::{Job, Wish, terms},
};
use crate::{
    Cost, Lease, MaxLocks, Result, Threshold,
    backend::{ReplyTo, Request},
    protocol::{Config, EntryId, Notice, Op, Outcome, View},
    session::machine::{Answer, Ending, Event, Machine, Message, Phase, Plan},
};

/// What every step needs.
pub(super) struct Context<'a> {
    pub now: u64,
    /// Of the message being taken in. Tokens are compared only within an era.
    pub era: u64,
    pub rng: &'a mut Rng,
    pub history: &'a mut History,
    pub flaw: Option<Flaw>,
}

struct Claim {
    machine: Machine,
    wish: Wish,
    /// The task that owns it, until that lets go.
    task: Option<usize>,
    asked: u64,
    queued: Option<u64>,
    /// When its work ends, once it has begun.
    works_until: Option<u64>,
    /// With the flaw of that name, it has had a late grant, and its machine hears no more.
    is_stuck: bool,
}

/// A call that is no claim's.
enum Errand {
    AskIfIdle(TrackerName, u64),
    BackOff(Subject, u64, u64),
    /// Of that claim.
    Settle(u64),
}

pub(super) struct Client {
    pub process: u32,
    pub lane: Lane,
    pub paused_until: u64,
    pub lease: Lease,
    /// Each task's job, and when it next starts, unless it is busy.
    tasks: Vec<(Job, Option<u64>)>,
    is_leisurely: bool,
    relies_on_declarations: bool,
    /// What it must still be granted, one after another, once the faults have stopped.
    finale: Option<Vec<Subject>>,
    claims: BTreeMap<u64, Claim>,
    errands: BTreeMap<u64, Errand>,
    serial: u64,
    /// The newest view of each resource, and when waiters should look again.
    known: BTreeMap<Resource, (View, Option<u64>)>,
    /// Goes with the next call that has something else about its resource.
    pub declaring: Option<(Resource, Arc<Config>)>,
}

/// Stands for a task that has no job.
const FINALE: usize = usize::MAX;

impl Client {
    pub fn start(process: u32, jobs: &[Job], mix: &Mix, context: &mut Context<'_>) -> Self {
        let tasks = jobs.iter().map(|job| (*job, Some(context.now + context.rng.u64(..50 * MS)))).collect();
        let (lane, claims, errands, known) = Default::default();
        Self {
            process,
            lane,
            paused_until: 0,
            tasks,
            lease: lease(),
            is_leisurely: mix.is_leisurely,
            relies_on_declarations: mix.relies_on_declarations,
            finale: None,
            claims,
            errands,
            serial: 0,
            known,
            declaring: None,
        }
    }

    pub fn send(&mut self, resource: Resource, op: Op, reply_to: ReplyTo, now: u64) {
        self.lane.backlog.push_back(Request::new(resource.target(), op, reply_to, instant(now)));
        if let Some((_, config)) = self.declaring.take_if(|(declared, _)| *declared == resource) {
            self.declare(resource, config, now);
        }
    }

    pub fn declare(&mut self, resource: Resource, config: Arc<Config>, now: u64) {
        let known = self.known.get(&resource).and_then(|(view, _)| view.config.as_ref());
        let expect = known.map_or(0, |config| config.version);
        self.send(resource, Op::Configure { expect, config: Some(config) }, ReplyTo::Nobody, now);
    }

    /// No task starts anew, and it asks for each of these in turn.
    pub fn finish(&mut self, subjects: Vec<Subject>, context: &mut Context<'_>) {
        self.tasks.iter_mut().for_each(|task| task.1 = None);
        self.finale = Some(subjects);
        self.go_on(context);
    }

    fn go_on(&mut self, context: &mut Context<'_>) {
        match self.finale.as_mut().and_then(Vec::pop) {
            Some(subject) => self.ask_at_last(subject, context),
            None => context.history.add(self.process, Fact::Settled),
        }
    }

    fn ask_at_last(&mut self, subject: Subject, context: &mut Context<'_>) {
        self.ask(FINALE, Wish::of(subject, 30 * SECOND, 0), context);
    }

    pub fn is_done(&self) -> bool {
        self.finale.is_some()
            && self.claims.is_empty()
            && self.lane.backlog.is_empty()
            && self.lane.in_flight.is_empty()
    }

    /// When it next has something to do unprompted.
    pub fn next_wake(&self) -> Option<u64> {
        let starts = self.tasks.iter().filter_map(|task| task.1);
        let claims = self.claims.values().flat_map(|claim| {
            let tick = claim.machine.next_tick().filter(|_| !claim.is_stuck).map(moment);
            [tick, claim.stops_at(), self.recheck_of(claim)]
        });
        starts.chain(claims.flatten()).min()
    }

    fn recheck_of(&self, claim: &Claim) -> Option<u64> {
        claim.machine.is_waiting().then(|| self.known.get(&Resource::of(claim.wish.subject))?.1).flatten()
    }

    pub fn wake(&mut self, context: &mut Context<'_>) {
        let now = context.now;
        let is_due = |at: Option<u64>| at.is_some_and(|at| at <= now);
        for serial in self.claims.keys().copied().collect::<Vec<_>>() {
            let claim = &self.claims[&serial];
            let (resource, recheck) = (Resource::of(claim.wish.subject), self.recheck_of(claim));
            if is_due(claim.stops_at()) {
                self.let_go(serial, context);
            } else if is_due(claim.machine.next_tick().map(moment)) {
                self.step(serial, Event::Tick { guards: None }, context);
            }
            if is_due(recheck) {
                self.known.entry(resource).or_default().1 = None;
                self.send(resource, Op::Read { watch: false }, ReplyTo::Nobody, now);
            }
        }
        for task in 0..self.tasks.len() {
            if self.tasks[task].1.take_if(|at| *at <= now).is_some() {
                self.begin(task, context);
            }
        }
    }

    fn begin(&mut self, task: usize, context: &mut Context<'_>) {
        let (job, now) = (self.tasks[task].0, context.now);
        if let Some(mut wish) = Wish::draw(job, self.process, self.is_leisurely, context.rng) {
            let terms = Arc::make_mut(&mut wish.terms);
            terms.lease = self.lease;
            if self.relies_on_declarations
                && matches!(wish.subject, Subject::Permit(LockName::Mutex | LockName::Totalled | LockName::Rated, _))
            {
                terms.max_locks = (context.flaw == Some(Flaw::MakesUpALimit)).then(MaxLocks::default);
            }
            if matches!(job, Job::Work(_)) && context.rng.u8(..4) == 0 {
                let parent =
                    self.claims.iter().find(|(_, claim)| claim.wish.subject == wish.subject && claim.machine.is_held());
                wish.ask.parent = parent.map(|(serial, _)| self.id(*serial));
            }
            return self.ask(task, wish, context);
        }
        let pause = if let Job::AskIfIdle(tracker) = job {
            self.run_errand(
                Resource::Tracker(tracker),
                Op::Read { watch: false },
                Errand::AskIfIdle(tracker, now),
                now,
            );
            100 * MS
        } else {
            let (lock, key) = (LockName::PACED[context.rng.usize(..2)], context.rng.u8(..2));
            let length = context.rng.u64(20..200) * MS;
            let op = Op::BackOff { key: terms(key).key, pause: Duration::from_nanos(length) };
            self.run_errand(Resource::Lock(lock), op, Errand::BackOff(Subject::Permit(lock, key), now, length), now);
            4 * SECOND
        };
        self.tasks[task].1 = Some(now + context.rng.u64(1..2 * pause));
    }

    fn run_errand(&mut self, resource: Resource, op: Op, errand: Errand, now: u64) {
        self.serial += 1;
        self.errands.insert(self.serial, errand);
        self.send(resource, op, ReplyTo::Claim(self.serial), now);
    }

    fn id(&self, serial: u64) -> EntryId {
        EntryId::Leased { client: self.process.into(), serial }
    }

    fn ask(&mut self, task: usize, wish: Wish, context: &mut Context<'_>) {
        let now = context.now;
        let plan = Plan::new(&wish.ask, instant(now), wish.timeout, Duration::from_secs(5));
        let (machine, message) = Machine::start(plan, instant(now));
        self.serial += 1;
        // What the manual promises, whatever the plan says.
        let promised = if wish.timeout.is_zero() { 10 * SECOND } else { wish.timeout.as_nanos() as u64 };
        context.history.add(self.process, Fact::Waiting(self.serial, now + promised));
        let claim =
            Claim { machine, wish, task: Some(task), asked: now, queued: None, works_until: None, is_stuck: false };
        self.claims.insert(self.serial, claim);
        self.transmit(self.serial, message, now);
    }

    fn transmit(&mut self, serial: u64, message: Message, now: u64) {
        let Wish { subject, terms, ask, .. } = &self.claims[&serial].wish;
        let reply_to = if message.wants_answer() { ReplyTo::Claim(serial) } else { ReplyTo::Nobody };
        self.send(Resource::of(*subject), message.into_op(self.id(serial), terms, ask), reply_to, now);
    }

    fn step(&mut self, serial: u64, event: Event, context: &mut Context<'_>) {
        let (process, now) = (self.process, context.now);
        let Some(claim) = self.claims.get_mut(&serial).filter(|claim| !claim.is_stuck) else { return };
        let actions = claim.machine.step(event, instant(now));
        let (phase, owned) = (claim.machine.phase().clone(), claim.task.is_some());
        let was_waiting = owned && claim.works_until.is_none();
        match phase {
            Phase::Queued { .. } => _ = claim.queued.get_or_insert(now),
            Phase::Held { token, .. } if was_waiting => claim.begin_work(process, serial, token, context),
            Phase::Held { .. } => {
                context.history.add(process, Fact::Renewed(serial, moment(claim.machine.expires_at())))
            }
            Phase::Asking | Phase::Over(_) => {}
        }
        let finished = !owned && claim.machine.is_finished();
        if let Some(message) = actions.send {
            self.transmit(serial, message, now);
        }
        if finished {
            self.claims.remove(&serial);
        } else if was_waiting && matches!(phase, Phase::Over(_)) {
            context.history.add(process, Fact::Waited(serial, now));
            self.let_go(serial, context);
        } else if was_waiting && matches!(phase, Phase::Held { .. }) {
            self.settle(serial, context);
        }
    }

    fn settle(&mut self, serial: u64, context: &mut Context<'_>) {
        let Some(charged) = self.claims[&serial].wish.terms.costs.first().map(Cost::amount) else { return };
        let actual = context.rng.u64(..=charged + 1);
        context.history.add(self.process, Fact::Settling(serial, context.now, charged.saturating_sub(actual) as u32));
        let op = Op::Settle { id: self.id(serial), actual: Cost::new(TOKENS.name, actual).unwrap() };
        self.run_errand(Resource::Lock(LockName::Rated), op, Errand::Settle(serial), context.now);
    }

    fn let_go(&mut self, serial: u64, context: &mut Context<'_>) {
        let now = context.now;
        let Some(claim) = self.claims.get_mut(&serial) else { return };
        let (task, worked) = (claim.task.take(), claim.works_until.take().is_some());
        let (subject, timed_out) = (claim.wish.subject, matches!(claim.machine.phase(), Phase::Over(Ending::TimedOut)));
        if worked {
            context.history.add(self.process, Fact::Ended(serial, now.min(moment(claim.machine.expires_at()))));
        }
        self.step(serial, Event::LetGo, context);
        match task {
            Some(FINALE) if worked => self.go_on(context),
            // The last faults may still fail a request, but none may make it wait in vain.
            Some(FINALE) if !timed_out => self.ask_at_last(subject, context),
            Some(task) if task != FINALE && self.finale.is_none() => {
                let pause = if matches!(self.tasks[task].0, Job::Drain(_)) { 3 * SECOND } else { 30 * MS };
                self.tasks[task].1 = Some(now + context.rng.u64(1..pause));
            }
            Some(_) | None => {}
        }
    }

    pub fn viewed(&mut self, resource: Resource, view: &View, now: u64) {
        let (known, recheck) = self.known.entry(resource).or_default();
        if (view.epoch, view.clock) < (known.epoch, known.clock) {
            return;
        }
        let restorations = view.restorations(known);
        // A real timer has a millisecond's grain.
        *recheck = view.recheck_in(self.process.into()).map(|due| now + due.as_nanos() as u64 + MS);
        known.clone_from(view);
        for restoration in restorations {
            self.send(resource, restoration, ReplyTo::Nobody, now);
        }
    }

    pub fn answered(&mut self, serial: u64, answer: Result<(Outcome, &View)>, sent: u64, context: &mut Context<'_>) {
        let now = context.now;
        match (self.errands.remove(&serial), answer) {
            (Some(Errand::AskIfIdle(tracker, asked)), Ok((_, view))) => {
                if view.is_idle(Threshold::new(tracker.threshold()).unwrap(), self.lease) {
                    context.history.add(self.process, Fact::Idle(tracker, Span(asked, now)));
                }
            }
            (Some(Errand::BackOff(subject, asked, length)), Ok(_)) => {
                context
                    .history
                    .add(self.process, Fact::BackedOff(subject, Pause { asked, answered: now, until: asked + length }));
            }
            (Some(Errand::Settle(claim)), Ok(_)) => context.history.add(self.process, Fact::Refunded(claim, now)),
            (Some(_), Err(_)) => {}
            (None, answer) => {
                let Some(lease) = self.claims.get(&serial).map(|claim| claim.wish.terms.lease) else { return };
                let answer = answer.map(|(outcome, view)| Answer::new(outcome, view, lease));
                if let Some(answer) = self.flawed(serial, answer, sent, context) {
                    self.step(serial, Event::Answered(answer), context);
                }
            }
        }
    }

    /// What the machine is told of an answer. This is how two flaws of the client are put back.
    fn flawed(
        &mut self,
        serial: u64,
        mut answer: Result<Answer>,
        sent: u64,
        context: &Context<'_>,
    ) -> Option<Result<Answer>> {
        let claim = self.claims.get_mut(&serial)?;
        match (context.flaw, claim.machine.phase(), answer.as_mut().map(|answer| &mut answer.outcome)) {
            (Some(Flaw::QueuedExtendsAHold), &Phase::Held { token, shared }, Ok(outcome)) => {
                if let Outcome::Queued { lease, .. } = *outcome {
                    *outcome = Outcome::Granted { token, lease, shared };
                }
            }
            (Some(Flaw::LateGrantsNeverEnd), Phase::Asking, Ok(Outcome::Granted { lease, .. })) => {
                claim.is_stuck = Duration::from_nanos(context.now - sent) >= *lease / 2;
                if claim.is_stuck {
                    self.transmit(serial, Message::Renew { weight: 1, replicas: 0 }, context.now);
                    return None;
                }
            }
            _ => claim.is_stuck = false,
        }
        Some(answer)
    }

    pub fn noticed(&mut self, serial: u64, notice: Notice, context: &mut Context<'_>) {
        self.step(serial, Event::Noticed(notice), context);
    }

    /// Pushes may have been lost.
    pub fn recheck_everything(&mut self, context: &mut Context<'_>) {
        let declared =
            self.known.iter().filter(|(_, (view, _))| view.is_worth_restoring()).map(|(resource, _)| *resource);
        for resource in declared.collect::<Vec<_>>() {
            self.send(resource, Op::Read { watch: false }, ReplyTo::Nobody, context.now);
        }
        for serial in self.claims.keys().copied().collect::<Vec<_>>() {
            self.noticed(serial, Notice::Check, context);
        }
    }

    /// Its work ends with it.
    pub fn kill(self, context: &mut Context<'_>) {
        context.history.add(self.process, Fact::Killed(self.process, context.now));
        for (serial, claim) in self.claims.iter().filter(|(_, claim)| claim.works_until.is_some()) {
            context
                .history
                .add(self.process, Fact::Ended(*serial, context.now.min(moment(claim.machine.expires_at()))));
        }
    }
}

impl Claim {
    /// Work that is told of a loss goes on to the very end of its lease.
    fn stops_at(&self) -> Option<u64> {
        Some(self.works_until?.min(moment(self.machine.expires_at())))
    }

    fn begin_work(&mut self, process: u32, serial: u64, token: u64, context: &mut Context<'_>) {
        let Self { wish: Wish { subject, terms, work, .. }, asked, queued, .. } = &*self;
        let (now, end) = (context.now, moment(self.machine.expires_at()));
        let (subject, weight, priority, token) =
            (*subject, terms.weight.get(), terms.priority, context.era << 54 | token);
        let hold =
            Hold { process, subject, weight, priority, token, asked: *asked, queued: *queued, granted: now, end };
        context.history.add(process, Fact::Waited(serial, now));
        context.history.add(process, Fact::Began(serial, hold));
        if let (Subject::Permit(_, key), Some(cost)) = (subject, terms.costs.first()) {
            context.history.add(process, Fact::Charged(key, Span(*asked, now), cost.amount() as u32));
        }
        self.works_until = Some(now + work);
    }
}
