//! What each kind of work costs Redis, which is what bounds a shard.

use std::time::Duration;

use anyhow::Result;

use crate::{
    job::{Job, Report, Subject},
    rig::Rig,
    table::{Figure, Row},
};

const LENGTH: Duration = Duration::from_millis(500);

/// A label, a subject, and how its job differs from one task on a lock of limit 1.
type Case = (&'static str, Subject, fn(Job) -> Job);

const CASES: [Case; 6] = [
    ("Penstock, one task", Subject::Penstock, |job| job),
    ("rslock, one task", Subject::Rslock, |job| job),
    ("Penstock, one task, with a key", Subject::Keyed, |job| job),
    ("Penstock, every grant handed over", Subject::Penstock, |job| Job { tasks: 4, ..job }),
    ("Penstock, 64 tasks, a lock each", Subject::Penstock, |job| Job { tasks: 64, own_lock: true, ..job }),
    ("Penstock, 64 tasks, one lock", Subject::Penstock, |job| Job { tasks: 64, limit: 64, ..job }),
];

pub fn redis_time(rig: &Rig) -> Result<Vec<Row>> {
    let used = || -> Result<f64> {
        let seconds = |name| rig.redis.info(name).unwrap_or_default().parse::<f64>();
        Ok(seconds("used_cpu_user")? + seconds("used_cpu_sys")?)
    };
    let samples = rig.interleave(&CASES, |(_, subject, adjust)| {
        let before = used()?;
        let cycles = Report::sum(rig.run(&[adjust(rig.job(*subject, LENGTH))])?).cycles;
        Ok((used()? - before) * 1e6 / cycles as f64)
    })?;
    let figures = CASES.iter().zip(samples).map(|((label, ..), samples)| Figure::new(*label, samples));
    Ok(vec![Row::without_target("Redis's CPU time for an acquire and a release", "µs", figures.collect())])
}
