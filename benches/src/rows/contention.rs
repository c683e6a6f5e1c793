//! More tasks than permits.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use penstock_benches::{Job, Report};
use penstock_core::Lease;

use crate::{
    entrant::{BOTH, DECLARED, FAIR_LOCK, PENSTOCK, REDSYNC, RSLOCK, SEMAPHORE},
    rig::Rig,
    table::{
        Bound::{AtLeast, AtMost},
        Figure, Row, quantile,
    },
};

const CONTENDED_LENGTH: Duration = Duration::from_secs(2);
const FAIRNESS_LENGTH: Duration = Duration::from_secs(3);
const QUEUE_LENGTH: Duration = Duration::from_secs(4);
const CROWD: u32 = 10_000;

pub fn contended(rig: &Rig) -> Result<Vec<Row>> {
    let [figures] = rig.interleave(&[PENSTOCK, DECLARED, SEMAPHORE], |entrant| {
        Ok([rig.rate(entrant, Job { tasks: 64, limit: 8, ..rig.job(CONTENDED_LENGTH) })?])
    })?;
    Ok(vec![Row::new("64 tasks, limit 8, no hold", "cycles/s", figures).target_for(
        &BOTH,
        AtLeast(7.0),
        SEMAPHORE.label,
    )])
}

pub fn fairness(rig: &Rig) -> Result<Vec<Row>> {
    let polling = [
        RSLOCK,
        RSLOCK.tuned("rslock, polling within 2 ms", |job| Job { poll_ms: 2, ..job }),
        RSLOCK.tuned("rslock, polling within 10 ms", |job| Job { poll_ms: 10, ..job }),
        REDSYNC,
        REDSYNC.tuned("go-redsync, polling every 1 ms", |job| Job { poll_ms: 1, ..job }),
        REDSYNC.tuned("go-redsync, polling every 5 ms", |job| Job { poll_ms: 5, ..job }),
    ];
    let entrants = rig.chosen(&[&[PENSTOCK, SEMAPHORE, FAIR_LOCK][..], &polling].concat());
    let [waits, held] = rig.interleave(&entrants, |entrant| {
        let job = Job { tasks: 8, hold_ms: 4, ..rig.job(FAIRNESS_LENGTH) };
        let mut all = Report::sum(rig.run(entrant, &vec![job.clone(); 4])?);
        all.turns.sort_by_key(|[_, granted, _]| *granted);
        ensure!(all.turns.windows(2).all(|pair| pair[0][2] <= pair[1][1]), "{entrant} let two hold at once");
        Ok([quantile(all.waits(), 0.99), 100.0 * all.held(0, job.length)])
    })?;
    let polled = waits.iter().filter(|figure| polling.iter().any(|entrant| entrant.label == figure.label));
    let best = polled.min_by(|a, b| a.median.total_cmp(&b.median)).context("no polling peer ran")?.label.clone();
    Ok(vec![
        Row::new("32 tasks in 4 processes, limit 1, 4 ms holds: p99 wait", "ms", waits).target(AtMost(0.25), &best),
        Row::new("The same: time the lock is held", "%", held)
            .beside(Figure::new("all the time", [100.0]))
            .target(AtLeast(0.93), "all the time"),
    ])
}

pub fn long_queue(rig: &Rig) -> Result<Vec<Row>> {
    let short = PENSTOCK.tuned("Penstock with 100 waiters", |job| Job { tasks: 100, ..job });
    let figures = rig.compare(&[PENSTOCK, short], |entrant| {
        Ok(1e6 / rig.rate(entrant, Job { tasks: CROWD, ..rig.job(QUEUE_LENGTH) })?)
    })?;
    Ok(vec![Row::new("A grant with 10,000 waiters", "µs", figures).target(AtMost(1.5), short.label)])
}

/// Each measurement lasts a lease, so there is one round.
pub fn still_queue(rig: &Rig) -> Result<Vec<Row>> {
    let calls = cost_of_waiting(rig)?;
    let renewals = f64::from(CROWD) * 4.0 / Lease::default().get().as_secs_f64();
    let figures = vec![Figure::new(PENSTOCK.label, [calls]), Figure::new("renewals due", [renewals])];
    let row = Row::new("10,000 waiters that only wait", "calls to Redis a second", figures);
    Ok(vec![row.target(AtMost(1.0), "renewals due")])
}

/// How many calls of a script or function reach Redis in a second, from a queue that stands still.
fn cost_of_waiting(rig: &Rig) -> Result<f64> {
    let (job, lease) = (Job { tasks: CROWD, ..rig.job(QUEUE_LENGTH) }, Lease::default().get());
    let (_, stats) = rig.run_behind_a_holder(&PENSTOCK, job, |_, release| {
        rig.redis.run(&["CONFIG", "RESETSTAT"]);
        std::thread::sleep(lease);
        let stats: String = rig.redis.query(&["INFO", "commandstats"]);
        release().map(|()| stats)
    })?;
    let calls = |command| -> Option<f64> {
        stats.split_once(&format!("cmdstat_{command}:calls="))?.1.split(',').next()?.parse().ok()
    };
    let calls: f64 = ["eval", "evalsha", "fcall"].into_iter().filter_map(calls).sum();
    ensure!(calls > 0.0, "Redis counted no calls of a script or function");
    Ok(calls / lease.as_secs_f64())
}
