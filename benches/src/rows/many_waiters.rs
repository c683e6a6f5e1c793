//! Whether one client's long queue gets in the way of its other locks.

use std::time::Duration;

use anyhow::Result;
use penstock_benches::{Arrivals, Job, Report, Subject};
use penstock_core::Lease;
use penstock_testkit::Redis;

use crate::{
    entrant::PENSTOCK,
    rig::Rig,
    table::{Bound::AtMost, Figure, Row, quantile},
};

/// It lasts two leases, so that a missed renewal shows, and so there is one round.
pub fn many_waiters(rig: &Rig) -> Result<Vec<Row>> {
    // The waiters that are left at the end would weigh on later groups.
    let redis = Redis::start();
    let arrivals = Some(Arrivals { per_second: 200, timeout: Duration::from_secs(1) });
    let job = Job { url: redis.url(), tasks: 100_000, arrivals, ..rig.job(Lease::default().get() * 2) };
    let report = Report::sum(rig.run(&PENSTOCK.running(Subject::ManyWaiters), &[job])?);

    let cycles = || report.turns.iter().map(|[began, _, ended]| ended.saturating_sub(*began) as f64 / 1e6);
    let figures = [("the longest", 1.0), ("p99", 0.99), ("the median", 0.5)]
        .map(|(label, fraction)| Figure::new(label, [quantile(cycles(), fraction)]));
    let work = "An acquire and a release in a client with 100,000 waiters and 200 timeouts a second";
    let row = Row::new(work, "ms", figures.into()).beside(Figure::new("100 ms", [100.0]));
    Ok(vec![row.target(AtMost(1.0), "100 ms").with_faults(report.faults)])
}
