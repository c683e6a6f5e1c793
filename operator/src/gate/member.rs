//! One pod in its lock's line, and the events that tell its owner what it waits for.

use std::sync::Arc;

use futures::future::AbortHandle;
use penstock_core::{LockStatus, Namespace, Obstacle, Token};

use super::api::reference;
use super::pod::{Pod, Stage};
use crate::events::Events;
use crate::status::{Transition, why_held_back};

/// An event's reason. Users script against the names.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Reason {
    WaitingForPermit,
    WaitingForTotal,
    WaitingForRate,
    BackingOff,
    LockSuspended,
    LockRecovering,
    PermitGranted,
    LockNotDeclared,
    RequestRefused,
    RedisUnavailable,
    GateNotLifted,
}

impl Reason {
    fn is_warning(self) -> bool {
        matches!(self, Self::LockNotDeclared | Self::RequestRefused | Self::RedisUnavailable | Self::GateNotLifted)
    }
}

/// What a queue waits for, unless it is a plain full lock.
pub struct Cause(Reason, String);

impl Cause {
    pub fn of(lock: &LockStatus) -> Option<Self> {
        let (reason, what) = match lock.waiting_for.as_ref()? {
            Obstacle::Total => (Reason::WaitingForTotal, "room in its maxTotal".to_owned()),
            Obstacle::Rate(name) => (Reason::WaitingForRate, format!("its rate {name}")),
            Obstacle::BackOff => (Reason::BackingOff, "the end of a back-off".to_owned()),
            Obstacle::Suspended => (Reason::LockSuspended, "it to be no longer suspended".to_owned()),
            Obstacle::Recovering => {
                (Reason::LockRecovering, format!("the end of a hold-back. {}", why_held_back(lock.found_empty)))
            }
            _ => return None,
        };
        Some(Self(reason, format!("the first in the queue of Lock {} waits for {what}", lock.name)))
    }
}

/// What is being done for a gated pod.
#[derive(Default)]
pub enum Step {
    #[default]
    Idle,
    /// Its request can never be granted under the lock's present declaration.
    Refused,
    Queued(#[expect(dead_code, reason = "dropping it leaves the queue")] Running),
    Lifting(#[expect(dead_code, reason = "dropping it gives the patch up")] Running),
}

/// Work that ends when this is dropped.
pub struct Running(AbortHandle);

impl Running {
    /// Wraps `work` so that it gives `None` once the first of the pair is dropped.
    pub fn of<F: Future>(work: F) -> (Self, impl Future<Output = Option<F::Output>>) {
        let (work, handle) = futures::future::abortable(work);
        (Self(handle), async { work.await.ok() })
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.0.abort();
    }
}

pub struct Member {
    /// As first seen, but for its stage and version.
    pub pod: Pod,
    /// Its place among the line's pods, which it keeps when it is queued again.
    pub arrival: u64,
    /// The token of the permit that this process last knew it to have in Redis.
    pub permit: Option<Token>,
    pub step: Step,
    /// The last reason given, and its event if that is still waiting for its turn.
    told: Option<(Reason, Running)>,
    /// The causes that it was told of.
    causes: Vec<Reason>,
}

impl Member {
    pub fn new(pod: Pod, arrival: u64) -> Self {
        Self { pod, arrival, permit: None, step: Step::Idle, told: None, causes: Vec::new() }
    }

    pub fn needs_queueing(&self) -> bool {
        self.pod.stage == Stage::Gated && self.permit.is_none() && matches!(self.step, Step::Idle)
    }

    /// The token under which it must count: a gated pod's patch may be on its way.
    pub fn token(&self) -> Option<Token> {
        match self.pod.stage {
            Stage::Started(token) => Some(token),
            Stage::Gated | Stage::Ended => self.permit,
        }
    }

    /// Each cause is told once, since a busy lock goes back and forth between them.
    pub fn explain(&mut self, events: &Arc<Events>, namespace: &Namespace, Cause(reason, note): &Cause) {
        if matches!(self.step, Step::Queued(_)) && !self.causes.contains(reason) {
            self.causes.push(*reason);
            self.tell(events, namespace, *reason, note);
        }
    }

    /// Records an event, unless the last had the same reason. One that is outdated before its turn is dropped.
    pub fn tell(&mut self, events: &Arc<Events>, namespace: &Namespace, reason: Reason, note: impl Into<String>) {
        if self.told.as_ref().is_some_and(|(told, _)| *told == reason) {
            return;
        }
        let transition = Transition { warning: reason.is_warning(), reason: format!("{reason:?}"), note: note.into() };
        let (events, regarding) = (events.clone(), reference(namespace, &self.pod));
        let (running, event) = Running::of(async move { events.publish_in_turn(regarding, transition).await });
        tokio::spawn(event);
        self.told = Some((reason, running));
    }
}
