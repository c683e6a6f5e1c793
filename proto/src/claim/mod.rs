//! The client's side of one entry, from asking, through waiting and holding, to its end.
//!
//! The rule that keeps the limit: a claim holds only while a lease is running that the backend confirmed *for it
//! as a holder, or for the very place that was then handed over*. The lease is counted on this host's monotonic
//! clock, from before the request was sent.

#[cfg(test)]
mod tests;
mod types;

use std::{
    mem,
    time::{Duration, Instant},
};

pub use self::types::{Actions, Answer, Ending, Event, Loss, Message, Phase, Plan};
use crate::{Error, Handover, Notice, Outcome, Result};

/// The pause before a failed renewal is tried again.
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// After so many grants in a row that came too late to use, the link is too slow for the lease.
const MAX_LATE_GRANTS: u8 = 3;

#[derive(Debug)]
pub struct Claim {
    plan: Plan,
    phase: Phase,
    /// At most one message awaits its answer.
    flight: Option<Flight>,
    /// When the message behind the latest confirmed lease was sent.
    confirmed: Instant,
    lease: Duration,
    renew_at: Instant,
    /// The epoch of that confirmation, and the place that the entry had.
    epoch: u64,
    stamp: u64,
    /// How many replicas must confirm a grant.
    replicas: u8,
    /// How many guards the backend was last told of.
    weight: u32,
    late_grants: u8,
    was_held: bool,
    /// Whether the backend has no entry, or was told to remove it.
    released: bool,
    /// Whether this step has changed the phase.
    wake: bool,
}

#[derive(Clone, Copy, Debug)]
struct Flight {
    message: Message,
    sent: Instant,
    /// Whether the claim held already when it was sent.
    as_holder: bool,
    /// A notice has come meanwhile, so the answer may be out of date.
    ask_again: bool,
    /// A grant that has overtaken the answer, which will say whether it is for this claim's place.
    handover: Option<Handover>,
}

impl Claim {
    /// A claim, and its first message, which is sent no sooner than `now`.
    pub fn start(plan: Plan, now: Instant) -> (Self, Message) {
        let mut claim = Self {
            plan,
            phase: Phase::Asking,
            flight: None,
            confirmed: now,
            lease: Duration::ZERO,
            renew_at: now,
            epoch: 0,
            stamp: 0,
            replicas: 0,
            weight: 1,
            late_grants: 0,
            was_held: false,
            released: false,
            wake: false,
        };
        let message = Message::Acquire { stamp: 0, token: 0 };
        claim.note_sent(message, now);
        (claim, message)
    }

    /// As of the last step or [`Self::lapse`].
    pub fn phase(&self) -> &Phase {
        &self.phase
    }

    pub fn is_held(&self) -> bool {
        matches!(self.phase, Phase::Held { .. })
    }

    pub fn is_waiting(&self) -> bool {
        matches!(self.phase, Phase::Asking | Phase::Queued { .. })
    }

    /// Whether it will never act again.
    pub fn is_finished(&self) -> bool {
        self.released && self.flight.is_none()
    }

    pub fn lease(&self) -> Duration {
        self.lease
    }

    /// The next moment at which its wait may end.
    pub fn deadline(&self, now: Instant) -> Instant {
        self.plan.last_try.filter(|at| *at > now).unwrap_or(self.plan.deadline)
    }

    /// When the holder is told of a loss. The rest of the lease is its time to stop.
    pub fn valid_until(&self) -> Instant {
        self.confirmed + self.lease * 4 / 5
    }

    /// When others may be granted, allowing for clocks that run 1% apart.
    pub fn expires_at(&self) -> Instant {
        self.confirmed + self.lease * 99 / 100
    }

