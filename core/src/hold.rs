//! Owns a claim, so that dropping it at any point leaves nothing held or queued.

use std::{
    pin::pin,
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};

use crate::{
    Error, ErrorKind, ResourceId, Result, Token, Verdict,
    proto::{
        Ask, EntryId, LONGEST_WAIT, Line, Mode, RETRY_TIMEOUT, ReplyTo, Terms, View,
        claim::{Ending, Loss, Phase, Plan},
        session::{Event, Slot},
    },
    session::{Resource, SharedSession, Signal, State},
    status::blame,
    undeclared,
};

pub(crate) struct Hold {
    pub session: Arc<SharedSession>,
    pub resource: Arc<Resource>,
    pub terms: Arc<Terms>,
    pub serial: u64,
    mode: Mode,
    wait: Wait,
    signal: Arc<Signal>,
    has_let_go: bool,
}

/// How long to wait, and since when. Zero is a try.
#[derive(Clone, Copy)]
pub(crate) struct Wait {
    pub started: Instant,
    pub timeout: Duration,
}

impl Wait {
    pub fn from_now(timeout: Duration) -> Self {
        Self { started: Instant::now(), timeout: timeout.min(LONGEST_WAIT) }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Grant {
    pub token: Token,
    /// Whether the backend counts it as a share.
    pub shared: bool,
}

impl Hold {
    /// Sends the request.
    pub fn ask(session: Arc<SharedSession>, resource: Arc<Resource>, terms: Arc<Terms>, ask: Ask, wait: Wait) -> Self {
        let plan = Plan::new(&ask, wait.started, wait.timeout, session.settings.retry_interval);
        let (mode, signal) = (ask.mode, Arc::<Signal>::default());
        session.keep_time();
        let serial = session.with(|state, now| {
            let serial = state.session.claim(&resource.target, &terms, ask, plan, now);
            state.signals.insert(serial, signal.clone());
            serial
        });
        Self { session, resource, terms, serial, mode, wait, signal, has_let_go: false }
    }

    pub fn id(&self) -> EntryId {
        EntryId::Leased { client: self.session.id, serial: self.serial }
    }

    fn read<T>(&self, read: impl FnOnce(&Slot, Instant) -> T) -> T {
        self.session.with(|state, now| {
            let slot = state.session.slot(self.serial, now).expect("a claim lasts until its owner lets go");
            if slot.claim.is_held() {
                let until = slot.claim.valid_until().duration_since(self.session.began);
                self.signal.held_until.store(until.as_nanos() as u64, Ordering::Release);
            }
            read(slot, now)
        })
    }

    pub fn is_valid(&self) -> bool {
        self.session.began.elapsed() < Duration::from_nanos(self.signal.held_until.load(Ordering::Acquire))
            || self.read(|slot, _| slot.claim.is_held())
    }

    pub fn expires_at(&self) -> Instant {
        self.read(|slot, _| slot.claim.expires_at())
    }

    /// Waits for the grant, telling `on_queue` of each new place.
    pub async fn granted(&self, on_queue: impl FnMut(u64)) -> Result<Grant> {
        match self.granted_if_room(on_queue).await? {
            Some(grant) => Ok(grant),
            None => Err(Box::pin(self.timed_out()).await),
        }
    }

    /// The same, but `None` if there was no room by the end of the wait.
    pub async fn granted_if_room(&self, mut on_queue: impl FnMut(u64)) -> Result<Option<Grant>> {
        let mut told = None;
        loop {
            let changed = pin!(self.signal.changed.notified());
            let (phase, deadline, now) =
                self.read(|slot, now| (slot.claim.phase().clone(), slot.claim.deadline(now), now));
            if self.needs_declaration(&phase) {
                self.session.with(|state, now| state.session.handle(Event::Abandon(self.serial), now));
                return Err(Box::pin(undeclared::refusal(&self.session, &self.resource, &self.terms)).await);
            }
            match phase {
                Phase::Held { token, shared } => return Ok(Some(Grant { token: Token::new(token), shared })),
                Phase::Over(Ending::Refused) => return Ok(None),
                Phase::Over(Ending::TimedOut) if !self.wait.timeout.is_zero() => return Ok(None),
                Phase::Over(ending) => return Err(self.explain(&ending)),
                Phase::Queued { place } if told.replace(place) != Some(place) => on_queue(place),
                Phase::Asking | Phase::Queued { .. } => {}
            }
            // The session's timer minds the deadline too, but its runtime may not be running. Most requests are
            // answered at once, and are spared a timer of their own.
            if told.is_none() && deadline > now + RETRY_TIMEOUT {
                changed.await;
            } else if tokio::time::timeout_at(deadline.into(), changed).await.is_err() {
                let tick = Event::Tick { serial: self.serial, guards: None };
                self.session.with(|state, now| state.session.handle(tick, now.max(deadline)));
            }
        }
    }

    /// Whether an answer has shown that there is no declaration, and it cannot do without. A waiter may stay for a
    /// declaration that Redis has lost to come back.
    fn needs_declaration(&self, phase: &Phase) -> bool {
        let is_refused = || undeclared::is_refused(&self.session, &self.resource, &self.terms);
        match phase {
            Phase::Queued { .. } => is_refused() && !self.session.view(&self.resource).may_have_lost_declaration(),
            Phase::Held { .. } | Phase::Over(Ending::Refused | Ending::Overweight { .. }) => is_refused(),
            Phase::Over(Ending::Unfit) => {
                self.mode == Mode::Permit && self.terms.max_locks.is_none() && !self.refusal().0.is_declared()
            }
            Phase::Asking | Phase::Over(_) => false,
        }
    }

    /// What the backend said as it turned the claim away; or else its newest view.
    fn refusal(&self) -> (View, Option<Line>) {
        self.read(|slot, _| slot.refusal.as_deref().cloned())
            .unwrap_or_else(|| (self.session.view(&self.resource), None))
    }

    async fn timed_out(&self) -> Error {
        let (Terms { key, lease, .. }, (view, line)) = (&*self.terms, self.refusal());
        let what = match self.mode {
            _ if line.is_none() => "had no answer from Redis",
            Mode::Permit => "had no permit free",
            Mode::Guard | Mode::Share => "kept its gate closed",
            Mode::Drain => "was still busy",
        };
        let verdict = match &line {
            Some(line) => Verdict::of(&view, line, self.mode, key.as_ref(), lease.get()),
            None => Verdict::held_back(&view, lease.get()),
        };
        let Wait { started, timeout } = self.wait;
        let request = blame::Request { mode: self.mode, key: key.as_ref(), started, timeout };
        blame::timed_out(&self.session, &self.resource, request, what, verdict).await
    }

    /// Resolves when it is no longer held. It keeps its own timer, so it needs no other task to run.
    pub async fn lost(&self) -> Error {
        loop {
            let changed = pin!(self.signal.changed.notified());
            let (phase, valid_until) = self.read(|slot, _| (slot.claim.phase().clone(), slot.claim.valid_until()));
            if let Phase::Over(ending) = phase {
                return self.explain(&ending);
            }
            drop(tokio::time::timeout_at(valid_until.into(), changed).await);
        }
    }

    /// Lets go and waits for the backend to say so. If it cannot be reached, the release is still retried.
    pub async fn release(mut self) -> Result<()> {
        self.has_let_go = true;
        let answer = self.session.with(|state, now| {
            let (reply_to, answer) = state.expect_answer();
            self.let_go(state, reply_to, now);
            answer
        });
        answer.await.map(drop)
    }

    fn let_go(&self, state: &mut State, reply_to: ReplyTo, now: Instant) {
        state.signals.remove(&self.serial);
        state.shares.remove(&self.serial);
        state.session.handle(Event::LetGo { serial: self.serial, reply_to }, now);
    }

    fn explain(&self, ending: &Ending) -> Error {
        let id = &self.resource.id;
        match ending {
            Ending::TimedOut | Ending::Refused | Ending::Abandoned => Error::unavailable(format!(
                "Redis did not decide a try of {id} in time: check its load and the network"
            )),
            Ending::Overweight { limit } => Error::new(
                ErrorKind::Overweight,
                format!(
                    "a weight of {} can never fit {id}, whose limit is {limit}: lower the weight or raise the limit",
                    self.terms.weight
                ),
            ),
            Ending::Unfit => unfit(id, &self.refusal().0, &self.terms),
            Ending::Unreplicated { wanted, confirmed } => unreplicated(id, *wanted, *confirmed),
            Ending::TooSlow { round_trip, lease } => Error::unavailable(format!(
                "Redis took {} ms to answer, which is too slow for the {} lease of {id}: \
                 make the lease at least four times as long as an answer takes",
                round_trip.as_millis(),
                humantime::format_duration(*lease)
            )),
            Ending::Failed(error) => error.clone(),
            Ending::Lost(loss) => self.lost_by(*loss),
        }
    }

    fn lost_by(&self, loss: Loss) -> Error {
        let what = match self.mode {
            Mode::Permit => "permit",
            Mode::Guard | Mode::Share => "guard",
            Mode::Drain => "drain",
        };
        let why = match loss {
            Loss::Unrenewed => "its lease could not be renewed in time",
            Loss::Revoked => "it was revoked",
            Loss::Gone => "it was revoked, or its lease ran out",
            Loss::Forgotten => "Redis lost it, and it could not be taken back",
        };
        Error::new(ErrorKind::Lost, format!("lost the {what} of {}: {why}", self.resource.id))
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        if !self.has_let_go {
            self.session.with(|state, now| self.let_go(state, ReplyTo::Nobody, now));
        }
    }
}

/// Why the declaration in this view has no place for these terms.
pub(crate) fn unfit(id: &ResourceId, view: &View, terms: &Terms) -> Error {
    if let Some(Err(error)) = view.config.as_ref().map(|config| config.check_features(id)) {
        return error;
    }
    if terms.key.is_some() && view.refuses_keys() {
        return Error::invalid(format!(
            "{id} has one limit for all, which a key would get round: leave the key out, or declare the lock with \
             maxTotal or perKey: true"
        ));
    }
    match terms.costs.iter().find_map(|cost| view.rates().objection(cost)) {
        Some(objection) => view.refuse_cost(id, &objection),
        None => Error::unavailable(format!("{id} was declared anew just as it was asked: try again")),
    }
}

pub(crate) fn unreplicated(lock: &ResourceId, wanted: u8, confirmed: u64) -> Error {
    Error::unavailable(format!(
        "{lock} needs {wanted} Redis replicas to confirm a grant, and {confirmed} did: \
         bring the replicas back or lower minReplicas"
    ))
}
