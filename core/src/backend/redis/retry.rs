//! Trying again, within bounds.

use std::time::{Duration, Instant};

use backon::{BackoffBuilder, ExponentialBuilder};

use super::{
    RedisConfig,
    fault::{Fault, Remedy},
};

/// The longest that one attempt to find a primary and connect to it may take.
pub(super) const ATTEMPT: Duration = Duration::from_secs(3);

const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(125);

/// No pause at first, then doubling ones of up to 250 ms: the jitter adds up to as much again.
pub(super) fn pauses() -> impl Iterator<Item = Duration> + Send {
    let doubling = ExponentialBuilder::new().with_min_delay(FIRST_PAUSE).with_max_delay(LONGEST_PAUSE);
    [Duration::ZERO]
        .into_iter()
        .chain(doubling.without_max_times().with_jitter().with_jitter_seed(fastrand::u64(..)).build())
}

pub(super) async fn pause(pauses: &mut impl Iterator<Item = Duration>) {
    if let Some(pause) = pauses.next().filter(|pause| !pause.is_zero()) {
        tokio::time::sleep(pause).await;
    }
}

/// Repeats an idempotent attempt until it works, cannot work, or `timeout` is used up. There is always a
/// second attempt, since the first may have paid for loading the system's certificates.
pub(super) async fn persist<T, F>(config: &RedisConfig, timeout: Duration, attempt: impl Fn() -> F) -> Result<T, Fault>
where
    F: Future<Output = Result<T, Fault>>,
{
    let (started, mut pauses) = (Instant::now(), pauses());
    let mut first = true;
    loop {
        let result = tokio::time::timeout(ATTEMPT, attempt()).await;
        match result.unwrap_or_else(|_| Err(Fault::unreachable(config, "timed out"))) {
            Err(fault)
                if fault.remedy != Remedy::None && (std::mem::take(&mut first) || started.elapsed() < timeout) =>
            {
                pause(&mut pauses).await
            }
            result => return result,
        }
    }
}
