//! The tables that `status` prints and `status --watch` draws.

use penstock_core::{LockStatus, Name, Namespace, Obstacle, TrackerStatus};

use super::pace::{self, millis};
use crate::term::{Cell, Table, Tone};

const GAUGE: u64 = 10;

/// Who uses one lock or tracker.
pub struct Detail {
    pub title: String,
    pub table: Table,
    /// What the table leaves out.
    pub more: Option<String>,
}

/// Which columns to show.
#[derive(Clone, Copy)]
pub struct Columns {
    /// The live view has no room for every detail, so it gets more columns.
    pub live: bool,
    pub namespace: bool,
}

impl Columns {
    fn title(self, kind: &str, namespace: &Namespace, name: &Name) -> String {
        if self.namespace { format!("{kind} {namespace}/{name}") } else { format!("{kind} {name}") }
    }
}

/// One row for each lock.
pub fn locks(locks: &[LockStatus], Columns { live, namespace }: Columns) -> Table {
    let mut table =
        Table::new(&["NAMESPACE", "LOCK", "USE", "HELD", "WAITING", "LONGEST", "STATE", "LIMIT", "RATES", "HOLDERS"]);
    for lock in locks {
        let limit = u64::from(lock.max_locks);
        let keyed = pace::is_per_key(lock);
        let (state, tone) = state(lock, keyed);
        let (held, used) = match pace::total(lock) {
            Some(total) => (format!("{}/{total} ({limit} per key)", lock.held), gauge(lock.held, total)),
            None if limit == 0 => (format!("{} (no limit)", lock.held), gauge(0, limit)),
            None if keyed => (format!("{} ({limit} per key, no total)", lock.held), gauge(busiest(lock), limit)),
            None => (format!("{}/{limit}", lock.held), gauge(lock.held, limit)),
        };
        let holders = lock.holders.iter().map(|holder| holder.instance.to_string());
        table.row([
            Cell::maybe(namespace.then_some(&lock.namespace)),
            Cell::new(&lock.name).tone(Tone::Strong),
            Cell::maybe(live.then_some(used)).tone(tone).whole(),
            Cell::new(held).whole(),
            Cell::new(lock.waiting).whole(),
            Cell::new(lock.longest_wait_ms.map_or_else(|| "-".to_owned(), millis)).whole(),
            Cell::new(state).tone(tone).whole(),
            origin(lock, live),
            Cell::new(pace::rates(lock)),
            Cell::maybe(live.then(|| summarise(holders))),
        ]);
    }
    table
}

/// With waiters, it is why the first of them waits.
fn state(lock: &LockStatus, keyed: bool) -> (String, Tone) {
    if let Some(left) = lock.held_back_ms {
        return (recovering(left), Tone::Bad);
    }
    let (state, tone) = match (&lock.waiting_for, lock.back_off_ms) {
        _ if lock.spec.as_ref().is_some_and(|spec| spec.suspend) => ("suspended", Tone::Bad),
        (_, Some(left)) => return (format!("back-off {}", millis(left)), Tone::Busy),
        (Some(Obstacle::Rate(rate)), _) if lock.burst_too_small => return (format!("burst of {rate}"), Tone::Busy),
        (Some(why @ (Obstacle::Rate(_) | Obstacle::BackOff)), _) => return (why.to_string(), Tone::Busy),
        _ if pace::total_binds(lock) => ("total full", Tone::Busy),
        _ if lock.max_locks == 0 => ("no limit", Tone::Busy),
        _ if lock.waiting > 0 || !keyed && lock.held >= lock.max_locks.into() => ("full", Tone::Busy),
        _ if lock.held > 0 => ("in use", Tone::Good),
        _ => pace::why_not_free(lock).map_or(("free", Tone::Good), |why| (why, Tone::Busy)),
    };
    (state.to_owned(), tone)
}

fn recovering(left_ms: u64) -> String {
    format!("recovering {}", pace::whole_seconds(left_ms))
}

