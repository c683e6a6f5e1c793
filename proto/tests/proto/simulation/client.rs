//! One process: the shipped session and lane, and tasks that use them.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use fastrand::Rng;
use penstock_proto::{
    Config, Cost, EntryId, Lease, MaxLocks, Op, Outcome, ReplyTo, Threshold, View,
    claim::{Ending, Phase, Plan},
    lane::{Answers, Lane, Track},
    session::{Event, Output, Session},
};
use penstock_testkit::history::{
    Event as Fact, History, Hold, Pause, Span, Subject,
    plan::{LockName, TOKENS, TrackerName},
};

use super::{
    broken::Flaw,
    faults::Mix,
    plan::{MS, Resource, SECOND, instant, lease, moment},
    task::{Job, Wish, terms},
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

/// The state of its connection.
#[derive(Default)]
pub(super) struct Wire {
    /// Counts the connections given up, so that what comes on an old one is told apart.
    pub connection: u64,
    pub is_connected: bool,
    pub was_answered: bool,
    /// When each unanswered call went.
    pub sent: VecDeque<u64>,
    /// A connection keeps its requests in order, and its replies.
    pub last_arrival: u64,
    pub last_reply: u64,
    pub slow_until: u64,
    pub cut_until: u64,
}

/// What a task has asked for.
struct Owned {
    wish: Wish,
    task: usize,
    /// Names the wait to the checker.
    wait: u64,
    asked: u64,
    queued: Option<u64>,
    /// When its work ends, once it has begun, and when its lease does.
    works_until: Option<u64>,
    expires_at: u64,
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
    pub session: Session,
    pub lane: Lane,
    pub wire: Wire,
    pub paused_until: u64,
    pub lease: Lease,
    /// Each task's job, and when it next starts, unless it is busy.
    tasks: Vec<(Job, Option<u64>)>,
    is_leisurely: bool,
    relies_on_declarations: bool,
    /// What it must still be granted, one after another, once the faults have stopped.
    finale: Option<Vec<Subject>>,
    /// By serial, and by ticket.
    claims: BTreeMap<u64, Owned>,
    errands: BTreeMap<u64, Errand>,
    last_ticket: u64,
    /// Goes with the next call that has something else about its resource.
    pub declaring: Option<(Resource, Arc<Config>)>,
}

/// Stands for a task that has no job.
const FINALE: usize = usize::MAX;

impl Client {
    pub fn start(process: u32, jobs: &[Job], mix: &Mix, context: &mut Context<'_>) -> Self {
        let tasks = jobs.iter().map(|job| (*job, Some(context.now + context.rng.u64(..50 * MS)))).collect();
        let (wire, paused_until, finale, claims, errands, last_ticket, declaring) = Default::default();
        let (mut session, lane) = (Session::new(process.into()), Lane::new(Track::Main, context.rng.u64(..)));
        Resource::all().for_each(|resource| session.add(resource.target().clone()));
        let Mix { is_leisurely, relies_on_declarations, .. } = *mix;
        Self {
            process,
            session,
            lane,
            wire,
            paused_until,
            lease: lease(),
            tasks,
            is_leisurely,
            relies_on_declarations,
            finale,
            claims,
            errands,
            last_ticket,
            declaring,
        }
    }

    pub fn send(&mut self, resource: Resource, op: Op, reply_to: ReplyTo, now: u64) {
        self.session.call(resource.target(), op, reply_to, instant(now));
    }

    /// Lets the tasks see what the session has for them, and moves its requests to the lane.
    pub fn take_outputs(&mut self, context: &mut Context<'_>) {
        for serial in self.claims.keys().copied().collect::<Vec<_>>() {
            self.note_renewal(serial, context);
        }
        while let Some(output) = self.session.poll_output() {
            match output {
                Output::Changed(serial) => self.changed(serial, context),
                Output::Answered(ticket, answer) => self.end_errand(ticket, answer.ok().map(|(_, view)| view), context),
                Output::Viewed(..) | Output::Resync => {}
            }
        }
        while let Some(request) = self.session.poll_transmit() {
            let resource = Resource::at(&request.target.path);
            self.lane.push(request);
            if let Some((_, config)) = self.declaring.take_if(|(declared, _)| *declared == resource) {
                let known = self.session.view(resource.target()).and_then(|view| view.config.as_ref());
                let op = Op::Configure { expect: known.map_or(0, |config| config.version), config: Some(config) };
                self.send(resource, op, ReplyTo::Nobody, context.now);
            }
        }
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
        self.finale.is_some() && self.claims.is_empty() && self.lane.is_idle()
    }

    /// When it next has something to do unprompted.
    pub fn next_wake(&self) -> Option<u64> {
        let timers = self.session.poll_timeout().into_iter().chain(self.lane.poll_timeout()).map(moment);
        let starts = self.tasks.iter().filter_map(|task| task.1);
        timers.chain(starts).chain(self.claims.values().filter_map(Owned::stops_at)).min()
    }

    pub fn wake(&mut self, context: &mut Context<'_>) {
        let now = context.now;
        let stopping = self.claims.iter().filter(|(_, claim)| claim.stops_at().is_some_and(|at| at <= now));
        for serial in stopping.map(|(serial, _)| *serial).collect::<Vec<_>>() {
            self.let_go(serial, false, context);
        }
        self.session.handle(Event::Timeout, instant(now));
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
                let parent = self
                    .claims
                    .iter()
                    .find(|(_, claim)| claim.wish.subject == wish.subject && claim.works_until.is_some());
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
        self.last_ticket += 1;
        self.errands.insert(self.last_ticket, errand);
        self.send(resource, op, ReplyTo::Caller(self.last_ticket), now);
    }

    fn end_errand(&mut self, ticket: u64, view: Option<View>, context: &mut Context<'_>) {
        let (now, Some((errand, view))) = (context.now, self.errands.remove(&ticket).zip(view)) else { return };
        let fact = match errand {
            Errand::AskIfIdle(tracker, asked) => {
                let is_idle = view.is_idle(Threshold::new(tracker.threshold()).unwrap(), self.lease.get());
                is_idle.then_some(Fact::Idle(tracker, Span(asked, now)))
            }
            Errand::BackOff(subject, asked, length) => {
                Some(Fact::BackedOff(subject, Pause { asked, answered: now, until: asked + length }))
            }
            Errand::Settle(claim) => Some(Fact::Refunded(claim, now)),
        };
        fact.into_iter().for_each(|fact| context.history.add(self.process, fact));
    }

    fn id(&self, serial: u64) -> EntryId {
        EntryId::Leased { client: self.process.into(), serial }
    }

    fn claim(&mut self, wish: &Wish, now: u64) -> u64 {
        let plan = Plan::new(&wish.ask, instant(now), wish.timeout, Duration::from_secs(5));
        self.session.claim(Resource::of(wish.subject).target(), &wish.terms, wish.ask.clone(), plan, instant(now))
    }

    fn ask(&mut self, task: usize, wish: Wish, context: &mut Context<'_>) {
        let (now, serial) = (context.now, self.claim(&wish, context.now));
        // What the manual promises, whatever the plan says, and a timer's grain.
        let promised = if wish.timeout.is_zero() { 10 * SECOND } else { wish.timeout.as_nanos() as u64 + 500 * MS };
        context.history.add(self.process, Fact::Waiting(serial, now + promised + MS));
        let claim = Owned { wish, task, wait: serial, asked: now, queued: None, works_until: None, expires_at: 0 };
        self.claims.insert(serial, claim);
    }

    fn note_renewal(&mut self, serial: u64, context: &mut Context<'_>) {
        let slot = self.session.slot(serial, instant(context.now)).unwrap();
        let (claim, expires_at) = (self.claims.get_mut(&serial).unwrap(), moment(slot.claim.expires_at()));
        if std::mem::replace(&mut claim.expires_at, expires_at) != expires_at && claim.works_until.is_some() {
            context.history.add(self.process, Fact::Renewed(serial, expires_at));
        }
    }

    fn changed(&mut self, serial: u64, context: &mut Context<'_>) {
        let (process, now) = (self.process, context.now);
        let Some(claim) = self.claims.get_mut(&serial).filter(|claim| claim.works_until.is_none()) else { return };
        match self.session.slot(serial, instant(now)).unwrap().claim.phase().clone() {
            Phase::Asking => {}
            Phase::Queued { .. } => _ = claim.queued.get_or_insert(now),
            Phase::Held { token, .. } => {
                claim.begin_work(process, serial, token, context);
                self.settle(serial, context);
            }
            Phase::Over(Ending::TooSlow { .. }) if context.flaw == Some(Flaw::LateGrantsNeverEnd) => {
                self.session.handle(Event::LetGo { serial, reply_to: ReplyTo::Nobody }, instant(now));
                let claim = self.claims.remove(&serial).unwrap();
                let serial = self.claim(&claim.wish, now);
                self.claims.insert(serial, claim);
            }
            Phase::Over(ending) => {
                context.history.add(process, Fact::Waited(claim.wait, now));
                self.let_go(serial, matches!(ending, Ending::TimedOut | Ending::Refused), context);
            }
        }
    }

    fn settle(&mut self, serial: u64, context: &mut Context<'_>) {
        let Some(charged) = self.claims[&serial].wish.terms.costs.first().map(Cost::amount) else { return };
        let actual = context.rng.u64(..=charged + 1);
        context.history.add(self.process, Fact::Settling(serial, context.now, charged.saturating_sub(actual) as u32));
        let op = Op::Settle { id: self.id(serial), actual: Cost::new(TOKENS.name, actual).unwrap() };
        self.run_errand(Resource::Lock(LockName::Rated), op, Errand::Settle(serial), context.now);
    }

    fn let_go(&mut self, serial: u64, timed_out: bool, context: &mut Context<'_>) {
        let (now, claim) = (context.now, self.claims.remove(&serial).unwrap());
        let worked = claim.works_until.is_some();
        if worked {
            context.history.add(self.process, Fact::Ended(serial, now.min(claim.expires_at)));
        }
        self.session.handle(Event::LetGo { serial, reply_to: ReplyTo::Nobody }, instant(now));
        match claim.task {
            FINALE if worked => self.go_on(context),
            // The last faults may still fail a request, but none may make it wait in vain.
            FINALE if !timed_out => self.ask_at_last(claim.wish.subject, context),
            task if task != FINALE && self.finale.is_none() => {
                let pause = if matches!(self.tasks[task].0, Job::Drain(_)) { 3 * SECOND } else { 30 * MS };
                self.tasks[task].1 = Some(now + context.rng.u64(1..pause));
            }
            _ => {}
        }
    }

    /// With the flaw of that name, has the session take the answer "queued" for a holder's renewal.
    pub fn plant_flaw(&mut self, answers: &mut Answers, context: &Context<'_>) {
        for (request, outcome) in answers.requests.iter().zip(&mut answers.reply.outcomes) {
            if context.flaw == Some(Flaw::QueuedExtendsAHold)
                && let (ReplyTo::Claim(serial), &mut Outcome::Queued { lease, .. }) = (request.reply_to, &mut *outcome)
                && let Some(slot) = self.session.slot(serial, instant(context.now))
                && let Phase::Held { token, shared } = *slot.claim.phase()
            {
                *outcome = Outcome::Granted { token, lease, shared };
            }
        }
    }

    /// Its work ends with it.
    pub fn kill(self, context: &mut Context<'_>) {
        context.history.add(self.process, Fact::Killed(self.process, context.now));
        for (serial, claim) in self.claims.iter().filter(|(_, claim)| claim.works_until.is_some()) {
            context.history.add(self.process, Fact::Ended(*serial, context.now.min(claim.expires_at)));
        }
    }
}

impl Owned {
    /// Work that is told of a loss goes on to the very end of its lease.
    fn stops_at(&self) -> Option<u64> {
        Some(self.works_until?.min(self.expires_at))
    }

    fn begin_work(&mut self, process: u32, serial: u64, token: u64, context: &mut Context<'_>) {
        let Self { wish: Wish { subject, terms, work, .. }, asked, queued, .. } = &*self;
        let (now, end) = (context.now, self.expires_at);
        let (subject, weight, priority, token) =
            (*subject, terms.weight.get(), terms.priority, context.era << 54 | token);
        let hold =
            Hold { process, subject, weight, priority, token, asked: *asked, queued: *queued, granted: now, end };
        context.history.add(process, Fact::Waited(self.wait, now));
        context.history.add(process, Fact::Began(serial, hold));
        if let (Subject::Permit(_, key), Some(cost)) = (subject, terms.costs.first()) {
            context.history.add(process, Fact::Charged(key, Span(*asked, now), cost.amount() as u32));
        }
        self.works_until = Some(now + work);
    }
}
