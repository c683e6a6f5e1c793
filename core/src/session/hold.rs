//! Owns a claim, so that dropping it at any point leaves nothing held or queued.

use std::{
    pin::pin,
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::sync::oneshot;

use super::{
    Claim, Resource, Session,
    machine::{Ending, Event, Loss, Phase, Plan},
    undeclared,
};
use crate::{
    Error, ErrorKind, Obstacle, ResourceId, Result, Token,
    backend::ReplyTo,
    protocol::{Ask, Mode, PATIENCE, Terms, View},
    values::LONGEST_WAIT,
};

pub(crate) struct Hold {
    pub session: Arc<Session>,
    pub claim: Arc<Claim>,
    pub timeout: Duration,
}

/// How long to wait, and since when.
#[derive(Clone, Copy)]
pub(crate) struct Wait {
    started: Instant,
    timeout: Duration,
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
    pub fn ask(session: &Arc<Session>, resource: &Arc<Resource>, terms: &Arc<Terms>, ask: Ask, wait: Wait) -> Self {
        let plan = Plan::new(&ask, wait.started, wait.timeout, session.settings.retry_interval);
        Self { claim: session.start(resource, terms, ask, plan), session: session.clone(), timeout: wait.timeout }
    }

    /// The grant, if it is there already.
    pub fn grant(&self) -> Option<Grant> {
        let Phase::Held { token, shared } = *self.claim.machine().phase() else { return None };
        (self.claim.is_valid() && self.may_go_on(false)).then(|| Grant { token: Token::new(token), shared })
    }

    /// Whether the lock or tracker may be used, now that an answer has shown whether it is declared. A waiter may
    /// stay for a declaration that Redis has lost to come back.
    fn may_go_on(&self, is_queued: bool) -> bool {
        let Claim { resource, terms, .. } = &*self.claim;
        !undeclared::is_refused(resource, terms) || (is_queued && resource.view().may_have_lost_declaration())
    }

    /// Whether it was turned away from a lock that is not declared, and names no limit.
    fn has_no_limit(&self) -> bool {
        let is_undeclared = self.claim.last_view().is_some_and(|view| !view.is_declared());
        is_undeclared && self.claim.ask.mode == Mode::Permit && self.claim.terms.max_locks.is_none()
    }

    /// Waits for the grant, telling `on_queue` of each new place.
    pub async fn granted(&self, on_queue: impl FnMut(u64)) -> Result<Grant> {
        self.granted_if_room(on_queue).await?.ok_or_else(|| self.explain(&Ending::Refused))
    }

    /// The same, but `None` when it may not queue and there is no room.
    pub async fn granted_if_room(&self, mut on_queue: impl FnMut(u64)) -> Result<Option<Grant>> {
        let mut told = None;
        loop {
            let (changed, now) = (pin!(self.claim.changed.notified()), Instant::now());
            let (phase, deadline) = {
                let machine = self.claim.as_of(now);
                (machine.phase().clone(), machine.deadline())
            };
            let is_queued = matches!(phase, Phase::Queued { .. });
            let is_decided =
                matches!(phase, Phase::Held { .. } | Phase::Over(Ending::Refused | Ending::Overweight { .. }));
            let is_unlimited = matches!(phase, Phase::Over(Ending::Unfit)) && self.has_no_limit();
            if is_unlimited || ((is_queued || is_decided) && !self.may_go_on(is_queued)) {
                self.session.let_go(&self.claim, ReplyTo::Nobody);
                return Err(Box::pin(undeclared::refusal(&self.session, &self.claim.resource, &self.claim.terms)).await);
            }
            match phase {
                Phase::Held { token, shared } => return Ok(Some(Grant { token: Token::new(token), shared })),
                Phase::Over(Ending::Refused) => return Ok(None),
                Phase::Over(ending) => return Err(self.explain(&ending)),
                // Most requests are granted at once, and need no timer: the keeper minds a deadline that is far off.
                Phase::Asking if deadline > now + PATIENCE => {
                    changed.await;
                    continue;
                }
                Phase::Queued { place } if told.replace(place) != Some(place) => on_queue(place),
                Phase::Asking | Phase::Queued { .. } => {}
            }
            if tokio::time::timeout_at(deadline.into(), changed).await.is_err() && self.claim.machine().is_waiting() {
                self.session.drive(&self.claim, Event::Tick { guards: None }, Instant::now().max(deadline));
            }
        }
    }

    /// The error of a wait that has run out, by what is known now.
    pub fn timed_out(&self) -> Error {
        self.explain(&Ending::TimedOut)
    }

    /// Resolves when it is no longer held. It keeps its own timer, so it needs no other task to run.
    pub async fn lost(&self) -> Error {
        loop {
            let changed = pin!(self.claim.changed.notified());
            let (phase, valid_until) = {
                let machine = self.claim.as_of(Instant::now());
                (machine.phase().clone(), machine.valid_until())
            };
            if let Phase::Over(ending) = phase {
                return self.explain(&ending);
            }
            drop(tokio::time::timeout_at(valid_until.into(), changed).await);
        }
    }

    pub fn expires_at(&self) -> Instant {
        self.claim.machine().expires_at()
    }

    /// Lets go and waits for the backend to say so. If it cannot be reached, the release is still retried.
    pub async fn release(self) -> Result<()> {
        let (caller, answer) = oneshot::channel();
        self.session.let_go(&self.claim, ReplyTo::Caller(caller));
        answer.await.map_err(|_| Error::stopped())?.map(drop)
    }

    fn explain(&self, ending: &Ending) -> Error {
        let Claim { resource, terms, .. } = &*self.claim;
        let id = &resource.id;
        match ending {
            Ending::TimedOut if !self.claim.ask.may_queue => Error::unavailable(format!(
                "Redis did not decide a try of {id} in time: check its load and the network"
            )),
            Ending::Refused | Ending::TimedOut | Ending::LetGo => {
                let Some(view) = self.claim.last_view() else {
                    let held_back = self.held_back(&self.claim.resource.view());
                    return self.session.timed_out(
                        resource,
                        ("had no answer from Redis", None),
                        self.timeout,
                        held_back,
                    );
                };
                let is_known = self.claim.ask.mode == Mode::Permit
                    && view.obstructed_key(terms.lease).is_none_or(|key| *key == terms.key);
                let obstacle = is_known.then(|| view.obstacle(terms.lease));
                let why = self.hindrance(obstacle.as_ref());
                self.session.timed_out(resource, (&why, obstacle), self.timeout, self.held_back(view))
            }
            Ending::Overweight { limit } => Error::new(
                ErrorKind::Overweight,
                format!(
                    "a weight of {} can never fit {id}, whose limit is {limit}: lower the weight or raise the limit",
                    terms.weight
                ),
            ),
            Ending::Unfit => unfit(id, self.claim.last_view().unwrap_or(&self.claim.resource.view()), terms),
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

    /// What is left of a hold-back, unless someone has paused the resource, which outlasts that.
    fn held_back(&self, view: &View) -> Option<Duration> {
        let is_paused = match self.claim.ask.mode {
            Mode::Permit => view.lock_spec().is_some_and(|spec| spec.suspend),
            Mode::Guard | Mode::Share => view.tracker_spec().is_some_and(|spec| spec.suspend),
            Mode::Drain => view.is_blocked_by_hand(),
        };
        view.held_back(self.claim.terms.lease).filter(|_| !is_paused)
    }

    fn hindrance(&self, obstacle: Option<&Obstacle>) -> String {
        match (self.claim.ask.mode, obstacle.unwrap_or(&Obstacle::Full)) {
            (Mode::Permit, Obstacle::Total) => "had no permit free, with its total in use,".into(),
            (Mode::Permit, Obstacle::Rate(rate)) => format!("had no permit free, with its rate {rate} used up,"),
            (Mode::Permit, Obstacle::BackOff) => "had no permit free, being in a back-off,".into(),
            (Mode::Permit, Obstacle::Full | Obstacle::Suspended | Obstacle::Recovering) => "had no permit free".into(),
            (Mode::Guard | Mode::Share, _) => "kept its gate closed".into(),
            (Mode::Drain, _) => "was still busy".into(),
        }
    }

    fn lost_by(&self, loss: Loss) -> Error {
        let what = match self.claim.ask.mode {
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
        Error::new(ErrorKind::Lost, format!("lost the {what} of {}: {why}", self.claim.resource.id))
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        if !matches!(self.claim.machine().phase(), Phase::Over(Ending::LetGo)) {
            self.session.let_go(&self.claim, ReplyTo::Nobody);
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
