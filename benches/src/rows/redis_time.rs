//! What each kind of work costs Redis, which is what bounds a shard.

use std::time::Duration;

use anyhow::Result;
use penstock_benches::{Job, Keys};

use crate::{
    entrant::{DECLARED, Entrant, PENSTOCK, RSLOCK},
    rig::Rig,
    table::Row,
};

const LENGTH: Duration = Duration::from_millis(500);

/// A label, who is measured, and how the job differs from one task on a lock of limit 1.
type Case = (&'static str, &'static [Entrant], fn(Job) -> Job);

const ALONE: &[Entrant] = &[PENSTOCK];
const CASES: [Case; 7] = [
    ("one task", &[PENSTOCK, DECLARED, RSLOCK], |job| job),
    ("one task with a key", ALONE, |job| Job { keys: Keys::One("tenant".into()), ..job }),
    ("4 tasks, every grant handed over", ALONE, |job| Job { tasks: 4, ..job }),
    ("64 tasks, limit 8", ALONE, |job| Job { tasks: 64, limit: 8, ..job }),
    ("64 tasks, a lock each", &[PENSTOCK, DECLARED], |job| Job { tasks: 64, own_lock: true, ..job }),
    ("64 tasks, room for all", ALONE, |job| Job { tasks: 64, limit: 64, ..job }),
    ("64 tasks with a key", ALONE, |job| Job { tasks: 64, limit: 64, keys: Keys::One("tenant".into()), ..job }),
];

pub fn redis_time(rig: &Rig) -> Result<Vec<Row>> {
    let row = |(work, entrants, shape): &Case| {
        let figures = rig.compare(entrants, |entrant| rig.redis_time(entrant, shape(rig.job(LENGTH))))?;
        Ok(Row::new(format!("Redis's CPU time for an acquire and a release: {work}"), "µs", figures))
    };
    CASES.iter().map(row).collect()
}
