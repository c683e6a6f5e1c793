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
        let is_declared = match self {
            Self::Lock(lock) => lock.spec.is_some(),
            Self::Tracker(tracker) => tracker.spec.is_some(),
        };
        !is_declared && self.verdict().0 == Tone::Idle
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
        let (tone, state) = match self {
            Self::Lock(lock) => match &lock.waiting_for {
                _ if lock.spec.as_ref().is_some_and(|spec| spec.suspend) => (stopped, "suspended"),
                _ if lock.recovering => (stopped, "recovering"),
                _ if lock.back_off_ms.is_some() => (stopped, "back-off"),
                _ if !lock.disputed_limits.is_empty() => (Tone::Warning, "limits differ"),
                Some(Obstacle::BackOff) => (stopped, "back-off"),
                Some(Obstacle::Rate(rate)) if lock.burst_too_small => {
                    return (Tone::Warning, format!("burst of {rate}"));
                }
                Some(obstacle) => return (Tone::Warning, obstacle.to_string()),
                None if lock.max_locks == 0 => (if lock.held > 0 { Tone::Warning } else { Tone::Idle }, "no limit"),
                None if lock.held > 0 => (Tone::Busy, "in use"),
                None => pace::why_not_free(lock).map_or((Tone::Idle, "free"), |why| (Tone::Warning, why)),
            },
            Self::Tracker(tracker) => match &tracker.spec {
                Some(spec) if spec.suspend => (stopped, "suspended"),
                _ if tracker.gate_closed => (stopped, "draining"),
                _ if tracker.recovering => (stopped, "recovering"),
                _ if tracker.blocked => (Tone::Warning, "blocked"),
                _ if !tracker.idle => (Tone::Busy, "busy"),
                _ if tracker.count > 0 => (Tone::Busy, "idle"),
                _ => (Tone::Idle, "idle"),
            },
        };
        (tone, state.to_owned())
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

/// A waiter has no id. Those that are alike in all this are drawn alike too.
fn likeness(waiter: &Waiter) -> (u64, &Name, &Option<Key>, &Option<Note>) {
    (waiter.since_ms, &waiter.instance, &waiter.key, &waiter.note)
}