    /// When it next needs an [`Event::Tick`].
    pub fn next_tick(&self) -> Option<Instant> {
        let renewal = self.flight.is_none().then_some(self.renew_at);
        match self.phase {
            Phase::Asking | Phase::Queued { .. } => {
                Some(renewal.map_or(self.plan.deadline, |at| at.min(self.plan.last_try.unwrap_or(self.plan.deadline))))
            }
            Phase::Held { .. } => renewal,
            Phase::Over(_) => None,
        }
    }

    /// Turns a lapsed lease into a loss for good, and says whether it did. Every step begins with this, and a
    /// reader may do it alone, since there is nothing to send.
    pub fn lapse(&mut self, now: Instant) -> bool {
        let lapsed = self.is_held() && now >= self.valid_until();
        if lapsed {
            self.phase = Phase::Over(Ending::Lost(Loss::Unrenewed));
        }
        lapsed
    }

    /// What it sends must be sent no sooner than `now`.
    pub fn step(&mut self, event: Event, now: Instant) -> Actions {
        self.wake = self.lapse(now);
        if self.is_waiting() && now >= self.plan.deadline {
            self.end(Ending::TimedOut);
        }
        let message = match event {
            Event::Tick { guards } => self.tick(guards, now),
            Event::Answered(answer) => self.flight.take().and_then(|flight| self.answered(flight, answer, now)),
            Event::Noticed(notice) => self.noticed(notice, now),
            Event::Abandon => self.end(Ending::Abandoned),
            Event::Stopped => self.stop(),
        };
        let send = match message {
            Some(Message::Acquire { stamp, .. }) if self.is_overdue(now) => Some(Message::LastTry { stamp }),
            None if self.flight.is_none() && self.is_overdue(now) => Some(Message::LastTry { stamp: self.stamp }),
            message => message.or_else(|| self.release()),
        };
        if let Some(message) = send.filter(|message| message.wants_answer()) {
            self.note_sent(message, now);
        }
        Actions { send, wake: self.wake }
    }

    fn is_overdue(&self, now: Instant) -> bool {
        self.is_waiting() && self.plan.last_try.is_some_and(|at| now >= at)
    }

    /// Renewing a little early gathers the renewals of many claims into one call.
    pub fn may_renew(&self, now: Instant) -> bool {
        self.flight.is_none() && now + self.renew_at.saturating_duration_since(self.confirmed) / 4 >= self.renew_at
    }

    fn note_sent(&mut self, message: Message, sent: Instant) {
        self.flight = Some(Flight { message, sent, as_holder: self.is_held(), ask_again: false, handover: None });
    }

    fn enter(&mut self, phase: Phase) {
        (self.phase, self.wake) = (phase, true);
        self.was_held |= self.is_held();
    }

    fn end(&mut self, ending: Ending) -> Option<Message> {
        self.enter(Phase::Over(ending));
        None
    }

    /// A claim that is over leaves nothing. But a lost one stays until its owner lets go or it expires, because
    /// the work may still be stopping.
    fn release(&mut self) -> Option<Message> {
        let may_go = matches!(&self.phase, Phase::Over(ending) if !matches!(ending, Ending::Lost(_)));
        (may_go && !mem::replace(&mut self.released, true)).then_some(Message::GiveBack { was_held: self.was_held })
    }

    /// A holder needs no telling: its lease runs out on its own clock.
    fn stop(&mut self) -> Option<Message> {
        if self.is_waiting() {
            self.released = true;
            self.end(Ending::Failed(Error::stopped()));
        }
        None
    }

    fn renewal(&self) -> Option<Message> {
        match self.phase {
            // Asking again lets it through if its parent has been reclaimed meanwhile.
            Phase::Queued { .. } if self.plan.nested => Some(Message::Acquire { stamp: self.stamp, token: 0 }),
            Phase::Asking | Phase::Queued { .. } | Phase::Held { .. } => {
                Some(Message::Renew { weight: self.weight, replicas: self.replicas })
            }
            Phase::Over(_) => None,
        }
    }

