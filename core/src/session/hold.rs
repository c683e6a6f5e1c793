//! Owns a claim, so that dropping it at any point leaves nothing held or queued.

use std::{
    pin::pin,
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use tokio::sync::oneshot;

use super::{Ask, Claim, PATIENCE, Resource, Session, Terms, claim::Phase, stopped};
use crate::{
    Error, Result, Token,
    backend::{Mode, Op, ReplyTo},
    settings::LONGEST_WAIT,
    tracker::Share,
};

pub(crate) struct Hold {
    session: Arc<Session>,
    pub claim: Arc<Claim>,
}

#[derive(Clone, Copy)]
pub(crate) struct Grant {
    pub token: Token,
    /// Whether the backend counts it as a share.
    pub shared: bool,
}

impl Hold {
    /// Sends the request.
    pub fn ask(session: &Arc<Session>, resource: &Arc<Resource>, terms: &Arc<Terms>, ask: Ask) -> Self {
        let claim = session.enrol(resource, terms, ask);
        let op = Op::Acquire { claim: claim.clone(), stamp: 0, token: 0, again: false };
        session.submit(resource, op, ReplyTo::from(&claim), PATIENCE);
        Self { session: session.clone(), claim }
    }

    /// The grant, if it is there already.
    pub fn grant(&self) -> Option<Grant> {
        let Phase::Held { token, shared } = self.claim.state_as_is().phase else { return None };
        self.claim.is_valid().then(|| Grant { token: Token::new(token), shared })
    }

    /// Waits for the grant, telling `on_queue` of each new place. `None` when it may not queue and there is no room.
    pub async fn granted(&self, mut on_queue: impl FnMut(u64)) -> Result<Option<Grant>> {
        let mut told = None;
        loop {
            let changed = pin!(self.claim.changed.notified());
            let phase = self.claim.state(Instant::now()).phase.clone();
            match phase {
                Phase::Held { token, shared } => {
                    return Ok(Some(Grant { token: Token::new(token), shared }));
                }
                Phase::Refused | Phase::Released => return Ok(None),
                Phase::Failed(error) => return Err(error),
                Phase::Queued { place } if told.replace(place) != Some(place) => on_queue(place),
                Phase::Queued { .. } | Phase::Asking => {}
            }
            changed.await;
        }
    }

    async fn answered(&self) {
        let changed = self.claim.changed.notified();
        if matches!(self.claim.state_as_is().phase, Phase::Asking) {
            changed.await;
        }
    }

    /// Like [`Self::granted`], with no room by `timeout` after `started` being an error.
    pub async fn granted_since(&self, started: Instant, timeout: Duration, on_queue: impl FnMut(u64)) -> Result<Grant> {
        // The first answer, or its failure, comes well within a long timeout. Most requests then need no timer.
        if timeout >= 4 * PATIENCE {
            self.answered().await;
            if let Some(grant) = self.grant() {
                return Ok(grant);
            }
        }
        let granted = self.granted(on_queue);
        let grant = if self.claim.ask.may_queue {
            tokio::time::timeout_at((started + timeout.min(LONGEST_WAIT)).into(), granted).await.unwrap_or(Ok(None))
        } else {
            granted.await
        };
        grant?.ok_or_else(|| self.timed_out(timeout))
    }

    fn timed_out(&self, timeout: Duration) -> Error {
        let why = match self.claim.ask.mode {
            _ if self.claim.resource.view().held_back(self.claim.terms.lease).is_some() => {
                "was held back, since Redis may have lost data,"
            }
            Mode::Permit => "had no permit free",
            Mode::Guard | Mode::Share => "kept its gate closed",
            Mode::Drain => "was still busy",
        };
        self.session.timed_out(&self.claim.resource.id, why, timeout)
    }

    /// Resolves when it is no longer held. It keeps its own timer, so it needs no other task to run.
    pub async fn lost(&self) -> Error {
        loop {
            let changed = pin!(self.claim.changed.notified());
            let valid_until = {
                let state = self.claim.state(Instant::now());
                if let Phase::Failed(error) = &state.phase {
                    return error.clone();
                }
                state.valid_until()
            };
            drop(tokio::time::timeout_at(valid_until.into(), changed).await);
        }
    }

    pub fn expires_at(&self) -> Instant {
        self.claim.state_as_is().expires_at()
    }

    /// Has the share's count reported with the renewals.
    pub fn count_with(&self, share: Weak<Share<Self>>) {
        self.claim.state_as_is().share = share;
    }

    /// Lets go and waits for the backend to say so. If it cannot be reached, the release is still retried.
    pub async fn release(self) -> Result<()> {
        let (caller, answer) = oneshot::channel();
        self.end(ReplyTo::Caller(caller));
        answer.await.map_err(|_| stopped())?.map(drop)
    }

    fn end(&self, reply_to: ReplyTo) {
        let mut state = self.claim.state_as_is();
        let refused = match state.phase {
            Phase::Released => return,
            Phase::Refused => true,
            _ => false,
        };
        self.claim.enter(&mut state, Phase::Released);
        // After one lease the entry is gone anyway.
        let patience = state.lease.max(self.claim.terms.lease.get()).max(PATIENCE);
        drop(state);
        self.session.claims.lock().remove(&self.claim.serial);
        if !refused {
            self.session.submit(&self.claim.resource, Op::GiveBack(self.claim.clone()), reply_to, patience);
        }
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.end(ReplyTo::Nobody);
    }
}
