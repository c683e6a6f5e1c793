//! From one process's release to another's going on.
//!
//! Both processes have slept for a millisecond or two when that happens, and a processor takes time to
//! wake. So the reference is a PING after the same pause; one in a tight loop is shown beside it.

use std::time::Duration;

use anyhow::Result;
use penstock_benches::{Job, Report, Subject};

use crate::{
    entrant::{BOTH, DECLARED, Entrant, FAIR_LOCK, PENSTOCK, SEMAPHORE},
    programs::Program,
    rig::Rig,
    table::{Bound::AtMost, Row, quantile},
};

const LENGTH: Duration = Duration::from_secs(1);
const PAUSED_PING: Entrant = Entrant::new("one PING after the same pause", Program::Worker, Subject::Ping);
const TIGHT_PING: Entrant = Entrant::new("one PING in a tight loop", Program::Worker, Subject::Ping);

/// The median time from each of one process's releases to the other's next wake-up.
fn hand_over(from: &Report, to: &Report) -> f64 {
    let next_wake_up =
        |released: u64| to.turns.iter().map(|turn| turn[1]).find(|woke| *woke > released).map(|woke| woke - released);
    quantile(from.turns.iter().filter_map(|turn| next_wake_up(turn[2])).map(|nanos| nanos as f64 / 1e3), 0.5)
}

/// Microseconds from the release of a process that does `job` to the wake-up of another, or for a PING.
fn measure(rig: &Rig, entrant: &Entrant, job: Job) -> Result<f64> {
    if entrant.label == TIGHT_PING.label {
        Ok(1e6 / rig.rate(entrant, Job { hold_ms: 0, ..job })?)
    } else if entrant.label == PAUSED_PING.label {
        Ok(1e3 * quantile(Report::sum(rig.run(entrant, &[job])?).waits(), 0.5))
    } else {
        let reports = rig.run(entrant, &[job.clone(), Job { pause_ms: 0, ..job }])?;
        Ok(hand_over(&reports[0], &reports[1]))
    }
}

pub fn wake_up(rig: &Rig) -> Result<Vec<Row>> {
    let job = || Job { hold_ms: 1, ..rig.job(LENGTH) };
    let entrants = [PENSTOCK, DECLARED, SEMAPHORE, FAIR_LOCK, PAUSED_PING, TIGHT_PING];
    let grant = rig.compare(&entrants, |entrant| measure(rig, entrant, job()))?;

    // Of the two processes, the one that pauses does the work and the other waits for idle.
    let role =
        |job: Job| Job { subject: if job.pause_ms > 0 { Subject::Decrementer } else { Subject::IdleWaiter }, ..job };
    let entrants = [PENSTOCK.tuned(PENSTOCK.label, role), PAUSED_PING];
    let idle = rig.compare(&entrants, |entrant| measure(rig, entrant, Job { pause_ms: 1, ..job() }))?;
    Ok(vec![
        Row::new("Release in one process to grant in another", "µs", grant).target_for(
            &BOTH,
            AtMost(2.0),
            PAUSED_PING.label,
        ),
        Row::new("Last decrement to a wake-up in another process", "µs", idle).target(AtMost(3.0), PAUSED_PING.label),
    ])
}