    fn tick(&mut self, guards: Option<u32>, now: Instant) -> Option<Message> {
        let weight = guards.unwrap_or(self.weight);
        if self.flight.is_some() || self.is_overdue(now) || (weight == self.weight && !self.may_renew(now)) {
            return None;
        }
        self.weight = weight;
        self.renewal()
    }

    fn noticed(&mut self, notice: Notice, now: Instant) -> Option<Message> {
        match (notice, &self.phase) {
            (Notice::Granted(_) | Notice::Revoked { .. } | Notice::Check, Phase::Over(_)) => None,
            (Notice::Granted(handover), Phase::Asking | Phase::Queued { .. }) => {
                if self.take_up(handover, now) {
                    return None;
                }
                if let Some(flight) = &mut self.flight {
                    flight.handover = Some(handover);
                }
                self.ask_again()
            }
            (Notice::Revoked { token: revoked }, Phase::Held { token, .. }) if revoked == *token => {
                self.end(Ending::Lost(Loss::Revoked))
            }
            // Only a waiter has no token.
            (Notice::Revoked { token: 0 }, Phase::Asking | Phase::Queued { .. }) => {
                self.end(Ending::Lost(Loss::Revoked))
            }
            (Notice::Granted(_), Phase::Held { .. })
            | (Notice::Revoked { .. } | Notice::Check, Phase::Asking | Phase::Queued { .. } | Phase::Held { .. }) => {
                self.ask_again()
            }
        }
    }

    fn ask_again(&mut self) -> Option<Message> {
        let Some(flight) = &mut self.flight else { return self.renewal() };
        flight.ask_again = true;
        None
    }

    /// A grant that was made for another place, or whose lease may have run out, proves nothing.
    fn take_up(&mut self, handover: Handover, now: Instant) -> bool {
        let Handover { epoch, stamp, token, shared } = handover;
        let is_ours = matches!(self.phase, Phase::Queued { .. }) && (epoch, stamp) == (self.epoch, self.stamp);
        let usable = is_ours && self.has_time_to_work(now);
        if usable {
            self.enter(Phase::Held { token, shared });
        }
        usable
    }

    fn has_time_to_work(&self, now: Instant) -> bool {
        now < self.confirmed + self.lease / 2
    }

    fn answered(&mut self, mut flight: Flight, answer: Result<Answer>, now: Instant) -> Option<Message> {
        if let Ok(answer) = &answer {
            self.replicas = answer.min_replicas;
        }
        let next = match (&self.phase, answer) {
            (Phase::Asking | Phase::Queued { .. }, Ok(answer)) => self.answered_waiting(&mut flight, answer, now),
            (&Phase::Held { token, .. }, Ok(answer)) => self.answered_holding(token, &flight, answer, now),
            // A waiter keeps trying for as long as it may still have its place, and a holder until it lapses.
            (Phase::Asking | Phase::Queued { .. }, Err(error))
                if error.is_transient() && now < self.expires_at() && !self.is_overdue(now) =>
            {
                return self.retry_soon(now);
            }
            (Phase::Asking | Phase::Queued { .. }, Err(error)) => self.end(Ending::Failed(error)),
            (Phase::Held { .. }, Err(_)) => return self.retry_soon(now),
            // The release may have overtaken the message that made the entry.
            (Phase::Over(_), Ok(_) | Err(_)) => (self.released
                && matches!(flight.message, Message::Acquire { .. } | Message::LastTry { .. }))
            .then_some(Message::Remove),
        };
        next.or_else(|| flight.ask_again.then(|| self.renewal()).flatten())
    }

