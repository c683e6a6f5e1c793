//! The one task that renews all of a client's leases and rechecks its queues.

use std::{
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};

use tokio::sync::Notify;

use super::{PATIENCE, Session};
use crate::backend::{Op, ReplyTo};

/// The longest sleep while anything is held. A new claim is first renewed no sooner than this (a quarter
/// of the shortest lease), so making one need not wake the keeper.
pub(super) const TICK: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(super) struct Alarm {
    bell: Notify,
    parked: AtomicBool,
}

impl Alarm {
    pub fn ring(&self) {
        self.bell.notify_one();
    }

    pub fn ring_if_parked(&self) {
        if self.parked.load(Ordering::SeqCst) && self.parked.swap(false, Ordering::SeqCst) {
            self.ring();
        }
    }
}

pub(super) async fn run(session: Weak<Session>, alarm: Arc<Alarm>) {
    let mut found_nothing = false;
    loop {
        // Parking only on the second empty round spares a client with short holds a wake-up for each.
        // The flag goes up before the look, so that a claim made meanwhile rings.
        let may_park = found_nothing;
        alarm.parked.store(may_park, Ordering::SeqCst);
        let Some(next) = session.upgrade().map(|session| round(&session)) else {
            return;
        };
        found_nothing = next.is_none();
        if found_nothing && may_park {
            alarm.bell.notified().await;
            found_nothing = false;
        } else {
            let next = next.unwrap_or_else(|| Instant::now() + TICK);
            drop(tokio::time::timeout_at(next.into(), alarm.bell.notified()).await);
        }
    }
}

/// Does what is due, and says when to look again; `None` when there are no claims.
fn round(session: &Session) -> Option<Instant> {
    let claims = session.claims();
    let now = Instant::now();
    let mut next = now + TICK;
    for claim in &claims {
        let tended = claim.tend(session, now);
        next = next.min(tended.renew_at.unwrap_or(next));
        if tended.waiting {
            // Nobody announces a lapsed lease, so a waiter looks when one may have lapsed.
            match claim.resource.take_recheck(now) {
                Some(at) if at <= now => {
                    session.submit(&claim.resource, Op::Read { watch: false }, ReplyTo::Nobody, PATIENCE)
                }
                Some(at) => next = next.min(at),
                None => {}
            }
        }
    }
    (!claims.is_empty()).then_some(next)
}
