//! Reads all of a lock's or tracker's entries, and makes a status of them.

use std::{
    cmp::Reverse,
    collections::{BTreeSet, HashMap},
    time::Duration,
};

use super::types::{
    Drainer, Holder, KeyBackOff, KeyUse, LockStatus, MAX_LISTED, TrackerInstance, TrackerStatus, Waiter,
};
use crate::{
    Key, MaxLocks, Obstacle, Result, Threshold, Token, Verdict,
    proto::{Delay, Entry, EntryId, Line, Mode, Op, Outcome, Terms, View, verdict::millis},
    session::{Resource, SharedSession},
};

/// How many pages of about a thousand entries are read.
const MAX_PAGES: usize = 1000;

/// One key's entries.
#[derive(Default)]
struct Tally<'a> {
    held: u64,
    waiting: u64,
    first: Option<&'a Entry>,
}

pub(crate) struct Snapshot {
    view: View,
    now: u64,
    /// Oldest grant first.
    pub holders: Vec<Entry>,
    /// Next to be served first.
    waiters: Vec<Entry>,
    delays: HashMap<Option<Key>, Delay>,
}

impl Snapshot {
    pub async fn take(session: &SharedSession, resource: &Resource) -> Result<Self> {
        let mut snapshot = Self::read(session, resource).await?;
        if snapshot.view.is_behind() {
            session.read_swept(resource).await?;
            snapshot = Self::read(session, resource).await?;
        }
        Ok(snapshot)
    }

    async fn read(session: &SharedSession, resource: &Resource) -> Result<Self> {
        let (mut view, mut now, mut cursor) = (View::default(), 0, 0);
        let (mut entries, mut delays) = (HashMap::new(), HashMap::new());
        for _ in 0..MAX_PAGES {
            let epoch = view.epoch;
            let outcome;
            (outcome, view) = session.call(resource, Op::Inspect { cursor }).await?;
            let Outcome::Page(page) = outcome else { break };
            // A cursor means nothing to another server.
            if cursor != 0 && view.epoch != epoch {
                (entries, delays, cursor) = Default::default();
                continue;
            }
            (now, cursor) = (page.now, page.cursor);
            entries.extend(page.entries.into_iter().map(|entry| (entry.id.clone(), entry)));
            delays.extend(page.keys);
            if cursor == 0 {
                break;
            }
        }
        let (mut waiters, mut holders): (Vec<_>, Vec<_>) = entries.into_values().partition(|entry| entry.token == 0);
        holders.sort_by_key(|entry| entry.token);
        waiters.sort_by_key(|entry| (Reverse(entry.priority), entry.stamp));
        Ok(Self { view, now, holders, waiters, delays })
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

    fn tallies(&self) -> HashMap<Option<&Key>, Tally<'_>> {
        let mut tallies = HashMap::<_, Tally<'_>>::new();
        for holder in &self.holders {
            tallies.entry(holder.key.as_ref()).or_default().held += u64::from(holder.weight);
        }
        for waiter in &self.waiters {
            let tally = tallies.entry(waiter.key.as_ref()).or_default();
            tally.waiting += 1;
            tally.first.get_or_insert(waiter);
        }
        tallies
    }

    /// Why `waiter` waits, in the line that `tally` counts.
    fn verdict(&self, waiter: &Entry, tally: &Tally<'_>) -> Option<Verdict> {
        let (view, first) = (&self.view, tally.first.unwrap_or(waiter));
        let whole = view.pacing.as_ref().map(|pacing| Delay { back_off: Duration::ZERO, ..pacing.delay.clone() });
        let line = Line {
            held: if view.refuses_keys() { view.held + view.keyed_held } else { tally.held },
            limit: view.lock_spec().map_or(first.lowest_limit, |spec| spec.max_locks.get()),
            weight: first.weight,
            lease: first.lease,
            delay: self.delays.get(&waiter.key).cloned().or(whole).unwrap_or_default(),
        };
        Verdict::of(view, &line, waiter.mode, waiter.key.as_ref(), waiter.lease)
    }

