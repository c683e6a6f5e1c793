//! Pure functions from what Redis holds to what a resource's status should say.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use k8s_openapi::jiff::Timestamp;
use penstock_core::{ErrorKind, LockSpec, Obstacle, printable};
use serde::Serialize;
use serde_json::Value;

use crate::crd::{Drainer, Holder, Instance, LockStatus, TrackerStatus, Waiter};
use crate::key::Kind;
use crate::metrics::Figures;

/// How many holders, waiters or instances a status lists.
const LISTED: usize = 20;
/// An Event's note may have 1,024 bytes.
const MESSAGE_BYTES: usize = 1000;
const RECOVERING: &str = "Recovering";

/// Why a resource is not Ready. The names are the conditions' reasons, which users script against.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Reason {
    RedisUnavailable,
    RedisRejected,
    InvalidSpec,
    Conflict,
    Superseded,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Problem {
    pub reason: Reason,
    pub message: String,
}

impl Problem {
    pub fn new(reason: Reason, text: impl AsRef<str>) -> Self {
        Self { reason, message: message(text.as_ref()) }
    }
}

/// `text` as a condition or an Event can hold it.
pub fn message(text: &str) -> String {
    let mut message = printable(text).into_owned();
    message.truncate(message.floor_char_boundary(MESSAGE_BYTES));
    message
}

/// Why nothing is granted during a hold-back. Unlike a verdict's reason, it tells no time left.
fn why_held_back(found_empty: bool) -> &'static str {
    if found_empty {
        "Redis was empty and may have forgotten who holds, so grants wait until its uptime reaches a lease and a second \
         (16 s at least): if it is new, `penstock init` ends the wait"
    } else {
        "Redis lost data or changed servers, so grants wait a lease and a second (16 s at least) for holders to report back"
    }
}

/// The most weight that all keys may hold together. `None` if only each key has a limit.
pub fn total(spec: &LockSpec) -> Option<u32> {
    spec.max_total.map(|total| total.get()).or((!spec.takes_keys()).then(|| spec.max_locks.get()))
}

impl From<penstock_core::Error> for Problem {
    fn from(error: penstock_core::Error) -> Self {
        let reason = match error.kind() {
            ErrorKind::Conflict => Reason::Conflict,
            ErrorKind::Invalid => Reason::InvalidSpec,
            ErrorKind::Rejected => Reason::RedisRejected,
            _ => Reason::RedisUnavailable,
        };
        Self::new(reason, error.to_string())
    }
}

/// What Redis holds under one name.
#[derive(Debug)]
pub enum Snapshot {
    Lock(penstock_core::LockStatus),
    Tracker(penstock_core::TrackerStatus),
}

/// Unknown figures serialize as null, which a merge patch takes as removal.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(untagged)]
pub enum Status {
    Lock(LockStatus),
    Tracker(TrackerStatus),
}

/// A change that deserves an Event.
#[derive(Debug, PartialEq)]
pub struct Transition {
    pub warning: bool,
    pub reason: String,
    pub note: String,
}

impl Status {
    /// A stored status that does not parse counts as empty, and so is written afresh.
    pub fn parse(kind: Kind, stored: Value) -> Self {
        match kind {
            Kind::Lock => Self::Lock(serde_json::from_value(stored).unwrap_or_default()),
            Kind::Tracker => Self::Tracker(serde_json::from_value(stored).unwrap_or_default()),
        }
    }

