//! Snapshots for people and for the operator.

use std::{
    cmp::Reverse,
    collections::{BTreeSet, HashMap},
    time::Duration,
};

use serde::Serialize;

use crate::{
    Key, KeyUse, Lease, LockSpec, MaxLocks, Name, Namespace, Note, Obstacle, Owner, Result, Threshold, Token,
    TrackerSpec,
    protocol::{Entry, EntryId, Mode, Op, Outcome, Terms, View},
    session::{Resource, Session},
};

/// How many holders, waiters or instances a status lists. Its totals count them all.
pub(crate) const MOST_LISTED: usize = 100;

/// How many pages of about a thousand entries are read.
const MOST_PAGES: usize = 1000;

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
    /// What keeps the first waiter waiting.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub waiting_for: Option<Obstacle>,
    /// Whether that is a rate of which over 5% goes unused, because its `burst` is too small.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub burst_too_small: bool,
    /// The key whose own rate or back-off that is.
    #[serde(skip)]
    pub(crate) obstructed_key: Option<Option<Key>>,
    /// What is left of a back-off of the whole lock.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub back_off_ms: Option<u64>,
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
}

pub(crate) struct Snapshot {
    view: View,
    now: u64,
    /// Oldest grant first.
    pub holders: Vec<Entry>,
    /// Next to be served first.
    waiters: Vec<Entry>,
}

impl Snapshot {
    pub async fn take(session: &Session, resource: &Resource) -> Result<Self> {
        let mut snapshot = Self::read(session, resource).await?;
        if snapshot.view.is_behind() {
            session.settle(resource).await?;
            snapshot = Self::read(session, resource).await?;
        }
        Ok(snapshot)
    }

    async fn read(session: &Session, resource: &Resource) -> Result<Self> {
        let (mut view, mut now, mut cursor) = (View::default(), 0, 0);
        let mut entries = HashMap::new();
        for _ in 0..MOST_PAGES {
            let epoch = view.epoch;
            let outcome;
            (outcome, view) = session.call(resource, Op::Inspect { cursor }).await?;
            let Outcome::Page(page) = outcome else { break };
            // A cursor means nothing to another server.
            if cursor != 0 && view.epoch != epoch {
                (entries, cursor) = (HashMap::new(), 0);
                continue;
            }
            (now, cursor) = (page.now, page.cursor);
            entries.extend(page.entries.into_iter().map(|entry| (entry.id.clone(), entry)));
            if cursor == 0 {
                break;
            }
        }
        let (mut waiters, mut holders): (Vec<_>, Vec<_>) = entries.into_values().partition(|entry| entry.token == 0);
        holders.sort_by_key(|entry| entry.token);
        waiters.sort_by_key(|entry| (Reverse(entry.priority), entry.stamp));
        Ok(Self { view, now, holders, waiters })
    }

    pub fn holder(self, token: Token) -> Option<EntryId> {
        Some(self.holders.into_iter().find(|holder| holder.token == token.get())?.id)
    }

    /// The entry that a status shows with this token, or showed while it was a drain that waited.
    pub fn shown_as(self, token: Token) -> Option<Entry> {
        let token = Some(token.get()).filter(|token| *token != 0)?;
        let mut entries = self.holders.into_iter().chain(self.waiters);
        entries.find(|entry| entry.token == token || (entry.mode == Mode::Drain && entry.stamp == token))
    }

    pub fn of_lock(self, resource: &Resource, terms: &Terms) -> LockStatus {
        let Self { view, now, holders, waiters } = self;
        let spec = view.lock_spec().cloned();
        let latest =
            holders.iter().chain(&waiters).filter(|entry| entry.lowest_limit > 0).max_by_key(|entry| entry.stamp);
        let max_locks = spec.as_ref().map(|spec| spec.max_locks.get()).or(latest.map(|entry| entry.lowest_limit));
        let max_locks = max_locks.or(terms.max_locks.map(MaxLocks::get)).unwrap_or(0);
        let mut held_by_key = HashMap::<_, u32>::new();
        for holder in &holders {
            *held_by_key.entry(holder.key.as_ref().filter(|_| !view.refuses_keys())).or_default() += holder.weight;
        }
        let waiting = view.waiting + view.keyed_waiting;
        let held_back = view.held_back(terms.lease);
        let recovering = held_back.is_some();
        let is_understood = view.config.as_ref().is_none_or(|config| config.unknown.is_empty());
        let admitting =
            max_locks > 0 && is_understood && !recovering && !spec.as_ref().is_some_and(|spec| spec.suspend);
        let back_off = view.pacing.as_ref().map(|pacing| pacing.back_off).filter(|left| !left.is_zero());
        let total = spec.as_ref().and_then(|spec| spec.max_total);
        let paced_in = back_off.is_none()
            && view.pacing.as_ref().is_none_or(|pacing| pacing.has_rate_to_spare)
            && total.is_none_or(|total| view.held + view.keyed_held < total.get().into());
        let available = admitting && paced_in && waiting == 0 && held_by_key.values().all(|held| *held < max_locks);
        let disputed_limits = if spec.is_none() { disputed_limits(holders.iter().chain(&waiters)) } else { Vec::new() };
        let keys = KeyUse::of_all(&holders, &waiters, MOST_LISTED);
        let longest_wait_ms = waiters.iter().map(|entry| now.saturating_sub(entry.stamp) / 1000).max();
        let is_disputed = !disputed_limits.is_empty();
        let holders = holders.iter().take(MOST_LISTED).map(|entry| Holder::of(entry, now, is_disputed));
        let waiters = waiters.iter().take(MOST_LISTED).map(|entry| Waiter::of(entry, now, is_disputed));
        LockStatus {
            name: resource.id.name.clone(),
            namespace: resource.id.namespace.clone(),
            max_locks,
            disputed_limits,
            held: view.held + view.keyed_held,
            waiting,
            available,
            recovering,
            held_back_ms: held_back.map(millis),
            found_empty: recovering && view.found_empty,
            burst_too_small: waiting > 0 && view.pacing.as_ref().is_some_and(|pacing| pacing.burst_is_too_small),
            waiting_for: (waiting > 0).then(|| view.obstacle(terms.lease)),
            obstructed_key: view.obstructed_key(terms.lease).cloned(),
            back_off_ms: back_off.map(millis),
            spec,
            owner: view.config.as_ref().and_then(|config| config.owner.clone()),
            holders: holders.collect(),
            waiters: waiters.collect(),
            keys,
            longest_wait_ms,
            next_expiry: view.fresh_for(terms.lease),
        }
    }

