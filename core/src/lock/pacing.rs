//! Costs, their settlement, and backing off.

use std::{sync::Arc, time::Duration};

use futures::future::try_join_all;

use super::{Lock, Permit};
use crate::{
    Cost, Error, ErrorKind, Rates, Result, Token,
    hold::unfit,
    proto::{EntryId, Op, Outcome},
    session::{Resource, SharedSession},
    status::Snapshot,
    undeclared,
};

/// The pause before a permit that Redis has lost, and is about to be given back, is settled again.
const RECLAIM_PAUSE: Duration = Duration::from_millis(50);

/// How often that is tried.
const MAX_TRIES: usize = 100;

impl Lock {
    /// The longest back-off. A longer one is cut to this.
    pub const LONGEST_BACK_OFF: Duration = Duration::from_secs(3600);

    /// What each permit costs of one of the lock's rates, in place of 1. A request with a cost over that rate's
    /// limit, or for a rate that is not declared, is refused at once as [`Invalid`](ErrorKind::Invalid).
    ///
    /// # Errors
    /// If `rate` is no rate's name, `amount` is over 1,000,000,000, or this is the fifth rate named.
    pub fn cost(mut self, rate: &str, amount: u64) -> Result<Self> {
        let (cost, costs) = (Cost::new(rate, amount)?, &mut Arc::make_mut(&mut self.terms).costs);
        costs.retain(|earlier| earlier.rate() != cost.rate());
        if costs.len() == Rates::MAX {
            return Err(Error::invalid(format!("a lock has at most {} rates to name a cost for", Rates::MAX)));
        }
        costs.push(cost);
        Ok(self)
    }

    /// Pauses new grants across the fleet, as after an HTTP 429: those under this handle's key if it has one, and
    /// otherwise all. It only ever extends a pause. Holders keep their permits, and waiters their places.
    ///
    /// # Errors
    /// If Redis cannot be reached.
    pub async fn back_off(&self, duration: Duration) -> Result<()> {
        undeclared::check_first(&self.session, &self.resource, &self.terms).await?;
        match self.session.call(&self.resource, self.backing_off(duration)).await? {
            (Outcome::Unfit, view) => Err(unfit(&self.resource.id, &view, &self.terms)),
            _ => Ok(()),
        }
    }

    /// [`Self::back_off`], for a caller that cannot wait.
    #[cfg(feature = "tower")]
    pub(crate) fn start_back_off(&self, duration: Duration) {
        let (target, op) = (&self.resource.target, self.backing_off(duration));
        self.session.with(|state, now| state.session.call(target, op, crate::proto::ReplyTo::Nobody, now));
    }

    fn backing_off(&self, duration: Duration) -> Op {
        Op::BackOff { key: self.terms.key.clone(), pause: duration.min(Self::LONGEST_BACK_OFF) }
    }

    /// Ends the back-off of this handle's key if it has one, and otherwise that of the whole lock.
    ///
    /// # Errors
    /// If Redis cannot be reached.
    pub async fn clear_back_off(&self) -> Result<()> {
        undeclared::check_first(&self.session, &self.resource, &self.terms).await?;
        self.session.call(&self.resource, Op::ClearBackOff { key: self.terms.key.clone() }).await?;
        Ok(())
    }

    /// [`Permit::settle`] for the permit with this token, from any process. Says whether there is one.
    ///
    /// # Errors
    /// As [`Permit::settle`].
    pub async fn settle(&self, token: Token, rate: &str, actual: u64) -> Result<bool> {
        let cost = Cost::new(rate, actual)?;
        match Snapshot::take(&self.session, &self.resource).await?.holder(token) {
            Some(id) => settle(&self.session, &self.resource, id, cost).await,
            None => Ok(false),
        }
    }
}

impl Permit {
    /// Says what the work really cost of a rate, and so refunds or charges the difference. Only the first settlement
    /// of each rate counts. `actual` may be over the rate's limit.
    ///
    /// # Errors
    /// [`Invalid`](ErrorKind::Invalid) if the lock has no such rate or `actual` is over 1,000,000,000;
    /// [`Lost`](ErrorKind::Lost) if the permit is; or if Redis cannot be reached.
    pub async fn settle(&self, rate: &str, actual: u64) -> Result<()> {
        let (cost, hold) = (Cost::new(rate, actual)?, &self.hold);
        for _ in 0..MAX_TRIES {
            if settle(&hold.session, &hold.resource, hold.id(), cost.clone()).await? {
                return Ok(());
            }
            if let Ok(lost) = tokio::time::timeout(RECLAIM_PAUSE, self.lost()).await {
                return Err(lost);
            }
        }
        Err(Error::new(
            ErrorKind::Lost,
            format!("{} no longer has the permit that was to be settled", hold.resource.id),
        ))
    }

    /// Settles each of the lock's rates at 0, for work that never started. Without rates it asks Redis nothing.
    ///
    /// # Errors
    /// As [`Self::settle`].
    pub async fn refund(&self) -> Result<()> {
        let rates = self.hold.session.view(&self.hold.resource).rates().clone();
        try_join_all(rates.iter().map(|rate| self.settle(rate.name.as_str(), 0))).await.map(drop)
    }
}

/// Says whether the entry holds.
async fn settle(session: &SharedSession, resource: &Resource, id: EntryId, actual: Cost) -> Result<bool> {
    let rate = actual.rate().clone();
    match session.call(resource, Op::Settle { id, actual }).await? {
        (Outcome::Unfit, view) => Err(view.refuse_cost(&resource.id, &view.rates().lack_of(&rate))),
        (outcome, _) => Ok(matches!(outcome, Outcome::Done)),
    }
}
