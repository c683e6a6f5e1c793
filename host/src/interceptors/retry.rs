//! Tries again after a retryable failure. It sits outside the lock, so no permit is held in a pause.

use std::time::{Duration, Instant};

use async_trait::async_trait;

use super::{Interceptor, Next};
use crate::scope::{LONGEST_WAIT, unless};
use crate::{Call, Error, Phase, Result};

/// How often a call is tried, and the pauses between. Default: 3 attempts, from 200 ms up to 30 s.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RetryPolicy {
    attempts: u32,
    first: Duration,
    longest: Duration,
}

impl RetryPolicy {
    /// At most this many attempts, the first included. Zero counts as one.
    pub fn new(attempts: u32) -> Self {
        Self { attempts: attempts.max(1), first: Duration::from_millis(200), longest: Duration::from_secs(30) }
    }

    /// One attempt.
    pub fn none() -> Self {
        Self::new(1)
    }

    /// The pause doubles from `first` up to `longest`. Each is cut by up to half at random, so that
    /// calls that failed together do not return together.
    #[must_use]
    pub fn backoff(self, first: Duration, longest: Duration) -> Self {
        Self { first, longest: longest.min(LONGEST_WAIT), ..self }
    }

    fn pause(&self, failures: u32) -> Duration {
        let full = self.first.saturating_mul(2u32.saturating_pow(failures - 1)).min(self.longest);
        full.mul_f64(0.5 + fastrand::f64() / 2.)
    }
}

impl Default for RetryPolicy {
    fn default() -> Self {
        Self::new(3)
    }
}

pub(super) struct Retry;

#[async_trait]
impl Interceptor for Retry {
    async fn call(&self, call: &mut Call, next: Next<'_>) -> Result<String> {
        let (policy, mut failures) = (call.scope.retry, 0);
        loop {
            if call.scope.is_cancelled() {
                return Err(Error::cancelled());
            }
            call.begin_attempt();
            let error = match next.run(call).await {
                Err(error) if error.is_retryable() => error,
                settled => return settled,
            };
            failures += 1;
            let delay = policy.pause(failures);
            let too_late = call.deadline().is_some_and(|deadline| Instant::now() + delay >= deadline);
            if failures >= policy.attempts || too_late {
                return Err(error);
            }

            call.attempt = call.attempt.saturating_add(1);
            tracing::info!(kind = error.code(), attempt = call.attempt, ?delay, "trying again");
            call.scope.report(Phase::Retrying { attempt: call.attempt, delay });
            let pause = async {
                tokio::time::sleep(delay).await;
                Ok(())
            };
            unless(call.scope.cancelled(), pause).await?;
        }
    }
}
