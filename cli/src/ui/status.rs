//! What one reading of a lock or tracker amounts to.

use std::collections::{HashMap, HashSet};

use penstock_core::{Client, Key, Kind, LockStatus, Name, Note, Obstacle, ResourceId, Result, TrackerStatus, Waiter};
use serde::Serialize;

use super::{
    clock::Millis,
    history::{Level, Span},
};
use crate::status::pace;

#[derive(Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    Lock(LockStatus),
    Tracker(TrackerStatus),
}

/// How much attention something needs, the most first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Tone {
    /// Work is stopped by more than a limit.
    Alarm,
    /// Work waits, or would have to.
    Warning,
    Busy,
    Idle,
}

impl Status {
    pub async fn read(client: &Client, id: &ResourceId) -> Result<Self> {
        let client = client.in_namespace(id.namespace.clone());
        Ok(match id.kind {
            Kind::Tracker => Self::Tracker(client.tracker(&id.name)?.status().await?),
            _ => Self::Lock(client.lock(&id.name)?.status().await?),
        })
    }

    /// Whether it is neither declared nor in use.
    pub fn is_vacant(&self) -> bool {
        let is_declared_or_paused = match self {
            Self::Lock(lock) => lock.spec.is_some() || !lock.key_back_offs.is_empty(),
            Self::Tracker(tracker) => tracker.spec.is_some(),
        };
        !is_declared_or_paused && self.verdict().0 == Tone::Idle
    }

    /// Whether it is a lock with a limit for each key, and no total.
    pub fn is_per_key(&self) -> bool {
        matches!(self, Self::Lock(lock) if pace::is_per_key(lock) && pace::total(lock).is_none())
    }

    /// With keys and no total, the limit is each key's, so what counts is the fullest key.
    pub fn level(&self) -> Level {
        match self {
            Self::Lock(lock) => {
                let (used, limit) = match lock.spec.as_ref().and_then(|spec| spec.max_total) {
                    Some(total) => (lock.held, total.get()),
                    None if self.is_per_key() => {
                        (lock.keys.iter().map(|key| key.held).max().unwrap_or(lock.held), lock.max_locks)
                    }
                    None => (lock.held, lock.max_locks),
                };
                Level { used, limit: (limit > 0).then_some(limit), waiting: lock.waiting }
            }
            Self::Tracker(tracker) => {
                Level { used: tracker.count, limit: Some(tracker.busy_threshold), waiting: tracker.waiting }
            }
        }
    }

    /// Its tone, and its state in a word or two.
    pub fn verdict(&self) -> (Tone, String) {
        let stopped = if self.level().waiting > 0 { Tone::Alarm } else { Tone::Warning };
        match self {
            Self::Lock(lock) => lock_state(lock, stopped),
            Self::Tracker(tracker) => tracker_state(tracker, stopped),
        }
    }

    pub fn longest_wait_ms(&self) -> Option<u64> {
        match self {
            Self::Lock(lock) => lock.longest_wait_ms,
            Self::Tracker(tracker) => tracker.waiters.iter().map(|waiter| waiter.waited_ms).max(),
        }
    }

    /// The instances, keys and notes of everyone listed.
    pub fn texts(&self) -> impl Iterator<Item = &str> {
        let (holders, waiters, drainers) = match self {
            Self::Lock(lock) => (&lock.holders, &lock.waiters, &[][..]),
            Self::Tracker(tracker) => (&tracker.guards, &tracker.waiters, &tracker.drainers[..]),
        };
        let holders = holders.iter().map(|each| (&each.instance, each.key.as_ref(), &each.note));
        let waiters = waiters.iter().map(|each| (&each.instance, each.key.as_ref(), &each.note));
        let drainers = drainers.iter().map(|each| (&each.instance, None, &each.note));
        holders.chain(waiters).chain(drainers).flat_map(|(instance, key, note)| {
            [Some(instance.as_str()), key.map(Key::as_str), note.as_ref().map(Note::as_str)].into_iter().flatten()
        })
    }

