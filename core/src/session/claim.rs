//! The client's side of one entry: from asking, through waiting and holding, to its end.
//!
//! The rule that keeps the limit: a claim counts as held only while a lease that the backend confirmed
//! is still running, counted on this machine's monotonic clock from before the request was sent.

use std::{
    sync::{
        Arc, Weak,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;

use super::{Hold, PATIENCE, Resource, Session, stopped};
use crate::{
    Error, ErrorKind, Key, Lease, MaxLocks, Note, Result, Weight,
    backend::{EntryId, Mode, Notice, Op, Outcome, ReplyTo, View},
    tracker::Share,
};

/// The pause before a failed renewal is tried again.
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// How often a waiter that shows its place in the queue asks for it.
const PLACE_INTERVAL: Duration = Duration::from_secs(1);

/// What a handle asks for each time.
#[derive(Clone, Debug, Default)]
pub(crate) struct Terms {
    pub key: Option<Key>,
    pub max_locks: MaxLocks,
    pub weight: Weight,
    pub priority: i32,
    pub lease: Lease,
    pub note: Option<Note>,
}

/// What differs from one request to the next.
#[derive(Clone, Debug)]
pub(crate) struct Ask {
    pub mode: Mode,
    pub may_queue: bool,
    pub wants_place: bool,
    /// A held entry under which this one passes a closed gate.
    pub parent: Option<EntryId>,
}

impl Ask {
    pub fn new(mode: Mode, timeout: Duration) -> Self {
        Self { mode, may_queue: !timeout.is_zero(), wants_place: false, parent: None }
    }
}

#[derive(Clone, Debug)]
pub(super) enum Phase {
    Asking,
    Queued {
        place: u64,
    },
    Held {
        token: u64,
        shared: bool,
    },
    Refused,
    /// It could not be had, or it was lost.
    Failed(Error),
    Released,
}

pub(crate) struct Claim {
    pub client: u64,
    pub serial: u64,
    pub resource: Arc<Resource>,
    pub terms: Arc<Terms>,
    pub ask: Ask,
    pub born: Instant,
    /// Nanoseconds after `born` up to which it is held; zero when it is not. Spares readers the mutex.
    held_for: AtomicU64,
    state: Mutex<State>,
    pub(super) changed: Notify,
}

pub(super) struct State {
    pub phase: Phase,
    /// When the request behind the latest confirmed lease was sent.
    confirmed: Instant,
    pub lease: Duration,
    renew_at: Instant,
    /// At most one request is under way. `ask_again` notes that its answer may be out of date.
    in_flight: bool,
    ask_again: bool,
    epoch: u64,
    stamp: u64,
    replicas: u8,
    /// Whether the answer being taken in has changed the phase.
    unannounced: bool,
    /// The guards that a share stands for, and how many the backend was last told of.
    pub share: Weak<Share<Hold>>,
    reported: u32,
}

impl State {
    /// When the holder is told of a loss. The rest of the lease is its time to stop.
    pub fn valid_until(&self) -> Instant {
        self.confirmed + self.lease * 4 / 5
    }

    /// When others may be granted, allowing for clocks that run 1% apart.
    pub fn expires_at(&self) -> Instant {
        self.confirmed + self.lease * 99 / 100
    }

    fn is_held(&self) -> bool {
        matches!(self.phase, Phase::Held { .. })
    }

    fn is_over(&self) -> bool {
        matches!(self.phase, Phase::Refused | Phase::Failed(_) | Phase::Released)
    }
}

pub(super) struct Tended {
    pub renew_at: Option<Instant>,
    pub waiting: bool,
}

/// What to send next.
enum Next {
    Nothing,
    Renew,
    Acquire { stamp: u64, token: u64 },
}

impl Claim {
    pub(super) fn new(client: u64, serial: u64, resource: Arc<Resource>, terms: Arc<Terms>, ask: Ask) -> Self {
        let born = Instant::now();
        let state = State {
            phase: Phase::Asking,
            confirmed: born,
            lease: Duration::ZERO,
            renew_at: born,
            in_flight: true,
            ask_again: false,
            epoch: 0,
            stamp: 0,
            replicas: 0,
            unannounced: false,
            share: Weak::new(),
            reported: 1,
        };
        let (held_for, state) = (AtomicU64::new(0), Mutex::new(state));
        Self { client, serial, resource, terms, ask, born, held_for, state, changed: Notify::new() }
    }

    pub fn id(&self) -> EntryId {
        EntryId::Leased { client: self.client, serial: self.serial }
    }

    pub fn is_valid(&self) -> bool {
        let now = Instant::now();
        now.duration_since(self.born) < Duration::from_nanos(self.held_for.load(Ordering::Acquire))
            || self.state(now).is_held()
    }

    /// The state, with a lapsed lease turned into a loss for good.
    pub(super) fn state(&self, now: Instant) -> MutexGuard<'_, State> {
        let mut state = self.state.lock();
        if state.is_held() && now >= state.valid_until() {
            self.lose(&mut state, "its lease could not be renewed in time");
            self.announce();
        }
        state
    }

    pub(super) fn state_as_is(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    pub(super) fn enter(&self, state: &mut State, phase: Phase) {
        state.phase = phase;
        state.unannounced = true;
        self.publish(state);
    }

    /// Wakes those who wait for a new phase.
    pub fn announce(&self) {
        self.changed.notify_waiters();
    }

    fn publish(&self, state: &State) {
        let held_for = if state.is_held() { state.valid_until().duration_since(self.born) } else { Duration::ZERO };
        self.held_for.store(held_for.as_nanos() as u64, Ordering::Release);
    }

    /// The entry stays until its owner lets go or it expires, because the work may still be stopping.
    fn lose(&self, state: &mut State, why: &str) {
        let what = match self.ask.mode {
            Mode::Permit => "permit",
            Mode::Guard | Mode::Share => "guard",
            Mode::Drain => "drain",
        };
        let error = Error::new(ErrorKind::Lost, format!("lost the {what} of {}: {why}", self.resource.id));
        self.enter(state, Phase::Failed(error));
    }

    /// Renews the lease if that is due, or reports a share's new weight.
    pub(super) fn tend(self: &Arc<Self>, session: &Session, now: Instant) -> Tended {
        let share = self.state.lock().share.upgrade();
        let weight = share.as_ref().map(|share| u32::try_from(share.count()).unwrap_or(u32::MAX).max(1));
        let mut state = self.state(now);
        let waiting = matches!(state.phase, Phase::Queued { .. });
        if state.is_over() || state.in_flight {
            return Tended { renew_at: None, waiting };
        }
        // Going a little early gathers the renewals of many claims into one call.
        let early = state.renew_at.saturating_duration_since(state.confirmed) / 4;
        if now + early < state.renew_at && weight.is_none_or(|weight| weight == state.reported) {
            return Tended { renew_at: Some(state.renew_at), waiting };
        }
        state.reported = weight.unwrap_or(state.reported);
        self.send(session, state, Next::Renew);
        Tended { renew_at: None, waiting }
    }

    pub(super) fn notified(self: &Arc<Self>, session: &Session, notice: Notice) {
        let now = Instant::now();
        let mut state = self.state(now);
        match (notice, &state.phase) {
            // A grant that was made for an earlier place, or whose lease may have run out, proves nothing.
            (Notice::Granted { epoch, stamp, token, shared }, Phase::Queued { .. })
                if (epoch, stamp) == (state.epoch, state.stamp) && now < state.confirmed + state.lease / 2 =>
            {
                self.enter(&mut state, Phase::Held { token, shared });
            }
            (Notice::Revoked { token: revoked }, Phase::Held { token, .. }) if revoked == *token => {
                self.lose(&mut state, "it was revoked");
            }
            _ if state.in_flight => return state.ask_again = true,
            _ => return self.send(session, state, Next::Renew),
        }
        drop(state);
        self.announce();
    }

    /// A holder needs no telling: its lease runs out on its own clock.
    pub fn unanswered(&self) {
        let mut state = self.state.lock();
        if !state.is_held() && !state.is_over() {
            self.enter(&mut state, Phase::Failed(stopped()));
            drop(state);
            self.announce();
        }
    }

    /// Says whether there is a new phase to announce.
    pub fn answered(
        self: &Arc<Self>,
        session: &Session,
        op: &Op,
        sent: Instant,
        now: Instant,
        result: Result<(Outcome, &View)>,
    ) -> bool {
        let mut state = self.state(now);
        (state.in_flight, state.unannounced) = (false, false);
        if state.is_over() {
            if matches!((&state.phase, op), (Phase::Released, Op::Acquire { again: true, .. })) {
                // The release may have overtaken this request.
                let release = Op::Release { id: self.id(), token: 0, only_warn: false };
                let patience = state.lease.max(PATIENCE);
                drop(state);
                session.submit(&self.resource, release, ReplyTo::Nobody, patience);
            }
            return false;
        }
        let next = match result {
            Ok((outcome, view)) => {
                let replicated = matches!(op, Op::Renew { replicas, .. } if *replicas >= view.min_replicas());
                state.replicas = view.min_replicas();
                self.advance(session, &mut state, outcome, view.epoch, (sent, now), replicated)
            }
            Err(error) => self.set_back(&mut state, error, now),
        };
        let next = match next {
            Next::Nothing if state.ask_again => Next::Renew,
            next => next,
        };
        let unannounced = state.unannounced;
        self.send(session, state, next);
        unannounced
    }

    fn advance(
        &self,
        session: &Session,
        state: &mut State,
        outcome: Outcome,
        epoch: u64,
        (sent, now): (Instant, Instant),
        replicated: bool,
    ) -> Next {
        let data_lost = epoch != state.epoch;
        match (outcome, &state.phase) {
            (Outcome::Granted { .. }, _) if state.replicas > 0 && !replicated => {
                return Next::Renew;
            }
            (Outcome::Granted { token, lease, shared }, _) => {
                self.extend(session, state, epoch, sent, lease);
                if !state.is_held() {
                    if now >= state.confirmed + state.lease / 2 {
                        return Next::Renew;
                    }
                    self.enter(state, Phase::Held { token, shared });
                }
            }
            (Outcome::Queued { .. } | Outcome::Missing, &Phase::Held { token, .. }) if data_lost => {
                return Next::Acquire { stamp: state.stamp, token };
            }
            (Outcome::Queued { stamp, lease, place }, _) => {
                // When held, the pushed grant has overtaken this answer, which still extends the lease.
                if !state.is_held() {
                    state.stamp = stamp;
                    self.enter(state, Phase::Queued { place });
                }
                self.extend(session, state, epoch, sent, lease);
            }
            (Outcome::Unreplicated { wanted, confirmed }, phase) => {
                let error = Error::unreplicated(&self.resource.id, wanted, confirmed);
                match phase {
                    Phase::Held { .. } => return self.set_back(state, error, now),
                    _ => self.enter(state, Phase::Failed(error)),
                }
            }
            (Outcome::Missing, Phase::Held { .. }) => self.lose(state, "it was revoked, or its lease ran out"),
            (_, Phase::Held { .. }) => self.lose(state, "Redis lost it, and it could not be taken back"),
            (Outcome::Missing, _) => {
                self.enter(state, Phase::Asking);
                return Next::Acquire { stamp: if data_lost { state.stamp } else { 0 }, token: 0 };
            }
            (Outcome::Overweight { limit }, _) => {
                let message = format!(
                    "a weight of {} can never fit {}, whose limit is {limit}: lower the weight or raise the limit",
                    self.terms.weight, self.resource.id
                );
                self.enter(state, Phase::Failed(Error::new(ErrorKind::Overweight, message)));
            }
            (Outcome::Refused | Outcome::Done | Outcome::Page(_), _) => self.enter(state, Phase::Refused),
        }
        Next::Nothing
    }

    fn extend(&self, session: &Session, state: &mut State, epoch: u64, sent: Instant, lease: Duration) {
        let mut interval = lease / 4;
        if matches!(state.phase, Phase::Queued { .. }) {
            interval = interval.min(session.settings.retry_interval);
            if self.ask.wants_place {
                interval = interval.min(PLACE_INTERVAL);
            }
            if self.ask.parent.is_some() && self.resource.view().held_back(self.terms.lease).is_some() {
                interval = RETRY_PAUSE;
            }
        }
        (state.epoch, state.confirmed, state.lease, state.renew_at) = (epoch, sent, lease, sent + interval);
        self.publish(state);
    }

    /// A holder keeps trying until its lease lapses, and so does a waiter.
    fn set_back(&self, state: &mut State, error: Error, now: Instant) -> Next {
        if state.is_held() || (error.is_transient() && now < state.expires_at()) {
            tracing::debug!(resource = %self.resource.id, %error, "could not renew a lease");
            state.renew_at = now + RETRY_PAUSE;
            state.ask_again = false;
        } else {
            self.enter(state, Phase::Failed(error));
        }
        Next::Nothing
    }

    fn send(self: &Arc<Self>, session: &Session, mut state: MutexGuard<'_, State>, next: Next) {
        let op = match next {
            // Asking again lets it through if its parent has been reclaimed meanwhile.
            Next::Renew if self.ask.parent.is_some() && matches!(state.phase, Phase::Queued { .. }) => {
                Op::Acquire { claim: self.clone(), stamp: state.stamp, token: 0, again: true }
            }
            Next::Renew if !state.is_over() => Op::Renew {
                id: self.id(),
                weight: state.reported,
                place: self.ask.wants_place,
                replicas: state.replicas,
            },
            Next::Acquire { stamp, token } => Op::Acquire { claim: self.clone(), stamp, token, again: true },
            Next::Renew | Next::Nothing => return,
        };
        (state.in_flight, state.ask_again) = (true, false);
        drop(state);
        session.submit(&self.resource, op, ReplyTo::from(self), PATIENCE);
    }
}
