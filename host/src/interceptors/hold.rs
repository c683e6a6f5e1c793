//! Holds an activity's permits and guards around each attempt. No instance exists while it waits.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use parking_lot::Mutex;
use penstock_core::{Holding, HoldingRequest, Lock, Stage};
use tracing::Span;

use crate::holdings::{Account, NeededPermit, Watched};
use crate::scope::{Scope, log_call};
use crate::waits::unless;
use crate::{Call, Interceptor, Next, Phase, Result};

pub(super) struct Hold;

#[async_trait]
impl Interceptor for Hold {
    fn applies(&self, call: &Call) -> bool {
        !(call.definition().locks.is_empty() && call.definition().trackers.is_empty())
    }

    async fn call(&self, call: &mut Call, next: Next<'_>) -> Result<String> {
        let (scope, is_disabled) = (call.scope.clone(), call.scope.host().settings.locking_disabled);
        let locks = if is_disabled { Vec::new() } else { locks_of(call)? };
        let holding = take(&scope, &locks, call.wait_left()).await?;

        let tokens: Vec<_> = holding.tokens().collect();
        let labels = scope.activity.locks.iter().take(locks.len()).map(|(_, label)| label.clone());
        let held = Watched::new(&scope.holdings, holding, labels.collect());
        call.permits = if is_disabled {
            let pretend = |lock: &Lock| NeededPermit { lock: lock.clone(), token: 0, account: Account::default() };
            scope.activity.locks.iter().map(|(lock, _)| pretend(lock)).collect()
        } else {
            let permit = |(at, lock)| NeededPermit { lock, account: held.account(at), token: tokens[at].get() };
            locks.into_iter().enumerate().map(permit).collect()
        };
        *call.has_started.get_mut() = false;

        let result = next.run(call).await;
        // Such an attempt was turned back, as by a full pool, and is charged again if it is retried.
        if result.is_err()
            && !call.has_started.load(Ordering::Relaxed)
            && let Err(error) = Box::pin(held.refund()).await
        {
            log_call!(INFO, scope, %error, "the cost of an attempt that never started was not refunded");
        }
        scope.release(held).await;
        result
    }
}

/// Takes the locks and the activity's trackers, and reports the wait for the locks.
async fn take(scope: &Arc<Scope>, locks: &[Lock], timeout: Duration) -> Result<Holding> {
    let mut request = scope.activity.trackers.iter().cloned().fold(Holding::request(), HoldingRequest::track);
    let wait = Arc::new(LockWait { scope: scope.clone(), begun: Mutex::default() });
    if !locks.is_empty() {
        let wait = wait.clone();
        request = request.locks(locks.to_vec()).on_stage(move |stage| wait.on_stage(&stage));
    }
    if scope.queue_places {
        let scope = scope.clone();
        request = request.on_queue(move |place| scope.report(Phase::Queued { place }));
    }
    let holding = unless(scope.wait_abandoned(), async { Ok(request.timeout(timeout).await?) }).await;
    wait.end();
    holding
}

/// The phases, the span and the metric of each wait for the locks.
struct LockWait {
    scope: Arc<Scope>,
    begun: Mutex<Option<(Instant, Span)>>,
}

impl LockWait {
    fn on_stage(&self, stage: &Stage) {
        if let Stage::Granted(token) = stage {
            self.end();
            return self.scope.report(Phase::Granted { token: token.get() });
        }
        if *stage == Stage::Locks {
            let lock = self.scope.activity.definition().locks[0].name.as_str();
            self.begun.lock().get_or_insert_with(|| (Instant::now(), tracing::info_span!("lock wait", lock)));
        }
        self.scope.report(Phase::Waiting);
    }

    fn end(&self) {
        let Some((asked, _span)) = self.begun.lock().take() else { return };
        for (_, label) in &self.scope.activity.locks {
            self.scope.host().metrics.lock_wait.record(asked.elapsed().as_secs_f64(), std::slice::from_ref(label));
        }
    }
}

/// The prepared handles, with this call's keys, costs and priority.
fn locks_of(call: &Call) -> Result<Vec<Lock>> {
    let prepared = call.definition().locks.iter().zip(&call.scope.activity.locks);
    let locks = prepared.map(|(needed, (lock, _))| {
        needed.for_input(call.scope.priority.into_iter().fold(lock.clone(), Lock::priority), &call.input)
    });
    locks.collect()
}