    fn answered_waiting(&mut self, flight: &mut Flight, answer: Answer, now: Instant) -> Option<Message> {
        match answer.outcome {
            Outcome::Granted { .. } if !self.is_replicated(flight) => self.confirmation(),
            Outcome::Granted { token, lease, shared } => {
                self.confirm(flight, answer.epoch, lease, lease / 4);
                if self.has_time_to_work(now) {
                    self.enter(Phase::Held { token, shared });
                    return None;
                }
                self.late_grants += 1;
                if self.late_grants < MAX_LATE_GRANTS {
                    return self.confirmation();
                }
                self.end(Ending::TooSlow { round_trip: now - flight.sent, lease })
            }
            Outcome::Queued { stamp, lease, place } => {
                let recheck = if self.plan.nested && answer.held_back { RETRY_PAUSE } else { self.plan.recheck };
                self.confirm(flight, answer.epoch, lease, recheck.min(lease / 4));
                (self.stamp, self.late_grants) = (stamp, 0);
                self.enter(Phase::Queued { place });
                if flight.handover.is_some_and(|handover| self.take_up(handover, now)) {
                    flight.ask_again = false;
                }
                None
            }
            // It has its place back if Redis lost it, and goes to the back if it let it lapse.
            Outcome::Missing => {
                self.enter(Phase::Asking);
                Some(Message::Acquire { stamp: if answer.epoch == self.epoch { 0 } else { self.stamp }, token: 0 })
            }
            Outcome::Refused(_) => {
                self.released = true;
                self.end(Ending::Refused)
            }
            Outcome::Overweight { limit } => self.end(Ending::Overweight { limit }),
            Outcome::Unfit => self.end(Ending::Unfit),
            Outcome::Unreplicated { wanted, confirmed } => self.end(Ending::Unreplicated { wanted, confirmed }),
            Outcome::Done | Outcome::Page(_) => {
                self.end(Ending::Failed(Error::unavailable("Redis answered a request with another's answer")))
            }
        }
    }

    fn answered_holding(&mut self, token: u64, flight: &Flight, answer: Answer, now: Instant) -> Option<Message> {
        let same_epoch = answer.epoch == self.epoch;
        let was_reclaim = matches!(flight.message, Message::Acquire { token: 1.., .. });
        match answer.outcome {
            // Redis forgot the grant and made another, and others may have held in between.
            Outcome::Granted { token: listed, .. } if listed != token => self.end(Ending::Lost(Loss::Forgotten)),
            Outcome::Granted { .. } if !self.is_replicated(flight) => self.confirmation(),
            Outcome::Granted { lease, .. } => {
                self.confirm(flight, answer.epoch, lease, lease / 4);
                None
            }
            Outcome::Unreplicated { .. } => self.retry_soon(now),
            Outcome::Queued { .. } | Outcome::Missing if was_reclaim => self.end(Ending::Lost(Loss::Forgotten)),
            Outcome::Missing if same_epoch => self.end(Ending::Lost(Loss::Gone)),
            // The hand-over may have overtaken this answer, or been forgotten. So it extends nothing.
            Outcome::Queued { .. } if same_epoch && !flight.as_holder => self.confirmation(),
            Outcome::Queued { .. } | Outcome::Missing => Some(Message::Acquire { stamp: self.stamp, token }),
            Outcome::Refused(_) | Outcome::Overweight { .. } | Outcome::Unfit | Outcome::Done | Outcome::Page(_) => {
                self.end(Ending::Lost(Loss::Forgotten))
            }
        }
    }

    fn is_replicated(&self, flight: &Flight) -> bool {
        self.replicas == 0 || matches!(flight.message, Message::Renew { replicas, .. } if replicas >= self.replicas)
    }

    /// Asks for a grant to be confirmed afresh.
    fn confirmation(&self) -> Option<Message> {
        Some(Message::Renew { weight: self.weight, replicas: self.replicas })
    }

    fn confirm(&mut self, flight: &Flight, epoch: u64, lease: Duration, renew_after: Duration) {
        self.wake |= lease < self.lease;
        (self.epoch, self.confirmed, self.lease) = (epoch, flight.sent, lease);
        self.renew_at = flight.sent + renew_after;
    }

    fn retry_soon(&mut self, now: Instant) -> Option<Message> {
        self.renew_at = now + RETRY_PAUSE;
        None
    }
}
