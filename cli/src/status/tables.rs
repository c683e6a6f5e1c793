//! The tables that `status` prints and `status --watch` draws.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use penstock_core::{LockStatus, TrackerStatus};

use crate::term::{self, Cell, Table, Tone};

const GAUGE: u64 = 10;

/// Who uses one lock or tracker.
pub struct Detail {
    pub title: String,
    pub table: Table,
    /// What the table leaves out.
    pub more: Option<String>,
}

pub fn millis(millis: u64) -> String {
    term::duration(Duration::from_millis(millis))
}

/// One row for each lock. The live view has no room for every detail, so it gets more columns.
pub fn locks(locks: &[LockStatus], live: bool) -> Table {
    let mut table = Table::new(&["LOCK", "USE", "HELD", "WAITING", "LONGEST", "STATE", "LIMIT", "HOLDERS"]);
    for lock in locks {
        let limit = u64::from(lock.max_locks);
        let keyed = lock.holders.iter().any(|holder| holder.key.is_some());
        let (state, tone) = match lock {
            _ if lock.recovering => ("recovering", Tone::Bad),
            _ if lock.spec.as_ref().is_some_and(|spec| spec.suspend) => ("suspended", Tone::Bad),
            _ if lock.held == 0 => ("free", Tone::Good),
            _ if lock.waiting > 0 || !keyed && lock.held >= limit => ("full", Tone::Busy),
            _ => ("in use", Tone::Good),
        };
        let held = match keyed {
            true => format!("{} ({limit} per key)", lock.held),
            false => format!("{}/{limit}", lock.held),
        };
        let longest = lock.waiters.iter().map(|waiter| waiter.waited_ms).max();
        let holders = lock.holders.iter().map(|holder| holder.instance.to_string());
        table.row([
            Cell::new(&lock.name).tone(Tone::Strong),
            Cell::maybe(live.then(|| gauge(busiest(lock), limit))).tone(tone).whole(),
            Cell::new(held).whole(),
            Cell::new(lock.waiting).whole(),
            Cell::new(longest.map_or_else(|| "-".to_owned(), millis)).whole(),
            Cell::new(state).tone(tone).whole(),
            Cell::maybe((!live).then(|| origin(lock.spec.is_some(), lock.owner.is_some()))),
            Cell::maybe(live.then(|| summarise(holders))),
        ]);
    }
    table
}

pub fn trackers(trackers: &[TrackerStatus], live: bool) -> Table {
    let mut table = Table::new(&["TRACKER", "COUNT", "BUSY AT", "STATE", "GATE", "INSTANCES"]);
    for tracker in trackers {
        let (state, tone) = match tracker {
            _ if tracker.recovering => ("recovering", Tone::Bad),
            _ if tracker.blocked => ("blocked", Tone::Bad),
            _ if tracker.idle => ("idle", Tone::Good),
            _ => ("busy", Tone::Busy),
        };
        let gate = match (tracker.gate_closed, tracker.waiting) {
            (false, _) => Cell::new("open"),
            (true, 0) => Cell::new("closed").tone(Tone::Busy),
            (true, waiting) => Cell::new(format!("closed, {waiting} waiting")).tone(Tone::Busy),
        };
        let instances = tracker.instances.iter().map(|each| each.instance.to_string());
        table.row([
            Cell::new(&tracker.name).tone(Tone::Strong),
            Cell::new(tracker.count).whole(),
            Cell::new(tracker.busy_threshold).whole(),
            Cell::new(state).tone(tone).whole(),
            gate.whole(),
            Cell::maybe(live.then(|| summarise(instances))),
        ]);
    }
    table
}

