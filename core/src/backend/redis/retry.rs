//! Trying again, within bounds.

use std::time::{Duration, Instant};

use super::{
    RedisConfig,
    fault::{Fault, Remedy},
};

/// The longest that one attempt to find a primary and connect to it may take.
pub(super) const ATTEMPT: Duration = Duration::from_secs(3);

const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);

/// No pause at first, then doubling ones with jitter.
#[derive(Default)]
pub(super) struct Backoff(Duration);

impl Backoff {
    pub fn reset(&mut self) {
        self.0 = Duration::ZERO;
    }

    pub async fn pause(&mut self) {
        let pause = self.0.mul_f64(0.5 + fastrand::f64() / 2.0);
        self.0 = (self.0 * 2).clamp(FIRST_PAUSE, LONGEST_PAUSE);
        if !pause.is_zero() {
            tokio::time::sleep(pause).await;
        }
    }
}

/// Repeats an idempotent attempt until it works, cannot work, or `patience` is used up. There is always a
/// second attempt, since the first may have paid for loading the system's certificates.
pub(super) async fn persist<T, F>(config: &RedisConfig, patience: Duration, attempt: impl Fn() -> F) -> Result<T, Fault>
where
    F: Future<Output = Result<T, Fault>>,
{
    let (started, mut backoff) = (Instant::now(), Backoff::default());
    let mut first = true;
    loop {
        let result = tokio::time::timeout(ATTEMPT, attempt()).await;
        match result.unwrap_or_else(|_| Err(Fault::unreachable(config, "timed out"))) {
            Err(fault)
                if fault.remedy != Remedy::None && (std::mem::take(&mut first) || started.elapsed() < patience) =>
            {
                backoff.pause().await
            }
            result => return result,
        }
    }
}
