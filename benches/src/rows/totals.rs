//! Tenants under one total.

use std::{fmt, time::Duration};

use anyhow::{Result, ensure};
use penstock_benches::{Job, Keys, Report};
use serde_json::json;

use crate::{
    entrant::PENSTOCK,
    rig::Rig,
    table::{
        Bound::{AtLeast, AtMost, Between},
        Figure, Row, quantile,
    },
};

const TOTAL: u32 = 16;
const LENGTH: Duration = Duration::from_secs(5);
/// Shares count from here, in nanoseconds: whoever asks first takes the whole total for one hold.
const SETTLED: u64 = 1_000_000_000;

/// The time for grants among many keys, after this much for each key to join the queue.
const GRANTING: Duration = Duration::from_secs(2);
const JOINING: Duration = Duration::from_micros(500);

/// Runs two tenants, a process each, either of whom may take the whole total. Returns their reports.
fn two_tenants(rig: &Rig, shapes: [fn(Job) -> Job; 2]) -> Result<Vec<Report>> {
    let job = rig.job(LENGTH);
    rig.declare(&job, json!({"maxLocks": TOTAL, "maxTotal": TOTAL}))?;
    let tenant = |key: &str| Job { keys: Keys::One(key.into()), ..job.clone() };
    rig.run(&PENSTOCK, &[shapes[0](tenant("first")), shapes[1](tenant("second"))])
}

/// The part of the total that a tenant held, in percent.
fn share(tenant: &Report) -> f64 {
    100.0 * tenant.held(SETTLED, LENGTH.as_nanos() as u64) / f64::from(TOTAL)
}

fn of_total(work: &str, figures: Vec<Figure>) -> Row {
    Row::new(work, "%", figures).beside(Figure::new("the total", [100.0]))
}

pub fn flood(rig: &Rig) -> Result<Vec<Row>> {
    let [wait, mut hold, mut longest, used] = rig.interleave(&[PENSTOCK], |_| {
        let flood = |job| Job { tasks: 200, hold_ms: 50, ..job };
        // A pause that is no multiple of the hold, so that it arrives at every point of the others' holds.
        let trickle = |job| Job { hold_ms: 50, pause_ms: 17, ..job };
        let tenants = two_tenants(rig, [flood, trickle])?;
        let holds = tenants[0].turns.iter().map(|[_, granted, released]| (released - granted) as f64 / 1e6);
        let wait = quantile(tenants[1].waits(), 1.0);
        Ok([wait, quantile(holds.clone(), 0.5), quantile(holds, 1.0), tenants.iter().map(share).sum()])
    })?;
    Ok(vec![
        Row::new("One tenant floods a total of 16: the other's longest wait", "ms", wait)
            .beside(Figure { label: "one hold".into(), ..hold.remove(0) })
            .beside(Figure { label: "the longest hold".into(), ..longest.remove(0) })
            .target(AtMost(1.0), "one hold"),
        of_total("The same: in use", used).target(AtLeast(0.95), "the total"),
    ])
}

pub fn shares(rig: &Rig) -> Result<Vec<Row>> {
    let [slow, quick] = rig.interleave(&[PENSTOCK], |_| {
        let slow = |job| Job { tasks: 32, hold_ms: 600, ..job };
        let quick = |job| Job { tasks: 32, hold_ms: 10, ..job };
        let tenants = two_tenants(rig, [slow, quick])?;
        Ok([share(&tenants[0]), share(&tenants[1])])
    })?;
    let rows = [("Two busy tenants: held by the one with holds of 600 ms", slow), ("By the one with 10 ms", quick)];
    Ok(rows.map(|(work, figures)| of_total(work, figures).target(Between(0.45, 0.55), "the total")).into())
}

pub fn many_keys(rig: &Rig) -> Result<Vec<Row>> {
    let [time, redis_time] = rig.interleave(&[Waiting(10_000), Waiting(100)], |keys| cost_of_a_grant(rig, keys.0))?;
    let row = |work, figures| Row::new(work, "µs", figures).target(AtMost(1.5), &Waiting(100).to_string());
    Ok(vec![row("A grant under a total", time), row("The same: Redis's CPU time", redis_time)])
}

/// So many keys, with a waiter each.
struct Waiting(u32);

impl fmt::Display for Waiting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Penstock with {} waiting keys", self.0)
    }
}

/// Microseconds by the clock, and of Redis's CPU. They count from when every key waits, so joining is left out.
fn cost_of_a_grant(rig: &Rig, keys: u32) -> Result<[f64; 2]> {
    let length = GRANTING + JOINING * keys;
    let job = Job { tasks: keys, keys: Keys::EachTask, ..rig.job(length) };
    rig.declare(&job, json!({"maxTotal": 1}))?;
    let (report, spent) = rig.run_behind_a_holder(&PENSTOCK, job, |left, release| {
        ensure!(left > GRANTING / 2, "{keys} keys took too long to join the queue: the machine is too busy");
        let before = rig.redis_seconds()?;
        release()?;
        std::thread::sleep(left);
        Ok([left.as_secs_f64(), rig.redis_seconds()? - before])
    })?;
    Ok(spent.map(|seconds| 1e6 * seconds / report.cycles as f64))
}
