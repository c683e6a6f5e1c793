//! Redis across a network, where round trips count for more than CPU time.

use std::time::Duration;

use anyhow::Result;
use penstock_benches::{Job, Subject};

use crate::{
    delay,
    entrant::{DECLARED, Entrant, FAIR_LOCK, PENSTOCK, POOLED_REDSYNC, REDSYNC, RSLOCK, SEMAPHORE},
    programs::Program,
    rig::Rig,
    table::Row,
};

const DELAY: Duration = Duration::from_millis(1);
const LENGTH: Duration = Duration::from_secs(1);

pub fn delay(rig: &Rig) -> Result<Vec<Row>> {
    let url = format!("redis://{}", delay::start(rig.redis.port(), DELAY)?);
    let job = |tasks| Job { url: url.clone(), tasks, ..rig.job(LENGTH) };
    // Redisson opens its connections to a new address in its first job.
    for entrant in rig.chosen(&[SEMAPHORE]) {
        rig.rate(&entrant, Job { own_lock: true, ..job(64) })?;
    }

    let ping = Entrant::new("one PING", Program::Worker, Subject::Ping);
    let everyone = [PENSTOCK, DECLARED, RSLOCK, REDSYNC, SEMAPHORE, FAIR_LOCK, ping];
    let one = rig.compare(&everyone, |entrant| Ok(1e6 / rig.rate(entrant, job(1))?))?;
    let everyone = [PENSTOCK, DECLARED, RSLOCK, POOLED_REDSYNC, SEMAPHORE, FAIR_LOCK];
    let each = rig.compare(&everyone, |entrant| rig.rate(entrant, Job { own_lock: true, ..job(64) }))?;
    let limited =
        rig.compare(&[PENSTOCK, DECLARED, SEMAPHORE], |entrant| rig.rate(entrant, Job { limit: 8, ..job(64) }))?;
    Ok(vec![
        Row::new("With 1 ms more for each round trip: one task acquires and releases", "µs", one),
        Row::new("The same delay: 64 tasks, a lock each", "cycles/s", each),
        Row::new("The same delay: 64 tasks, limit 8, no hold", "cycles/s", limited),
    ])
}