pub fn trackers(trackers: &[TrackerStatus], Columns { live, namespace }: Columns) -> Table {
    let mut table = Table::new(&["NAMESPACE", "TRACKER", "COUNT", "BUSY AT", "STATE", "GATE", "INSTANCES"]);
    for tracker in trackers {
        let (state, tone) = match tracker.held_back_ms {
            Some(left) => (recovering(left), Tone::Bad),
            None if tracker.blocked => ("blocked".to_owned(), Tone::Bad),
            None if tracker.idle => ("idle".to_owned(), Tone::Good),
            None => ("busy".to_owned(), Tone::Busy),
        };
        let gate = match (tracker.gate_closed, tracker.waiting) {
            (false, _) => Cell::new("open"),
            (true, 0) => Cell::new("closed").tone(Tone::Busy),
            (true, waiting) => Cell::new(format!("closed, {waiting} waiting")).tone(Tone::Busy),
        };
        let instances = tracker.instances.iter().map(|each| each.instance.to_string());
        table.row([
            Cell::maybe(namespace.then_some(&tracker.namespace)),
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
pub fn lock_detail(lock: &LockStatus, rows: usize, columns: Columns) -> Detail {
    let mut table = Table::new(&["ROLE", "INSTANCE", "FOR", "KEY", "LIMIT", "WEIGHT", "PRIORITY", "TOKEN", "NOTE"]);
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
            Cell::maybe(holder.max_locks),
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
            Cell::maybe(waiter.max_locks),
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
    let why = pace::hindrance(lock).map(|why| format!(" {why}")).unwrap_or_default();
    Detail { title: columns.title("Lock", &lock.namespace, &lock.name) + &why, table, more }
}

/// At most `rows` of its drainers, guards and waiters together, in that order.
pub fn tracker_detail(tracker: &TrackerStatus, rows: usize, columns: Columns) -> Detail {
    let mut table = Table::new(&["ROLE", "INSTANCE", "COUNT", "FOR", "TOKEN", "NOTE"]);
    let drainers = tracker.drainers.iter().map(|each| {
        let role = if each.holds { "drainer" } else { "drainer, waiting" };
        (role, &each.instance, None, each.age_ms, Some(each.token), &each.note)
    });
    let guards = tracker.guards.iter();
    let guards =
        guards.map(|each| ("guard", &each.instance, Some(each.weight), each.held_ms, Some(each.token), &each.note));
    let waiters = tracker.waiters.iter().map(|each| ("waiter", &each.instance, None, each.waited_ms, None, &each.note));
    let mut all = drainers.chain(guards).chain(waiters);
    for (role, instance, count, age, token, note) in all.by_ref().take(rows) {
        table.row([
            Cell::maybe(tracker.gate_closed.then_some(role)).whole(),
            Cell::new(instance),
            Cell::maybe(count).whole(),
            Cell::new(millis(age)).whole(),
            Cell::maybe(token).whole(),
            Cell::maybe(note.as_ref()),
        ]);
    }
    let more = Some(all.count()).filter(|more| *more > 0).map(|more| format!("and at least {more} more"));
    Detail { title: columns.title("Tracker", &tracker.namespace, &tracker.name), table, more }
}

/// Where the limit comes from. The live view has room for that only when something is wrong with it.
fn origin(lock: &LockStatus, live: bool) -> Cell {
    match lock {
        _ if !lock.disputed_limits.is_empty() => {
            let limits: Vec<_> = lock.disputed_limits.iter().map(u32::to_string).collect();
            Cell::new(format!("callers disagree: {}", limits.join(", "))).tone(Tone::Busy)
        }
        _ if live => Cell::default(),
        _ if lock.owner.is_some() => Cell::new("from Kubernetes"),
        _ if lock.spec.is_some() => Cell::new("declared"),
        _ if lock.max_locks == 0 => Cell::new("not declared"),
        _ => Cell::new("from callers"),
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