/// At most `rows` holders and `rows` waiters.
pub fn lock_detail(lock: &LockStatus, rows: usize) -> Detail {
    let mut table = Table::new(&["ROLE", "INSTANCE", "FOR", "KEY", "WEIGHT", "PRIORITY", "TOKEN", "NOTE"]);
    let (holders, waiters) = (lock.holders.iter().take(rows), lock.waiters.iter().take(rows));
    let mut weights = (holders.clone().map(|holder| holder.weight)).chain(waiters.clone().map(|waiter| waiter.weight));
    let weighted = weights.any(|weight| weight != 1);
    let ranked = waiters.clone().any(|waiter| waiter.priority != 0);
    let mut shown_weight = 0;
    for holder in holders {
        shown_weight += u64::from(holder.weight);
        table.row([
            Cell::new("holder").tone(Tone::Good),
            Cell::new(&holder.instance),
            Cell::new(millis(holder.held_ms)).whole(),
            Cell::maybe(holder.key.as_ref()),
            Cell::maybe(weighted.then_some(holder.weight)),
            Cell::default(),
            Cell::new(holder.token).whole(),
            Cell::maybe(holder.note.as_ref()),
        ]);
    }
    let more_waiters = lock.waiting.saturating_sub(waiters.len() as u64);
    for waiter in waiters {
        table.row([
            Cell::new("waiter").tone(Tone::Busy),
            Cell::new(&waiter.instance),
            Cell::new(millis(waiter.waited_ms)).whole(),
            Cell::maybe(waiter.key.as_ref()),
            Cell::maybe(weighted.then_some(waiter.weight)),
            Cell::maybe(ranked.then_some(waiter.priority)),
            Cell::default(),
            Cell::maybe(waiter.note.as_ref()),
        ]);
    }
    let more = match (lock.held.saturating_sub(shown_weight), more_waiters) {
        (0, 0) => None,
        (0, waiting) => Some(format!("and {waiting} more waiting")),
        (held, 0) => Some(format!("and {held} more held")),
        (held, waiting) => Some(format!("and {held} more held, {waiting} more waiting")),
    };
    Detail { title: format!("Lock {}", lock.name), table, more }
}

pub fn tracker_detail(tracker: &TrackerStatus, rows: usize) -> Detail {
    let mut table = Table::new(&["INSTANCE", "COUNT", "FOR", "NOTE"]);
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    for each in tracker.instances.iter().take(rows) {
        let busy = now.saturating_sub(Duration::from_millis(each.since_ms));
        table.row([
            Cell::new(&each.instance),
            Cell::new(each.count).whole(),
            Cell::new(term::duration(busy)).whole(),
            Cell::maybe(each.note.as_ref()),
        ]);
    }
    let more = tracker.instances.len().saturating_sub(rows) as u64;
    Detail {
        title: format!("Tracker {}", tracker.name),
        table,
        more: (more > 0).then(|| format!("and {}", term::count(more, "more instance"))),
    }
}

fn origin(declared: bool, owned: bool) -> &'static str {
    match (declared, owned) {
        (_, true) => "from Kubernetes",
        (true, false) => "declared",
        (false, false) => "from callers",
    }
}

/// The weight held under the most used key, since each key has the limit to itself.
fn busiest(lock: &LockStatus) -> u64 {
    let under = |key| {
        let same = lock.holders.iter().filter(|holder| holder.key.as_ref() == key);
        same.map(|holder| u64::from(holder.weight)).sum()
    };
    let keys = lock.holders.iter().filter_map(|holder| holder.key.as_ref());
    let busiest_key: Option<u64> = keys.map(Some).map(under).max();
    busiest_key.map_or(lock.held, |weight| weight.max(under(None)))
}

fn gauge(held: u64, limit: u64) -> String {
    let filled = match held {
        0 => 0,
        _ if held >= limit => GAUGE,
        _ => (held * GAUGE / limit).max(1),
    };
    "█".repeat(filled as usize) + &"░".repeat((GAUGE - filled) as usize)
}

/// `web-1 ×3, web-2`.
fn summarise(names: impl Iterator<Item = String>) -> String {
    let mut names: Vec<_> = names.collect();
    names.sort();
    let counted = names.chunk_by(|a, b| a == b).map(|same| match same.len() {
        1 => same[0].clone(),
        times => format!("{} ×{times}", same[0]),
    });
    counted.collect::<Vec<_>>().join(", ")
}