    /// The status of a generation that Redis enforces.
    pub fn enforced(generation: i64, snapshot: &Snapshot, now: Timestamp) -> Self {
        let condition = |name, state| condition(name, state, generation, now);
        let ready = condition("Ready", ("True", "Enforced", "Redis enforces this generation"));
        match snapshot {
            Snapshot::Lock(lock) => Self::Lock(LockStatus {
                observed_generation: Some(generation),
                total: (lock.spec.as_ref())
                    .map(|spec| total(spec).map_or_else(|| "none (per key)".to_owned(), |total| total.to_string())),
                held: Some(signed(lock.held)),
                waiting: Some(signed(lock.waiting)),
                waiting_for: lock.waiting_for.as_ref().map(ToString::to_string),
                back_off_until: lock
                    .back_off_ms
                    .map(|left| whole_seconds(now.as_second() + signed(left.div_ceil(1000)))),
                holders: listed(&lock.holders, |holder| Holder {
                    instance: holder.instance.to_string(),
                    token: signed(holder.token.get()),
                    weight: holder.weight.into(),
                    key: holder.key.as_ref().map(ToString::to_string),
                    note: holder.note.as_ref().map(ToString::to_string),
                    since: whole_seconds(signed(holder.since_ms / 1000)),
                }),
                waiters: listed(&lock.waiters, |waiter| Waiter {
                    instance: waiter.instance.to_string(),
                    weight: waiter.weight.into(),
                    priority: waiter.priority,
                    key: waiter.key.as_ref().map(ToString::to_string),
                    note: waiter.note.as_ref().map(ToString::to_string),
                    since: whole_seconds(signed(waiter.since_ms / 1000)),
                }),
                conditions: vec![ready, condition("Available", availability(lock))],
            }),
            Snapshot::Tracker(tracker) => Self::Tracker(TrackerStatus {
                observed_generation: Some(generation),
                count: Some(signed(tracker.count)),
                instances: listed(&tracker.instances, |share| Instance {
                    instance: share.instance.to_string(),
                    count: signed(share.count),
                    note: share.note.as_ref().map(ToString::to_string),
                    since: whole_seconds(signed(share.since_ms / 1000)),
                }),
                drainers: listed(&tracker.drainers, |drainer| Drainer {
                    instance: drainer.instance.to_string(),
                    token: signed(drainer.token.get()),
                    holds: drainer.holds,
                    note: drainer.note.as_ref().map(ToString::to_string),
                    since: whole_seconds(signed(drainer.since_ms / 1000)),
                }),
                waiting: Some(signed(tracker.waiting)),
                conditions: vec![ready, condition("Idle", idleness(tracker))],
            }),
        }
    }

    /// The status of a generation that Redis is not known to enforce. It keeps no stale figure.
    pub fn troubled(kind: Kind, generation: i64, problem: &Problem, now: Timestamp) -> Self {
        let reason = format!("{:?}", problem.reason);
        let conditions = |name| {
            vec![
                condition("Ready", ("False", &reason, &problem.message), generation, now),
                condition(name, ("Unknown", &reason, "see the Ready condition"), generation, now),
            ]
        };
        match kind {
            Kind::Lock => Self::Lock(LockStatus {
                observed_generation: Some(generation),
                conditions: conditions("Available"),
                ..LockStatus::default()
            }),
            Kind::Tracker => Self::Tracker(TrackerStatus {
                observed_generation: Some(generation),
                conditions: conditions("Idle"),
                ..TrackerStatus::default()
            }),
        }
    }

    /// What to write over `stored`, or `None` when that says the same already.
    pub fn replacing(&self, stored: &Self) -> Option<Self> {
        let mut next = self.clone();
        // Each read works the same end out a little differently.
        if let (Self::Lock(new), Self::Lock(old)) = (&mut next, stored)
            && let (Some(new), Some(old)) = (&mut new.back_off_until, &old.back_off_until)
            && new.0.as_second().abs_diff(old.0.as_second()) <= 1
        {
            new.clone_from(old);
        }
        let conditions = match &mut next {
            Self::Lock(status) => &mut status.conditions,
            Self::Tracker(status) => &mut status.conditions,
        };
        for new in conditions {
            let Some(old) = stored.condition(&new.type_).filter(|old| old.status == new.status) else {
                continue;
            };
            new.last_transition_time = old.last_transition_time.clone();
            // One outage fails in many wordings.
            if new.reason == old.reason && new.reason == "RedisUnavailable" {
                new.message.clone_from(&old.message);
            }
        }
        (next != *stored).then_some(next)
    }

    /// Only Ready and a hold-back make events. Available and Idle may flip every second in normal use.
    pub fn transition_from(&self, stored: &Self) -> Option<Transition> {
        let (new, old) = (self.condition("Ready")?, stored.condition("Ready"));
        let generation = new.observed_generation.unwrap_or_default();
        let same_reason = old.is_some_and(|old| old.reason == new.reason);
        if new.status != "True" {
            return (!same_reason).then(|| Transition {
                warning: true,
                reason: new.reason.clone(),
                note: new.message.clone(),
            });
        }
        let reason = match old {
            None => "Declared",
            Some(_) if !same_reason => "Recovered",
            Some(old) if old.observed_generation != new.observed_generation => "Configured",
            Some(_) if self.hold_back().is_some() && stored.hold_back().is_none() => RECOVERING,
            Some(_) => return None,
        };
        let hold_back = self.hold_back().map(|why| format!(". {why}")).unwrap_or_default();
        Some(Transition {
            warning: false,
            reason: reason.to_owned(),
            note: format!("Redis enforces generation {generation}{hold_back}"),
        })
    }

