//! Snapshots for people and for the operator.

use std::{cmp::Reverse, collections::HashMap, sync::Arc, time::Duration};

use serde::Serialize;

use crate::{
    Key, Lease, LockSpec, Name, Namespace, Note, Owner, Result, Threshold, Token, TrackerSpec,
    backend::{Entry, Mode, Op, Outcome, View},
    session::{Resource, Session, Terms},
};

/// How many holders, waiters or instances a status lists. Its totals count them all.
const MOST_LISTED: usize = 100;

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
    /// The declared limit; without one, the limit that the latest request brought.
    pub max_locks: u32,
    /// The weight held.
    pub held: u64,
    /// How many wait.
    pub waiting: u64,
    /// Whether a request of weight 1 would be granted now under every key.
    pub available: bool,
    /// Whether grants are held back because Redis may have lost data.
    pub recovering: bool,
    /// Its declaration.
    pub spec: Option<LockSpec>,
    /// Who declared it.
    pub owner: Option<Owner>,
    /// The first 100 holders, oldest first.
    pub holders: Vec<Holder>,
    /// The first 100 waiters, in the order they will be served.
    pub waiters: Vec<Waiter>,
    /// The soonest that a lease can lapse.
    #[serde(skip)]
    pub next_expiry: Option<Duration>,
}

/// Someone with a permit.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Holder {
    /// The client's instance name.
    pub instance: Name,
    /// The permit's token.
    pub token: Token,
    /// The permit's weight.
    pub weight: u32,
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
    /// Its declaration.
    pub spec: Option<TrackerSpec>,
    /// Who declared it.
    pub owner: Option<Owner>,
    /// The first 100 instances with work in flight, oldest first.
    pub instances: Vec<TrackerInstance>,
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

pub(crate) struct Snapshot {
    view: View,
    now: u64,
    /// Oldest grant first.
    pub holders: Vec<Entry>,
    /// Next to be served first.
    waiters: Vec<Entry>,
}

impl Snapshot {
    pub async fn take(session: &Session, resource: &Arc<Resource>) -> Result<Self> {
        let mut snapshot = Self::read(session, resource).await?;
        if snapshot.view.due == Some(Duration::ZERO) {
            session.settle(resource).await?;
            snapshot = Self::read(session, resource).await?;
        }
        Ok(snapshot)
    }

    async fn read(session: &Session, resource: &Arc<Resource>) -> Result<Self> {
        let (mut view, mut now, mut cursor) = (View::default(), 0, 0);
        let mut entries = HashMap::new();
        for _ in 0..MOST_PAGES {
            let outcome;
            (outcome, view) = session.call(resource, Op::Inspect { cursor }).await?;
            let Outcome::Page(page) = outcome else { break };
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

    pub fn of_lock(self, resource: &Resource, terms: &Terms) -> LockStatus {
        let Self { view, now, holders, waiters } = self;
        let spec = view.lock_spec().cloned();
        let latest = holders.iter().chain(&waiters).max_by_key(|entry| entry.stamp);
        let max_locks = spec.as_ref().map(|spec| spec.max_locks.get()).or(latest.map(|entry| entry.max_locks));
        let max_locks = max_locks.unwrap_or(terms.max_locks.get());
        let mut held_by_key = HashMap::<_, u32>::new();
        for holder in &holders {
            *held_by_key.entry(&holder.key).or_default() += holder.weight;
        }
        let waiting = view.waiting + view.keyed_waiting;
        let recovering = view.held_back(terms.lease).is_some();
        let admitting = !recovering && !spec.as_ref().is_some_and(|spec| spec.suspend);
        let available = admitting && waiting == 0 && held_by_key.values().all(|held| *held < max_locks);
        let holders = holders.into_iter().take(MOST_LISTED).map(|entry| Holder {
            instance: entry.instance,
            token: Token::new(entry.token),
            weight: entry.weight,
            key: entry.key,
            note: entry.note,
            since_ms: entry.token / 1000,
            held_ms: now.saturating_sub(entry.token) / 1000,
        });
        let waiters = waiters.into_iter().take(MOST_LISTED).map(|entry| Waiter {
            instance: entry.instance,
            weight: entry.weight,
            priority: entry.priority,
            key: entry.key,
            note: entry.note,
            since_ms: entry.stamp / 1000,
            waited_ms: now.saturating_sub(entry.stamp) / 1000,
        });
        LockStatus {
            name: resource.id.name.clone(),
            namespace: resource.id.namespace.clone(),
            max_locks,
            held: view.held + view.keyed_held,
            waiting,
            available,
            recovering,
            spec,
            owner: view.config.as_ref().and_then(|config| config.owner.clone()),
            holders: holders.collect(),
            waiters: waiters.collect(),
            next_expiry: view.fresh_for(terms.lease),
        }
    }

    pub fn of_tracker(self, resource: &Resource, threshold: Threshold, lease: Lease) -> TrackerStatus {
        let view = self.view;
        let mut instances = Vec::<TrackerInstance>::new();
        for entry in self.holders.into_iter().filter(|entry| entry.mode != Mode::Drain) {
            let count = u64::from(entry.weight);
            if let Some(known) = instances.iter_mut().find(|known| known.instance == entry.instance) {
                known.count += count;
            } else if instances.len() < MOST_LISTED {
                let since_ms = entry.token / 1000;
                instances.push(TrackerInstance { instance: entry.instance, count, note: entry.note, since_ms });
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
            recovering: view.held_back(lease).is_some(),
            spec: view.tracker_spec().cloned(),
            owner: view.config.as_ref().and_then(|config| config.owner.clone()),
            instances,
            next_expiry: view.fresh_for(lease),
        }
    }
}
