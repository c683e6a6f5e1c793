//! Work that never has to wait.

use std::time::Duration;

use anyhow::Result;

use super::{Entrant, PENSTOCK, REDSYNC, RSLOCK, entrant};
use crate::{
    job::{Job, Subject},
    rig::Rig,
    table::{Figure, Row, Target},
};

const LENGTH: Duration = Duration::from_secs(1);
const TASKS: u32 = 64;

fn figures(rig: &Rig, entrants: &[Entrant], measure: impl Fn(Job) -> Result<f64>) -> Result<Vec<Figure>> {
    let samples = rig.interleave(entrants, |entrant| {
        measure(Job { poll_ms: entrant.poll_ms, ..rig.job(entrant.subject, LENGTH) })
    })?;
    Ok(entrants.iter().zip(samples).map(|(entrant, samples)| Figure::new(entrant.label, samples)).collect())
}

pub fn one_task(rig: &Rig) -> Result<Vec<Row>> {
    let entrants = [PENSTOCK, RSLOCK, REDSYNC, entrant("one PING", Subject::Ping, 0)];
    let figures = figures(rig, &entrants, |job| Ok(1e6 / rig.rate(job)?))?;
    Ok(vec![Row::new("One task acquires and releases", "µs", Target::AtMost(1.1), figures)])
}

pub fn many_tasks(rig: &Rig) -> Result<Vec<Row>> {
    const ONE_LOCK: &str = "Penstock, one lock";
    let pooled = entrant("go-redsync, a connection for each task", Subject::Redsync, 1);
    let entrants = [Entrant { label: ONE_LOCK, ..PENSTOCK }, PENSTOCK, RSLOCK, REDSYNC, pooled];
    let samples = rig.interleave(&entrants, |entrant| {
        let (own_lock, poll_ms) = (entrant.label != ONE_LOCK, entrant.poll_ms);
        rig.rate(Job {
            tasks: TASKS,
            limit: if own_lock { 1 } else { TASKS },
            own_lock,
            poll_ms,
            ..rig.job(entrant.subject, LENGTH)
        })
    })?;
    let mut figures: Vec<_> =
        entrants.iter().zip(samples).map(|(entrant, samples)| Figure::new(entrant.label, samples)).collect();
    let shared = vec![figures.remove(0), figures[1].clone()];
    Ok(vec![
        Row::new("64 tasks, a lock each", "cycles/s", Target::AtLeast(1.0), figures),
        Row::new("64 tasks, one lock with room for all", "cycles/s", Target::AtLeast(2.0), shared),
    ])
}

pub fn tracker(rig: &Rig) -> Result<Vec<Row>> {
    let entrants = [entrant("Penstock", Subject::Tracker, 0), entrant("INCR and DECR", Subject::Counter, 0)];
    let figures = figures(rig, &entrants, |job| rig.rate(Job { tasks: TASKS, ..job }))?;
    Ok(vec![Row::new("64 tasks increment and decrement, overlapping", "cycles/s", Target::AtLeast(100.0), figures)])
}