    /// Why grants are held back, if they are.
    fn hold_back(&self) -> Option<&str> {
        let state = self.condition("Available").or_else(|| self.condition("Idle"))?;
        (state.reason == RECOVERING).then_some(&state.message)
    }

    /// Everything but the limits, which are in the spec.
    pub fn figures(&self) -> Figures {
        let ready = self.condition("Ready").is_some_and(|ready| ready.status == "True");
        let base = Figures { ready, ..Figures::default() };
        match self {
            Self::Lock(lock) => Figures { held: lock.held, waiting: lock.waiting, ..base },
            Self::Tracker(tracker) => Figures { count: tracker.count, ..base },
        }
    }

    fn condition(&self, name: &str) -> Option<&Condition> {
        let conditions = match self {
            Self::Lock(status) => &status.conditions,
            Self::Tracker(status) => &status.conditions,
        };
        conditions.iter().find(|condition| condition.type_ == name)
    }
}

/// A condition's status, reason and message. No message is a verdict's own, whose times and counts would have the
/// status written at every reading.
type State<'a> = (&'a str, &'a str, &'a str);

fn availability(lock: &penstock_core::LockStatus) -> State<'static> {
    match lock.verdict.as_ref().map(|verdict| (&verdict.waiting_for, verdict.burst_too_small)) {
        None if lock.available => ("True", "PermitFree", "a permit is free"),
        Some((Obstacle::Suspended, _)) => ("False", "Suspended", "spec.suspend admits nobody"),
        Some((Obstacle::Recovering, _)) => ("False", RECOVERING, why_held_back(lock.found_empty)),
        Some((Obstacle::BackOff, _)) => ("False", "BackOff", "a client has paused new grants, as after an HTTP 429"),
        Some((Obstacle::Total, _)) => ("False", "TotalInUse", "spec.maxTotal leaves no room"),
        Some((Obstacle::Rate(_), true)) => {
            ("False", "RateLimited", "the burst of one of spec.rates is in the way, and leaves it underused: raise it")
        }
        Some((Obstacle::Rate(_), false)) => ("False", "RateLimited", "one of spec.rates is used up for now"),
        _ => ("False", "Full", "a new request would wait"),
    }
}

fn idleness(tracker: &penstock_core::TrackerStatus) -> State<'static> {
    match tracker.verdict.as_ref().map(|verdict| &verdict.waiting_for) {
        Some(Obstacle::Blocked) => ("False", "Blocked", "the tracker is held busy by hand"),
        Some(Obstacle::Recovering) => ("Unknown", RECOVERING, why_held_back(tracker.found_empty)),
        Some(_) => ("False", "Busy", "work is in flight"),
        None if tracker.gate_closed => ("True", "Drained", "the count is under busyThreshold and the gate is closed"),
        None => ("True", "Quiet", "the count is under busyThreshold, and new work may start"),
    }
}

fn condition(name: &str, (status, reason, message): State, generation: i64, now: Timestamp) -> Condition {
    Condition {
        type_: name.to_owned(),
        status: status.to_owned(),
        reason: reason.to_owned(),
        message: message.to_owned(),
        // `kubectl wait` ignores a condition that is about an older generation.
        observed_generation: Some(generation),
        last_transition_time: whole_seconds(now.as_second()),
    }
}

fn listed<T, U>(all: &[T], convert: impl Fn(&T) -> U) -> Option<Vec<U>> {
    (!all.is_empty()).then(|| all.iter().take(LISTED).map(convert).collect())
}

/// Kubernetes stores no fraction, and a time with one would never equal the stored time.
fn whole_seconds(unix: i64) -> Time {
    Time(Timestamp::from_second(unix).unwrap_or_default())
}

fn signed(number: u64) -> i64 {
    number.try_into().unwrap_or(i64::MAX)
}
