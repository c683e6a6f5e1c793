//! Snapshots for people and for the operator.

use std::time::Duration;

use serde::Serialize;

use crate::{Key, LockSpec, Name, Namespace, Note, Obstacle, Owner, Token, TrackerSpec, Verdict, proto::Entry};

/// How many holders, waiters, keys or instances a status lists. Its totals count them all.
pub(super) const MAX_LISTED: usize = 100;

/// A lock at one moment, over all its keys.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct LockStatus {
    /// Its name.
    pub name: Name,
    /// Its namespace.
    pub namespace: Namespace,
    /// The declared limit. Without one, that in force for the latest request, or else the handle's own, or else 0.
    pub max_locks: u32,
    /// The limits that callers bring, in ascending order, if it is undeclared and they disagree under one key.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub disputed_limits: Vec<u32>,
    /// The weight held.
    pub held: u64,
    /// How many wait.
    pub waiting: u64,
    /// Whether a request of weight 1 would be granted now under every key, but for a key's own rates and back-off.
    pub available: bool,
    /// Whether grants are held back because Redis may have lost data.
    pub recovering: bool,
    /// What is left of that hold-back.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub held_back_ms: Option<u64>,
    /// Whether the hold-back is only because Redis was found empty, so that `penstock init` would end it.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub found_empty: bool,
    /// The obstacle in `verdict`, if anyone waits.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub waiting_for: Option<Obstacle>,
    /// Whether that is a rate of which over 5% goes unused, because its `burst` is too small.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub burst_too_small: bool,
    /// Why the first waiter waits; with keys, the first whose key has room. With nobody waiting, why a request would.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub verdict: Option<Verdict>,
    /// What is left of a back-off of the whole lock.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub back_off_ms: Option<u64>,
    /// The 100 keys with the most left of a back-off, whether or not anyone waits under them.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub key_back_offs: Vec<KeyBackOff>,
    /// Its declaration.
    pub spec: Option<LockSpec>,
    /// Who declared it.
    pub owner: Option<Owner>,
    /// The first 100 holders, oldest first.
    pub holders: Vec<Holder>,
    /// The first 100 waiters, by priority and arrival: the order in which each key's will be served.
    pub waiters: Vec<Waiter>,
    /// The 100 fullest keys, counted over every holder and waiter. Empty if none of them has a key.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub keys: Vec<KeyUse>,
    /// How long the oldest waiter has waited, listed or not.
    #[serde(skip)]
    pub longest_wait_ms: Option<u64>,
    /// The soonest that time alone can change it, as when a lease lapses.
    #[serde(skip)]
    pub next_expiry: Option<Duration>,
}

/// Someone with a permit, or with a tracker's guard.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Holder {
    /// The client's instance name.
    pub instance: Name,
    /// The permit's token.
    pub token: Token,
    /// The permit's weight, or how much work the guard stands for.
    pub weight: u32,
    /// The limit that it brought, if the lock has `disputed_limits`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_locks: Option<u32>,
    /// The key it holds under.
    pub key: Option<Key>,
    /// What it is busy with.
    pub note: Option<Note>,
    /// When it was granted, in Unix milliseconds by the backend's clock.
    pub since_ms: u64,
    /// How long it has held.
    pub held_ms: u64,
}

/// Someone in the queue.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Waiter {
    /// The client's instance name.
    pub instance: Name,
    /// The weight it asks for.
    pub weight: u32,
    /// The limit that it brought, if the lock has `disputed_limits`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_locks: Option<u32>,
    /// Its priority.
    pub priority: i32,
    /// The key it waits under.
    pub key: Option<Key>,
    /// What it wants to do.
    pub note: Option<Note>,
    /// When it arrived, in Unix milliseconds by the backend's clock.
    pub since_ms: u64,
    /// How long it has waited.
    pub waited_ms: u64,
    /// Why it waits.
    #[serde(flatten)]
    pub verdict: Option<Verdict>,
}