    /// The holds and waits of this reading, taken at `read_at`, that the next one no longer has.
    pub fn ended_before(&self, next: &Self, read_at: Millis) -> Vec<Span> {
        let (Self::Lock(lock), Self::Lock(next)) = (self, next) else { return Vec::new() };
        let span = |instance: &Name, key: &Option<Key>, note: &Option<Note>, token, age: u64| Span {
            instance: instance.clone(),
            key: key.clone(),
            note: note.clone(),
            token,
            from: read_at.saturating_sub_unsigned(age),
            until: read_at,
        };
        let holding: HashSet<_> = next.holders.iter().map(|holder| holder.token).collect();
        let released = lock.holders.iter().filter(|holder| !holding.contains(&holder.token));
        let mut spans: Vec<_> =
            released.map(|each| span(&each.instance, &each.key, &each.note, Some(each.token), each.held_ms)).collect();

        let mut waiting = HashMap::<_, usize>::new();
        for waiter in &next.waiters {
            *waiting.entry(likeness(waiter)).or_default() += 1;
        }
        for waiter in &lock.waiters {
            match waiting.get_mut(&likeness(waiter)) {
                Some(left @ 1..) => *left -= 1,
                _ => spans.push(span(&waiter.instance, &waiter.key, &waiter.note, None, waiter.waited_ms)),
            }
        }
        spans
    }
}

/// `stopped` is the tone of a pause.
fn lock_state(lock: &LockStatus, stopped: Tone) -> (Tone, String) {
    let (tone, state) = match lock.verdict.as_ref().map(|verdict| (&verdict.waiting_for, verdict)) {
        Some((Obstacle::Suspended | Obstacle::Recovering | Obstacle::BackOff, verdict)) => {
            return (stopped, pace::obstacle(verdict));
        }
        _ if !lock.disputed_limits.is_empty() => (Tone::Warning, "limits differ"),
        Some((_, verdict)) if lock.waiting > 0 => return (Tone::Warning, pace::obstacle(verdict)),
        _ if lock.max_locks == 0 => (if lock.held > 0 { Tone::Warning } else { Tone::Idle }, "no limit"),
        _ if lock.held + lock.waiting > 0 => (Tone::Busy, "in use"),
        Some((Obstacle::Rate(_), _)) => (Tone::Warning, "rate used up"),
        _ => (Tone::Idle, "free"),
    };
    (tone, state.to_owned())
}

fn tracker_state(tracker: &TrackerStatus, stopped: Tone) -> (Tone, String) {
    let first = tracker.waiters.first().and_then(|first| first.verdict.as_ref());
    let at_gate = first.or(tracker.gate_verdict.as_ref()).map(|verdict| &verdict.waiting_for);
    let (tone, state) = match (at_gate, tracker.verdict.as_ref().map(|verdict| &verdict.waiting_for)) {
        (Some(Obstacle::Suspended), _) => (stopped, "suspended"),
        // The drain's own verdict tells of a hold-back or a block.
        _ if !tracker.drainers.is_empty() => (stopped, "draining"),
        (Some(Obstacle::Recovering), _) | (_, Some(Obstacle::Recovering)) => (stopped, "recovering"),
        (_, Some(Obstacle::Blocked)) => (Tone::Warning, "blocked"),
        (_, Some(_)) => (Tone::Busy, "busy"),
        (_, None) => (if tracker.count > 0 { Tone::Busy } else { Tone::Idle }, "idle"),
    };
    (tone, state.to_owned())
}

/// A waiter has no id. Those that are alike in all this are drawn alike too.
fn likeness(waiter: &Waiter) -> (u64, &Name, &Option<Key>, &Option<Note>) {
    (waiter.since_ms, &waiter.instance, &waiter.key, &waiter.note)
}
