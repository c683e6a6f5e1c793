//! Work that never has to wait.

use std::time::Duration;

use anyhow::Result;
use penstock_benches::{Job, Keys, Subject};

use crate::{
    entrant::{BOTH, DECLARED, Entrant, FAIR_LOCK, PENSTOCK, POOLED_REDSYNC, REDSYNC, RSLOCK, SEMAPHORE},
    programs::Program,
    rig::Rig,
    table::{
        Bound::{AtLeast, AtMost},
        Row,
    },
};

const LENGTH: Duration = Duration::from_secs(1);
const TASKS: u32 = 64;

pub fn one_task(rig: &Rig) -> Result<Vec<Row>> {
    let ping = Entrant::new("one PING", Program::Worker, Subject::Ping);
    let entrants = [PENSTOCK, DECLARED, RSLOCK, REDSYNC, SEMAPHORE, FAIR_LOCK, ping];
    let figures = rig.compare(&entrants, |entrant| Ok(1e6 / rig.rate(entrant, rig.job(LENGTH))?))?;
    Ok(vec![Row::new("One task acquires and releases", "µs", figures).target_for(&BOTH, AtMost(1.0), RSLOCK.label)])
}

pub fn many_tasks(rig: &Rig) -> Result<Vec<Row>> {
    let measure = |entrants: &[Entrant], shape: fn(Job) -> Job| {
        rig.compare(entrants, |entrant| rig.rate(entrant, shape(Job { tasks: TASKS, ..rig.job(LENGTH) })))
    };
    let apart = RSLOCK.tuned("rslock, a lock each", |job| Job { own_lock: true, ..job });
    let no_key = PENSTOCK.tuned("Penstock with no key", |job| Job { keys: Keys::None, ..job });

    let everyone = [PENSTOCK, DECLARED, RSLOCK, REDSYNC, POOLED_REDSYNC, SEMAPHORE, FAIR_LOCK];
    let each = measure(&everyone, |job| Job { own_lock: true, ..job })?;
    let shared = measure(&[PENSTOCK, DECLARED, apart, SEMAPHORE], |job| Job { limit: TASKS, ..job })?;
    let keyed = measure(&[PENSTOCK, no_key], |job| Job { limit: TASKS, keys: Keys::One("tenant".into()), ..job })?;
    Ok(vec![
        Row::new("64 tasks, a lock each", "cycles/s", each).target_for(&BOTH, AtLeast(1.3), RSLOCK.label),
        Row::new("64 tasks, one lock with room for all", "cycles/s", shared).target_for(
            &BOTH,
            AtLeast(2.0),
            apart.label,
        ),
        Row::new("64 tasks with a key, room for all", "cycles/s", keyed).target(AtLeast(0.7), no_key.label),
    ])
}

pub fn tracker(rig: &Rig) -> Result<Vec<Row>> {
    let counter = Entrant::new("INCR and DECR", Program::Worker, Subject::Counter);
    let entrants = [PENSTOCK.running(Subject::Tracker), counter];
    let figures = rig.compare(&entrants, |entrant| rig.rate(entrant, Job { tasks: TASKS, ..rig.job(LENGTH) }))?;
    let row = Row::new("64 tasks increment and decrement, overlapping", "cycles/s", figures);
    Ok(vec![row.target(AtLeast(100.0), counter.label)])
}