/// A tracker at one moment.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct TrackerStatus {
    /// Its name.
    pub name: Name,
    /// Its namespace.
    pub namespace: Namespace,
    /// The work in flight. With a threshold of 1 it may lag by a second, but is never wrongly zero.
    pub count: u64,
    /// Whether it is idle.
    pub idle: bool,
    /// Why it is not.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub verdict: Option<Verdict>,
    /// Why an increment would wait.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gate_verdict: Option<Verdict>,
    /// The count at which it is busy.
    pub busy_threshold: u32,
    /// Whether it is held busy by hand.
    pub blocked: bool,
    /// Whether new increments wait, for a drain or because it is suspended.
    pub gate_closed: bool,
    /// How many increments wait at the gate.
    pub waiting: u64,
    /// Whether it counts as busy because Redis may have lost data.
    pub recovering: bool,
    /// What is left of that hold-back.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub held_back_ms: Option<u64>,
    /// Whether the hold-back is only because Redis was found empty, so that `penstock init` would end it.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub found_empty: bool,
    /// Its declaration.
    pub spec: Option<TrackerSpec>,
    /// Who declared it.
    pub owner: Option<Owner>,
    /// The first 100 instances with work in flight, oldest first.
    pub instances: Vec<TrackerInstance>,
    /// The first 100 guards, oldest first.
    pub guards: Vec<Holder>,
    /// The first 100 drains, in their turn. Each closes the gate, also while it waits.
    pub drainers: Vec<Drainer>,
    /// The first 100 increments that wait at the gate.
    pub waiters: Vec<Waiter>,
    /// The soonest that a lease can lapse.
    #[serde(skip)]
    pub next_expiry: Option<Duration>,
}

/// One instance's part of a tracker's count.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct TrackerInstance {
    /// The client's instance name.
    pub instance: Name,
    /// Its work in flight.
    pub count: u64,
    /// What it was busy with first.
    pub note: Option<Note>,
    /// Since when it is busy, in Unix milliseconds by the backend's clock.
    pub since_ms: u64,
}

/// Someone who keeps a tracker's gate closed.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Drainer {
    /// The client's instance name.
    pub instance: Name,
    /// What [`Tracker::revoke`](crate::Tracker::revoke) takes. Once it holds, this is the drain's fencing token.
    pub token: Token,
    /// What it is busy with.
    pub note: Option<Note>,
    /// Whether it has the tracker to itself. Otherwise it waits for work, or for another drain, to end.
    pub holds: bool,
    /// Since when it holds, or else waits, in Unix milliseconds by the backend's clock.
    pub since_ms: u64,
    /// How long ago that is.
    pub age_ms: u64,
    /// Why it waits, if it does.
    #[serde(flatten)]
    pub verdict: Option<Verdict>,
}

/// One key's part of a lock.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct KeyUse {
    /// The key. Requests that name none count as one more.
    pub key: Option<Key>,
    /// The weight held under it.
    pub held: u64,
    /// How many wait under it.
    pub waiting: u64,
}

/// A back-off of one key.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct KeyBackOff {
    /// The key.
    pub key: Key,
    /// What is left of it.
    pub left_ms: u64,
}

impl Holder {
    pub(super) fn of(entry: &Entry, now: u64, is_disputed: bool) -> Self {
        Self {
            instance: entry.instance.clone(),
            token: Token::new(entry.token),
            weight: entry.weight,
            max_locks: Some(entry.max_locks).filter(|limit| is_disputed && *limit > 0),
            key: entry.key.clone(),
            note: entry.note.clone(),
            since_ms: entry.token / 1000,
            held_ms: now.saturating_sub(entry.token) / 1000,
        }
    }
}

impl Waiter {
    pub(super) fn of(entry: &Entry, now: u64, is_disputed: bool, verdict: Option<Verdict>) -> Self {
        Self {
            instance: entry.instance.clone(),
            weight: entry.weight,
            max_locks: Some(entry.max_locks).filter(|limit| is_disputed && *limit > 0),
            priority: entry.priority,
            key: entry.key.clone(),
            note: entry.note.clone(),
            since_ms: entry.stamp / 1000,
            waited_ms: now.saturating_sub(entry.stamp) / 1000,
            verdict,
        }
    }
}

impl Drainer {
    pub(super) fn of(entry: &Entry, now: u64, verdict: Option<Verdict>) -> Self {
        // Arrivals and grants are stamped by one clock, so an arrival can stand in for a token.
        let since = if entry.token == 0 { entry.stamp } else { entry.token };
        Self {
            instance: entry.instance.clone(),
            token: Token::new(since),
            note: entry.note.clone(),
            holds: entry.token != 0,
            since_ms: since / 1000,
            age_ms: now.saturating_sub(since) / 1000,
            verdict,
        }
    }
}
