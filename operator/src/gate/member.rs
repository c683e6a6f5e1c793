//! One pod in its lock's line, and the events that tell its owner what it waits for.

use std::sync::Arc;

use futures::future::AbortHandle;
use penstock_core::{LockStatus, Namespace, Obstacle, Token};

use super::api::reference;
use super::pod::{Pod, Stage};
use crate::events::Events;
use crate::status::Transition;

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

/// What `pod` waits for, and the same in words, unless it is plainly room under its limit.
fn cause<'a>(lock: &'a LockStatus, pod: &Pod) -> Option<(Reason, &'a str)> {
    let key = pod.terms.key.as_ref();
    let mut of_its_key = lock.waiters.iter().filter(|waiter| waiter.key.as_ref() == key);
    let verdict = match of_its_key.clone().find(|waiter| waiter.instance == pod.name) {
        Some(own) => own.verdict.as_ref(),
        // It has just been granted.
        None if lock.waiting <= lock.waiters.len() as u64 => None,
        // A status lists only the first waiters. The others share what stops their key, or the whole lock.
        None => match of_its_key.next() {
            Some(first) => first.verdict.as_ref(),
            None if lock.key_back_offs.iter().any(|back_off| Some(&back_off.key) == key) => {
                return Some((Reason::BackingOff, "its key is in a back-off"));
            }
            None => lock.verdict.as_ref().filter(|verdict| verdict.applies_to(key)),
        },
    }?;
    let reason = match verdict.waiting_for {
        Obstacle::Total => Reason::WaitingForTotal,
        Obstacle::Rate(_) => Reason::WaitingForRate,
        Obstacle::BackOff => Reason::BackingOff,
        Obstacle::Suspended => Reason::LockSuspended,
        Obstacle::Recovering => Reason::LockRecovering,
        _ => return None,
    };
    Some((reason, &verdict.reason))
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
    pub fn explain(&mut self, events: &Arc<Events>, lock: &LockStatus) {
        if matches!(self.step, Step::Queued(_))
            && let Some((reason, why)) = cause(lock, &self.pod)
            && !self.causes.contains(&reason)
        {
            self.causes.push(reason);
            self.tell(events, &lock.namespace, reason, format!("waits for a permit of Lock {}: {why}", lock.name));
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