    pub fn of_lock(&self, resource: &Resource, terms: &Terms) -> LockStatus {
        let (Self { view, now, holders, waiters, .. }, lease) = (self, terms.lease.get());
        let spec = view.lock_spec().cloned();
        let latest =
            holders.iter().chain(waiters).filter(|entry| entry.lowest_limit > 0).max_by_key(|entry| entry.stamp);
        let max_locks = spec.as_ref().map(|spec| spec.max_locks.get()).or(latest.map(|entry| entry.lowest_limit));
        let max_locks = max_locks.or(terms.max_locks.map(MaxLocks::get)).unwrap_or(0);
        let (waiting, tallies) = (view.waiting + view.keyed_waiting, self.tallies());
        // Those behind a waiter with a long lease are held back with it.
        let held_back = view.held_back(waiters.first().map_or(lease, |first| first.lease.max(lease)));
        let mut keys: Vec<_> =
            tallies.iter().map(|(key, tally)| (Reverse((tally.held, tally.waiting)), *key)).collect();
        keys.sort_unstable();

        let why = |waiter: &Entry| self.verdict(waiter, tallies.get(&waiter.key.as_ref())?);
        let verdict = if waiting == 0 {
            let (held, key) = keys.first().map_or((0, None), |(Reverse((held, _)), key)| (*held, *key));
            Verdict::of_next_request(view, (key, held), max_locks, lease)
        } else {
            let is_first =
                |waiter: &&Entry| tallies[&waiter.key.as_ref()].first.is_some_and(|first| first.id == waiter.id);
            let firsts = waiters.iter().filter(is_first).take(MAX_LISTED).filter_map(why);
            firsts.min_by_key(|verdict| (verdict.waiting_for == Obstacle::Full, verdict.blocked_key.is_some()))
        };

        let has_keys = keys.iter().any(|(_, key)| key.is_some());
        let keys = keys.into_iter().take(if has_keys { MAX_LISTED } else { 0 });
        let keys = keys.map(|(Reverse((held, waiting)), key)| KeyUse { key: key.cloned(), held, waiting }).collect();
        let back_offs = self.delays.iter().filter(|(_, delay)| !delay.back_off.is_zero());
        let mut key_back_offs: Vec<_> = back_offs
            .filter_map(|(key, delay)| Some(KeyBackOff { key: key.clone()?, left_ms: millis(delay.back_off) }))
            .collect();
        key_back_offs.sort_by_key(|back_off| (Reverse(back_off.left_ms), back_off.key.clone()));
        key_back_offs.truncate(MAX_LISTED);
        let back_off = view.pacing.as_ref().map(|pacing| pacing.delay.back_off).filter(|left| !left.is_zero());
        let disputed_limits = if spec.is_none() { disputed_limits(holders.iter().chain(waiters)) } else { Vec::new() };
        let longest_wait_ms = waiters.iter().map(|entry| now.saturating_sub(entry.stamp) / 1000).max();
        let is_disputed = !disputed_limits.is_empty();
        let holders = holders.iter().take(MAX_LISTED).map(|entry| Holder::of(entry, *now, is_disputed));
        let waiters = waiters.iter().take(MAX_LISTED).map(|entry| Waiter::of(entry, *now, is_disputed, why(entry)));
        LockStatus {
            name: resource.id.name.clone(),
            namespace: resource.id.namespace.clone(),
            max_locks,
            disputed_limits,
            held: view.held + view.keyed_held,
            waiting,
            available: max_locks > 0 && waiting == 0 && verdict.is_none(),
            recovering: held_back.is_some(),
            held_back_ms: held_back.map(millis),
            found_empty: held_back.is_some() && view.found_empty,
            burst_too_small: verdict.as_ref().is_some_and(|verdict| verdict.burst_too_small),
            waiting_for: verdict.as_ref().filter(|_| waiting > 0).map(|verdict| verdict.waiting_for.clone()),
            verdict,
            key_back_offs,
            back_off_ms: back_off.map(millis),
            spec,
            owner: view.config.as_ref().and_then(|config| config.owner.clone()),
            holders: holders.collect(),
            waiters: waiters.collect(),
            keys,
            longest_wait_ms,
            next_expiry: view.fresh_for(lease),
        }
    }

    pub fn of_tracker(&self, resource: &Resource, threshold: Threshold, lease: Duration) -> TrackerStatus {
        let (Self { view, holders, waiters, .. }, now) = (self, self.now);
        let is_work = |entry: &&Entry| entry.mode != Mode::Drain;
        let why = |entry: &Entry| {
            let first = waiters.iter().find(|first| is_work(first) == is_work(&entry));
            self.verdict(entry, &Tally { first, ..Tally::default() }).filter(|_| entry.token == 0)
        };
        let drains = holders.iter().chain(waiters).filter(|entry| !is_work(entry));
        let held_back = view.held_back(lease);
        let lease_at_gate = waiters.iter().find(is_work).map_or(lease, |first| first.lease.max(lease));
        let mut instances = Vec::<TrackerInstance>::new();
        for entry in holders.iter().filter(is_work) {
            let count = u64::from(entry.weight);
            if let Some(known) = instances.iter_mut().find(|known| known.instance == entry.instance) {
                known.count += count;
            } else if instances.len() < MAX_LISTED {
                let (instance, note) = (entry.instance.clone(), entry.note.clone());
                instances.push(TrackerInstance { instance, count, note, since_ms: entry.token / 1000 });
            }
        }
        TrackerStatus {
            name: resource.id.name.clone(),
            namespace: resource.id.namespace.clone(),
            count: view.held,
            idle: view.is_idle(threshold, lease),
            verdict: Verdict::of_busy(view, threshold, lease),
            gate_verdict: Verdict::of(view, &Line::default(), Mode::Guard, None, lease_at_gate),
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
                .take(MAX_LISTED)
                .map(|entry| Holder::of(entry, now, false))
                .collect(),
            drainers: drains.take(MAX_LISTED).map(|entry| Drainer::of(entry, now, why(entry))).collect(),
            waiters: waiters
                .iter()
                .filter(is_work)
                .take(MAX_LISTED)
                .map(|entry| Waiter::of(entry, now, false, why(entry)))
                .collect(),
            next_expiry: view.fresh_for(lease),
        }
    }
}

/// The limits that are brought under each key where they are not all the same.
fn disputed_limits<'a>(entries: impl Iterator<Item = &'a Entry>) -> Vec<u32> {
    let mut by_key = HashMap::<_, BTreeSet<u32>>::new();
    for entry in entries.filter(|entry| entry.max_locks > 0) {
        by_key.entry(&entry.key).or_default().insert(entry.max_locks);
    }
    let limits: BTreeSet<_> = by_key.into_values().filter(|limits| limits.len() > 1).flatten().collect();
    limits.into_iter().take(MAX_LISTED).collect()
}