    pub fn of_tracker(self, resource: &Resource, threshold: Threshold, lease: Lease) -> TrackerStatus {
        let Self { view, now, holders, waiters } = self;
        let is_work = |entry: &&Entry| entry.mode != Mode::Drain;
        let drains = holders.iter().chain(&waiters).filter(|entry| !is_work(entry));
        let held_back = view.held_back(lease);
        let mut instances = Vec::<TrackerInstance>::new();
        for entry in holders.iter().filter(is_work) {
            let count = u64::from(entry.weight);
            if let Some(known) = instances.iter_mut().find(|known| known.instance == entry.instance) {
                known.count += count;
            } else if instances.len() < MOST_LISTED {
                let (instance, note) = (entry.instance.clone(), entry.note.clone());
                instances.push(TrackerInstance { instance, count, note, since_ms: entry.token / 1000 });
            }
        }
        TrackerStatus {
            name: resource.id.name.clone(),
            namespace: resource.id.namespace.clone(),
            count: view.held,
            idle: view.is_idle(threshold, lease),
            busy_threshold: view.threshold(threshold),
            blocked: view.is_blocked_by_hand(),
            gate_closed: view.is_gate_closed(),
            waiting: view.waiting,
            recovering: held_back.is_some(),
            held_back_ms: held_back.map(millis),
            found_empty: held_back.is_some() && view.found_empty,
            spec: view.tracker_spec().cloned(),
            owner: view.config.as_ref().and_then(|config| config.owner.clone()),
            instances,
            guards: holders
                .iter()
                .filter(is_work)
                .take(MOST_LISTED)
                .map(|entry| Holder::of(entry, now, false))
                .collect(),
            drainers: drains.take(MOST_LISTED).map(|entry| Drainer::of(entry, now)).collect(),
            waiters: waiters
                .iter()
                .filter(is_work)
                .take(MOST_LISTED)
                .map(|entry| Waiter::of(entry, now, false))
                .collect(),
            next_expiry: view.fresh_for(lease),
        }
    }
}

/// Rounded up.
fn millis(duration: Duration) -> u64 {
    duration.as_micros().div_ceil(1000) as u64
}

/// The limits that are brought under each key where they are not all the same.
fn disputed_limits<'a>(entries: impl Iterator<Item = &'a Entry>) -> Vec<u32> {
    let mut by_key = HashMap::<_, BTreeSet<u32>>::new();
    for entry in entries.filter(|entry| entry.max_locks > 0) {
        by_key.entry(&entry.key).or_default().insert(entry.max_locks);
    }
    let limits: BTreeSet<_> = by_key.into_values().filter(|limits| limits.len() > 1).flatten().collect();
    limits.into_iter().take(MOST_LISTED).collect()
}

impl Holder {
    fn of(entry: &Entry, now: u64, is_disputed: bool) -> Self {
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
    fn of(entry: &Entry, now: u64, is_disputed: bool) -> Self {
        Self {
            instance: entry.instance.clone(),
            weight: entry.weight,
            max_locks: Some(entry.max_locks).filter(|limit| is_disputed && *limit > 0),
            priority: entry.priority,
            key: entry.key.clone(),
            note: entry.note.clone(),
            since_ms: entry.stamp / 1000,
            waited_ms: now.saturating_sub(entry.stamp) / 1000,
        }
    }
}

impl Drainer {
    fn of(entry: &Entry, now: u64) -> Self {
        // Arrivals and grants are stamped by one clock, so an arrival can stand in for a token.
        let since = if entry.token == 0 { entry.stamp } else { entry.token };
        Self {
            instance: entry.instance.clone(),
            token: Token::new(since),
            note: entry.note.clone(),
            holds: entry.token != 0,
            since_ms: since / 1000,
            age_ms: now.saturating_sub(since) / 1000,
        }
    }
}
