//! Tries again after a retryable failure. It sits outside the lock, so no permit is held in a pause.

use std::time::{Duration, Instant};

use async_trait::async_trait;

use crate::scope::log_call;
use crate::waits::unless;
use crate::{Call, Error, Interceptor, Next, Phase, Result};

pub(super) struct Retry;

#[async_trait]
impl Interceptor for Retry {
    async fn call(&self, call: &mut Call, next: Next<'_>) -> Result<String> {
        let mut pauses = call.scope.retry.pauses();
        loop {
            if call.scope.is_cancelled() {
                return Err(Error::cancelled());
            }
            call.begin_attempt();
            let error = match next.run(call).await {
                Err(error) if error.is_retryable() => error,
                settled => return settled,
            };
            let is_in_time =
                |delay: &Duration| call.deadline().is_none_or(|deadline| Instant::now() + *delay < deadline);
            let Some(delay) = pauses.next().filter(is_in_time) else { return Err(error) };

            call.attempt = call.attempt.saturating_add(1);
            let (kind, error) = (error.code(), error.message());
            log_call!(INFO, call.scope, kind, error, attempt = call.attempt, ?delay, "trying again");
            call.scope.report(Phase::Retrying { attempt: call.attempt, delay });
            let pause = async {
                tokio::time::sleep(delay).await;
                Ok(())
            };
            unless(call.scope.cancelled(), pause).await?;
        }
    }
}
