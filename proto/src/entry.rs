//! One holder or waiter.

use std::{sync::Arc, time::Duration};

use crate::{Cost, Key, Lease, MaxLocks, Name, Note, Obstacle, Weight};

/// Names an entry. Every operation names its entry, which is what makes a replay harmless.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum EntryId {
    /// Renewed by the client that made it. A serial is never used twice.
    Leased { client: u64, serial: u64 },
    /// Belongs to no client, and lasts until it is released or its time is up.
    Detached(Arc<str>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// A lock's permit: fits while the held weight stays within the limit.
    Permit = 0,
    /// One unit of a tracker's work: fits while the gate is open.
    Guard = 1,
    /// Like a guard, but it stands for all of an instance's work, so its weight may lag.
    Share = 2,
    /// Closes a tracker's gate while queued or held, and fits when the tracker is empty.
    Drain = 3,
}

/// What a handle asks for each time.
#[derive(Clone, Debug)]
pub struct Terms {
    pub instance: Name,
    pub key: Option<Key>,
    /// The limit to obey while the lock is not declared. With none, an undeclared lock refuses it.
    pub max_locks: Option<MaxLocks>,
    pub weight: Weight,
    pub priority: i32,
    pub lease: Lease,
    pub note: Option<Note>,
    pub costs: Vec<Cost>,
    /// Whether the client refuses a resource that is not declared.
    pub require_declared: bool,
}

impl Terms {
    pub fn new(instance: Name, lease: Lease) -> Self {
        let (key, max_locks, weight, note, costs) = Default::default();
        Self { instance, key, max_locks, weight, priority: 0, lease, note, costs, require_declared: false }
    }
}

/// What differs from one request to the next.
#[derive(Clone, Debug)]
pub struct Ask {
    pub mode: Mode,
    pub may_queue: bool,
    pub wants_place: bool,
    /// A held entry under which this one passes a closed gate.
    pub parent: Option<EntryId>,
}

impl Ask {
    pub fn new(mode: Mode, may_queue: bool) -> Self {
        Self { mode, may_queue, wants_place: false, parent: None }
    }
}

/// An entry as a backend lists it.
#[derive(Clone, Debug)]
pub struct Entry {
    pub id: EntryId,
    pub mode: Mode,
    /// Zero while it waits. Otherwise also the time of the grant, in Unix microseconds.
    pub token: u64,
    /// The time of arrival, likewise.
    pub stamp: u64,
    pub weight: u32,
    /// The limit that it brought, or zero.
    pub max_locks: u32,
    /// In a listing of an undeclared lock, the lowest that was brought since its line was last empty, or zero.
    pub lowest_limit: u32,
    pub priority: i32,
    /// The lease that it brought.
    pub lease: Duration,
    pub key: Option<Key>,
    pub instance: Name,
    pub note: Option<Note>,
    /// While it waits, those that it named. Once it holds, those that are still to be settled.
    pub costs: Vec<Cost>,
}

#[derive(Debug, Default)]
pub struct Page {
    /// Zero after the last page.
    pub cursor: u64,
    /// The backend's time, in Unix microseconds.
    pub now: u64,
    pub entries: Vec<Entry>,
    /// The keys that back off, or wait for a rate of their own.
    pub keys: Vec<(Option<Key>, Delay)>,
}

/// What a lock's total, rates and back-offs make a key wait for, as the rules decided it.
#[derive(Clone, Debug, Default)]
pub struct Delay {
    pub obstacle: Option<Obstacle>,
    /// Whether that is a rate of which over 5% goes unused, because its burst cannot hold a refund or a late wake-up.
    pub burst_is_too_small: bool,
    /// What is left of the back-off.
    pub back_off: Duration,
}

/// The holders and waiters under one key. All its waiters wait for whatever the first one does.
#[derive(Clone, Debug, Default)]
pub struct Line {
    /// The weight that counts against `limit`.
    pub held: u64,
    pub limit: u32,
    /// The first waiter's weight and lease.
    pub weight: u32,
    pub lease: Duration,
    /// The key's own back-off, and its own obstacle or else the whole lock's.
    pub delay: Delay,
}
