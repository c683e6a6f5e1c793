//! The tables that `status` prints and `status --watch` draws.

use penstock_core::{LockStatus, Name, Namespace, Obstacle, TrackerStatus, Verdict};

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

/// Why the first waiter waits, or else why a request would.
fn state(lock: &LockStatus, keyed: bool) -> (String, Tone) {
    let (state, tone) = match &lock.verdict {
        // Other keys have room.
        Some(Verdict { waiting_for: Obstacle::Full, .. }) if keyed && lock.waiting == 0 => ("in use", Tone::Good),
        Some(Verdict { waiting_for: Obstacle::Rate(_), .. }) if lock.waiting == 0 => ("rate used up", Tone::Busy),
        Some(verdict) => return (pace::cause(verdict), tone(verdict)),
        None if lock.max_locks == 0 => ("no limit", Tone::Busy),
        None if lock.held + lock.waiting > 0 => ("in use", Tone::Good),
        None => ("free", Tone::Good),
    };
    (state.to_owned(), tone)
}

fn tone(verdict: &Verdict) -> Tone {
    match verdict.waiting_for {
        Obstacle::Recovering | Obstacle::Suspended | Obstacle::Blocked => Tone::Bad,
        _ => Tone::Busy,
    }
}

fn cause(verdict: Option<&Verdict>) -> Cell {
    verdict.map(|verdict| Cell::new(pace::cause(verdict)).tone(tone(verdict))).unwrap_or_default()
}

pub fn trackers(trackers: &[TrackerStatus], Columns { live, namespace }: Columns) -> Table {
    let mut table = Table::new(&["NAMESPACE", "TRACKER", "COUNT", "BUSY AT", "STATE", "GATE", "INSTANCES"]);
    for tracker in trackers {
        let state = match &tracker.verdict {
            None => Cell::new("idle").tone(Tone::Good),
            Some(Verdict { waiting_for: Obstacle::Work, .. }) => Cell::new("busy").tone(Tone::Busy),
            verdict => cause(verdict.as_ref()),
        };
        let (gate, tone) = match &tracker.gate_verdict {
            None => ("open", Tone::Plain),
            Some(Verdict { waiting_for: Obstacle::Recovering, .. }) => ("held back", Tone::Bad),
            Some(_) => ("closed", Tone::Busy),
        };
        let gate = match tracker.waiting {
            0 => Cell::new(gate),
            waiting => Cell::new(format!("{gate}, {waiting} waiting")),
        };
        let instances = tracker.instances.iter().map(|each| each.instance.to_string());
        table.row([
            Cell::maybe(namespace.then_some(&tracker.namespace)),
            Cell::new(&tracker.name).tone(Tone::Strong),
            Cell::new(tracker.count).whole(),
            Cell::new(tracker.busy_threshold).whole(),
            state.whole(),
            gate.tone(tone).whole(),
            Cell::maybe(live.then(|| summarise(instances))),
        ]);
    }
    table
}

/// At most `rows` each of its holders, its waiters and its keys' back-offs.
pub fn lock_detail(lock: &LockStatus, rows: usize, columns: Columns) -> Detail {
    let mut table =
        Table::new(&["ROLE", "INSTANCE", "FOR", "KEY", "LIMIT", "WEIGHT", "PRIORITY", "TOKEN", "CAUSE", "NOTE"]);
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
            Cell::default(),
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
            cause(waiter.verdict.as_ref()),
            Cell::maybe(waiter.note.as_ref()),
        ]);
    }
    for back_off in lock.key_back_offs.iter().take(rows) {
        table.row([
            Cell::new("back-off").tone(Tone::Busy),
            Cell::default(),
            Cell::new(format!("{} more", millis(back_off.left_ms))).whole(),
            Cell::new(&back_off.key),
        ]);
    }
    let left_out = [
        (lock.held.saturating_sub(shown_weight), "held"),
        (more_waiters, "waiting"),
        (lock.key_back_offs.len().saturating_sub(rows) as u64, "backing off"),
    ];
    let left_out = left_out.iter().filter(|(count, _)| *count > 0).map(|(count, what)| format!("{count} more {what}"));
    let more = left_out.reduce(|all, next| format!("{all}, {next}")).map(|all| format!("and {all}"));
    let why = pace::burst_advice(lock).map(|why| format!(" {why}")).unwrap_or_default();
    Detail { title: columns.title("Lock", &lock.namespace, &lock.name) + &why, table, more }
}

/// At most `rows` of its drainers, guards and waiters together, in that order.
pub fn tracker_detail(tracker: &TrackerStatus, rows: usize, columns: Columns) -> Detail {
    let mut table = Table::new(&["ROLE", "INSTANCE", "COUNT", "FOR", "TOKEN", "CAUSE", "NOTE"]);
    let drainers = tracker.drainers.iter().map(|each| {
        let role = if each.holds { "drainer" } else { "drainer, waiting" };
        (role, &each.instance, None, each.age_ms, Some(each.token), each.verdict.as_ref(), &each.note)
    });
    let guards = tracker.guards.iter();
    let guards = guards
        .map(|each| ("guard", &each.instance, Some(each.weight), each.held_ms, Some(each.token), None, &each.note));
    let waiters = tracker
        .waiters
        .iter()
        .map(|each| ("waiter", &each.instance, None, each.waited_ms, None, each.verdict.as_ref(), &each.note));
    let has_roles = tracker.gate_closed || tracker.waiting > 0;
    let mut all = drainers.chain(guards).chain(waiters);
    for (role, instance, count, age, token, verdict, note) in all.by_ref().take(rows) {
        table.row([
            Cell::maybe(has_roles.then_some(role)).whole(),
            Cell::new(instance),
            Cell::maybe(count).whole(),
            Cell::new(millis(age)).whole(),
            Cell::maybe(token).whole(),
            cause(verdict),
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
