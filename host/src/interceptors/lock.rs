//! Holds an activity's permits around each attempt. No instance exists while it waits.

use std::borrow::Cow;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use penstock_core::{Lock, Permit};
use tracing::Instrument;

use super::{Interceptor, Next};
use crate::holdings::{Held, Holding};
use crate::scope::unless;
use crate::{Call, ErrorKind, Phase, Result};

pub(super) struct Locks;

#[async_trait]
impl Interceptor for Locks {
    fn applies(&self, call: &Call) -> bool {
        !call.definition().locks.is_empty()
    }

    async fn call(&self, call: &mut Call, next: Next<'_>) -> Result<String> {
        if call.scope.host().settings.locking_disabled {
            call.tokens = vec![0; call.definition().locks.len()];
            return next.run(call).await;
        }
        loop {
            let result = with_permits(call, next).await;
            call.passed_gate = None;
            let Some(tracker) = call.closed_gate.take() else { return result };
            call.scope.report(Phase::Waiting);
            call.passed_gate = Some((tracker, Box::pin(super::tracker::enter(call, tracker, call.wait_left())).await?));
        }
    }
}

async fn with_permits(call: &mut Call, next: Next<'_>) -> Result<String> {
    let scope = call.scope.clone();
    let needs = &scope.activity.0.locks;
    let span = tracing::info_span!("lock wait", lock = call.definition().locks[0].name.as_str());
    let asked = Instant::now();
    let permits = unless(scope.wait_abandoned(), acquire(call)).instrument(span).await;
    let waited = asked.elapsed().as_secs_f64();
    for (_, label) in needs {
        scope.host().metrics.lock_wait.record(waited, std::slice::from_ref(label));
    }

    call.tokens.clear();
    let hold = |(permit, (_, label)): (Permit, &(Lock, opentelemetry::KeyValue))| {
        call.tokens.push(permit.token().get());
        Holding::new(&scope, Held::Permit(permit, label.clone()))
    };
    let holdings: Vec<_> = permits?.into_iter().zip(needs).map(hold).collect();
    scope.report(Phase::Granted { token: call.tokens[0] });

    let result = next.run(call).await;
    for holding in holdings {
        holding.release().await;
    }
    result
}

/// A call that has just passed a gate keeps its turn there if its locks are free. It does not queue as work in flight.
async fn acquire(call: &mut Call) -> Result<Vec<Permit>> {
    if call.passed_gate.is_some() {
        match Box::pin(acquire_within(call, Duration::ZERO)).await {
            Err(error) if error.kind() == ErrorKind::WaitTimeout => call.passed_gate = None,
            permits => return permits,
        }
    }
    acquire_within(call, call.wait_left()).await
}

async fn acquire_within(call: &Call, patience: Duration) -> Result<Vec<Permit>> {
    let count = call.definition().locks.len();
    if count > 1 {
        let locks: Vec<_> = (0..count).map(|index| lock_at(call, index).map(Cow::into_owned)).collect::<Result<_>>()?;
        call.scope.report(Phase::Waiting);
        return Ok(penstock_core::acquire_all(locks, patience).await?);
    }
    let lock = lock_at(call, 0)?;
    call.scope.report(Phase::Waiting);
    let mut acquire = lock.acquire().timeout(patience);
    if call.scope.queue_places {
        let scope = call.scope.clone();
        acquire = acquire.on_queue(move |place| scope.report(Phase::Queued { place }));
    }
    Ok(vec![acquire.await?])
}

/// The prepared handle, with this call's key and priority.
fn lock_at(call: &Call, index: usize) -> Result<Cow<'_, Lock>> {
    let needed = &call.definition().locks[index];
    let mut lock = Cow::Borrowed(&call.scope.activity.0.locks[index].0);
    if let Some(field) = &needed.key_from {
        lock = Cow::Owned(lock.into_owned().key(needed.key_in(field, &call.input)?));
    }
    if let Some(priority) = call.scope.priority {
        lock = Cow::Owned(lock.into_owned().priority(priority));
    }
    Ok(lock)
}
