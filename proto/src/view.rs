//! A resource as a backend reports it, and what follows from that.

use std::{sync::Arc, time::Duration};

use crate::{
    Delay, Error, ErrorKind, GRACE, LockSpec, Owner, RESTORE_WINDOW, RateName, Rates, ResourceId, Result, Spec,
    Threshold, TrackerSpec, printable,
};

/// What is stored about a resource besides its entries.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Config {
    /// The backend's clock when it was written.
    pub version: u64,
    pub spec: Option<Spec>,
    pub owner: Option<Owner>,
    /// Set by `Tracker::set_blocked`, apart from any declaration.
    pub blocked: bool,
    /// The features that it needs and this client lacks, by name, with their bytes.
    pub unknown: Vec<(String, Vec<u8>)>,
}

impl Config {
    /// Refuses a resource that needs a feature which this client lacks.
    pub fn check_features(&self, id: &ResourceId) -> Result<()> {
        let Some((feature, _)) = self.unknown.first() else { return Ok(()) };
        let message =
            format!("{id} needs the feature \"{}\", which this client lacks: upgrade Penstock", printable(feature));
        Err(Error::new(ErrorKind::Rejected, message))
    }
}

/// What a view says of a lock with a total, rates or a back-off.
#[derive(Debug)]
pub struct Pacing {
    /// When time alone next lets a waiter in, or with nobody waiting, leaves something to clear away.
    pub wake: Option<Duration>,
    /// That waiter's client, where there may be several.
    pub turn: Option<u64>,
    /// The whole lock's back-off, and what keeps the key whose turn it is waiting.
    pub delay: Delay,
    /// A rate that keys share, and that would not let a cost of 1 in.
    pub spent_rate: Option<RateName>,
}

/// A resource as one operation left it.
#[derive(Clone, Debug, Default)]
pub struct View {
    /// Rises with every change, so that views can be put in order.
    pub clock: u64,
    /// Changes whenever Redis may have lost data.
    pub epoch: u64,
    /// The soonest that time alone can change anything.
    pub due: Option<Duration>,
    /// The weight held and the entries waiting with no key. For a tracker, its work.
    pub held: u64,
    pub waiting: u64,
    /// The same under all keys. For a tracker, its drains.
    pub keyed_held: u64,
    pub keyed_waiting: u64,
    /// Whether `held` includes a share, whose weight may lag.
    pub approximate: bool,
    /// How long ago Redis may have lost data.
    pub since_loss: Option<Duration>,
    /// Whether that is only because it was found empty, and nothing has shown whether it is new.
    pub found_empty: bool,
    /// What is left of the hold-back, for a request whose own lease is no longer than those that it covers.
    pub hold_back: Option<Duration>,
    /// The longest lease in use, where that is over the default and not the declared one. Otherwise zero.
    pub longest_lease: Duration,
    pub config: Option<Arc<Config>>,
    pub pacing: Option<Arc<Pacing>>,
}

impl View {
    pub fn is_declared(&self) -> bool {
        self.config.as_ref().is_some_and(|config| config.spec.is_some())
    }

    /// Whether it is declared or in use.
    pub fn exists(&self) -> bool {
        self.config.is_some() || self.pacing.is_some() || self.held + self.keyed_held > 0 || self.has_waiters()
    }

    /// Whether it lacks a declaration that a client may yet put back.
    pub fn may_have_lost_declaration(&self) -> bool {
        let is_recent = self.since_loss.is_some_and(|since| since < RESTORE_WINDOW && !self.found_empty);
        !self.is_declared() && (is_recent || self.hold_back.is_some())
    }

    pub fn lock_spec(&self) -> Option<&LockSpec> {
        match self.config.as_ref()?.spec.as_ref()? {
            Spec::Lock(spec) => Some(spec),
            Spec::Tracker(_) => None,
        }
    }

    pub fn tracker_spec(&self) -> Option<&TrackerSpec> {
        match self.config.as_ref()?.spec.as_ref()? {
            Spec::Tracker(spec) => Some(spec),
            Spec::Lock(_) => None,
        }
    }

    pub fn rates(&self) -> &Rates {
        self.lock_spec().map_or(Rates::NONE, |spec| &spec.rates)
    }

    /// Whether the declaration has a total or rates.
    pub fn is_paced(&self) -> bool {
        self.lock_spec().is_some_and(|spec| spec.max_total.is_some() || !spec.rates.is_empty())
    }

    /// Whether it is declared with one limit, which each key would multiply.
    pub fn refuses_keys(&self) -> bool {
        self.lock_spec().is_some_and(|spec| !spec.takes_keys())
    }

    pub fn has_waiters(&self) -> bool {
        self.waiting + self.keyed_waiting > 0
    }

    pub fn wake(&self) -> Option<Duration> {
        self.pacing.as_ref()?.wake
    }

    /// Whether the backend has left work for the next call.
    pub fn is_behind(&self) -> bool {
        [self.due, self.wake()].contains(&Some(Duration::ZERO))
    }

    pub fn is_suspended(&self) -> bool {
        self.lock_spec().is_some_and(|spec| spec.suspend) || self.tracker_spec().is_some_and(|spec| spec.suspend)
    }

    /// The error for a cost that the declaration has no place for. Just after a loss, it may not be back yet.
    pub fn refuse_cost(&self, id: &ResourceId, objection: &str) -> Error {
        if self.may_have_lost_declaration() {
            return Error::unavailable(format!(
                "{id} is not declared just now, and Redis may have lost that: it {objection}"
            ));
        }
        Error::invalid(format!("{id} {objection}"))
    }

    pub fn min_replicas(&self) -> u8 {
        self.lock_spec().map_or(0, |spec| spec.min_replicas)
    }

    pub fn threshold(&self, undeclared: Threshold) -> u32 {
        self.tracker_spec().map_or(undeclared, |spec| spec.busy_threshold).get()
    }

    pub fn is_blocked_by_hand(&self) -> bool {
        self.config.as_ref().is_some_and(|config| config.blocked || !config.unknown.is_empty())
            || self.tracker_spec().is_some_and(|spec| spec.blocked)
    }

    pub fn is_gate_closed(&self) -> bool {
        self.keyed_held + self.keyed_waiting > 0 || self.is_suspended()
    }

    /// Whether increments may join a share, and so not ask.
    pub fn may_share(&self) -> bool {
        !self.is_gate_closed() && self.threshold(Threshold::default()) == 1
    }

    /// Whether it has something that must be put back if Redis loses it.
    pub fn is_worth_restoring(&self) -> bool {
        self.config.is_some() || !self.longest_lease.is_zero()
    }

    /// For how much longer holders that Redis forgot may still be at work.
    pub fn held_back(&self, undeclared: Duration) -> Option<Duration> {
        let own = (undeclared + GRACE).checked_sub(self.since_loss?);
        self.hold_back.max(own.filter(|_| !self.is_declared()))
    }

    /// The soonest that time alone can change a verdict.
    pub fn fresh_for(&self, undeclared: Duration) -> Option<Duration> {
        self.due.into_iter().chain(self.wake()).chain(self.held_back(undeclared)).min()
    }

    /// A lagging count may be over any threshold.
    pub fn is_at_work(&self, threshold: Threshold) -> bool {
        self.approximate || self.held >= self.threshold(threshold).into()
    }

    /// Every doubt counts as busy.
    pub fn is_idle(&self, threshold: Threshold, lease: Duration) -> bool {
        !self.is_at_work(threshold) && self.held_back(lease).is_none() && !self.is_blocked_by_hand()
    }
}
