//! Many waiters, one permit.

use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::{PENSTOCK, REDSYNC, RSLOCK, entrant};
use crate::{
    job::{Job, Report, Subject},
    rig::Rig,
    table::{Figure, Row, Target, quantile},
};

const FAIRNESS_LENGTH: Duration = Duration::from_secs(3);
const QUEUE_LENGTH: Duration = Duration::from_secs(4);

pub fn fairness(rig: &Rig) -> Result<Vec<Row>> {
    let entrants = [
        PENSTOCK,
        RSLOCK,
        entrant("rslock, polling within 2 ms", Subject::Rslock, 2),
        entrant("rslock, polling within 10 ms", Subject::Rslock, 10),
        REDSYNC,
        entrant("go-redsync, polling every 1 ms", Subject::Redsync, 1),
        entrant("go-redsync, polling every 5 ms", Subject::Redsync, 5),
    ];
    let samples = rig.interleave(&entrants, |entrant| {
        let job = Job { tasks: 8, hold_ms: 4, poll_ms: entrant.poll_ms, ..rig.job(entrant.subject, FAIRNESS_LENGTH) };
        let mut turns = Report::sum(rig.run(&vec![job.clone(); 4])?).turns;
        turns.sort_by_key(|[_, granted, _]| *granted);
        ensure!(turns.windows(2).all(|pair| pair[0][2] <= pair[1][1]), "{} let two hold at once", entrant.label);
        let p99 = quantile(turns.iter().map(|[asked, granted, _]| (granted - asked) as f64 / 1e6), 0.99);
        let held: u64 =
            turns.iter().map(|[_, granted, released]| job.end.min(*released).saturating_sub(*granted)).sum();
        Ok([p99, 100.0 * held as f64 / (job.end - job.start) as f64])
    })?;
    let column = |index: usize| -> Vec<_> {
        let figure = |(entrant, samples): (&super::Entrant, &Vec<[f64; 2]>)| {
            Figure::new(entrant.label, samples.iter().map(|sample| sample[index]))
        };
        entrants.iter().zip(&samples).map(figure).collect()
    };
    let (mut waits, mut held) = (column(0), column(1));
    waits[1..].sort_by(|a, b| a.median.total_cmp(&b.median));
    held.insert(1, Figure::new("all the time", [100.0]));
    Ok(vec![
        Row::new("32 tasks in 4 processes, limit 1, 4 ms holds: p99 wait", "ms", Target::AtMost(0.25), waits),
        Row::new("The same: time the lock is held", "%", Target::AtLeast(0.93), held),
    ])
}

pub fn long_queue(rig: &Rig) -> Result<Vec<Row>> {
    let sizes = [10_000, 100];
    let samples = rig.interleave(&sizes, |tasks| {
        Ok(1e6 / rig.rate(Job { tasks: *tasks, ..rig.job(Subject::Penstock, QUEUE_LENGTH) })?)
    })?;
    let figures = sizes.iter().zip(samples).map(|(tasks, samples)| Figure::new(format!("{tasks} waiters"), samples));
    let (writes, renewals) = cost_of_waiting(rig)?;
    let waiting = vec![Figure::new("script calls", [writes]), Figure::new("renewals due", [renewals])];
    Ok(vec![
        Row::new("A grant from a long queue", "µs", Target::AtMost(1.5), figures.collect()),
        Row::new("10,000 waiters that only wait", "a second", Target::AtMost(1.0), waiting),
    ])
}

/// How many calls a second reach Redis from a queue that stands still, and how many renewals that queue needs.
#[tokio::main]
async fn cost_of_waiting(rig: &Rig) -> Result<(f64, f64)> {
    const WAITERS: u64 = 10_000;
    let lease = penstock_core::Lease::default().get();
    let client = penstock_core::Client::connect(rig.redis.url()).await?;
    let lock = client.lock("still")?.max_locks(penstock_core::MaxLocks::new(1)?);
    let _holder = lock.acquire().await?;
    let mut waiters: tokio::task::JoinSet<_> = (0..WAITERS).map(|_| lock.acquire()).collect();
    penstock_testkit::eventually_async("all wait", async || {
        lock.status().await.is_ok_and(|status| status.waiting == WAITERS)
    })
    .await;
    rig.redis.run(&["CONFIG", "RESETSTAT"]);
    tokio::time::sleep(lease).await;
    let stats: String = rig.redis.query(&["INFO", "commandstats"]);
    let calls =
        stats.split_once("cmdstat_evalsha:calls=").and_then(|(_, rest)| rest.split(',').next()?.parse::<f64>().ok());
    waiters.shutdown().await;
    client.flush().await;
    Ok((
        calls.context("Redis counted no script calls")? / lease.as_secs_f64(),
        WAITERS as f64 * 4.0 / lease.as_secs_f64(),
    ))
}
