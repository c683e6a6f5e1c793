//! The end of the chain: runs the activity until it returns or must stop.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use futures::FutureExt;

use crate::activity::Body;
use crate::engine::{Engine, Program, explain, new_store};
use crate::imports::Guest;
use crate::payload::check_json;
use crate::scope::Scope;
use crate::slots::Slot;
use crate::text::one_line;
use crate::waits::{unless, until};
use crate::{Call, Error, ErrorKind, Interceptor, MAX_PAYLOAD, Next, Phase, Result, builtins};

pub(super) struct Invoke(pub Arc<Engine>);

#[async_trait]
impl Interceptor for Invoke {
    async fn call(&self, call: &mut Call, _next: Next<'_>) -> Result<String> {
        let (call, scope) = (&*call, &*call.scope);
        let output = match &call.body {
            Body::Guest(program) => run_guest(call, &self.0, program).await?,
            Body::Builtin(builtin) => {
                let _slot = if builtin.is_heavy() { Some(take_slot(call).await?) } else { None };
                let _running = start(call).await?;
                unless(scope.must_stop(Duration::ZERO), Box::pin(builtins::run(builtin, call))).await?
            }
        };
        check_json("the activity's result", &output, MAX_PAYLOAD)
            .map_err(|error| Error::new(ErrorKind::Failed, error))?;
        Ok(one_line(output))
    }
}

async fn run_guest(call: &Call, engine: &Engine, program: &Arc<Program>) -> Result<String> {
    let scope = &*call.scope;
    // Locals drop in reverse: the instance is gone before `Finished` is reported and the slot is free.
    let slot = take_slot(call).await?;
    let linked = program.linked_for(&slot, engine).await?;
    let _running = start(call).await?;
    let _ticking = engine.ticker.run();
    let mut store = new_store(linked, Guest::for_call(call.scope.clone(), call.attempt, call.permits.clone()));

    let guest = async {
        let run = async {
            let instance = linked.instantiate_async(&mut store).await?;
            instance.penstock_activity_activities().call_run(&mut store, scope.activity.name(), &call.input).await
        };
        Ok(run.await)
    };
    let mut awaited = None;
    let stop = async {
        let error = scope.must_stop(scope.grace).await;
        awaited = scope.awaited.oldest().filter(|_| error.kind() == ErrorKind::Timeout);
        error
    };
    let ending = unless(stop, guest).await;
    // After a lost lease there is no permit left to wait under, so dropping the store resets the connections.
    if !ending.as_ref().is_err_and(|error| error.kind() == ErrorKind::Lost) {
        let has_returned = matches!(ending, Ok(Ok(_)));
        let hang_up = store.data_mut().connections.hang_up_all(has_returned);
        unless(scope.lease_lost(), hang_up.map(Ok)).await?;
    }
    if let Some(awaited) = awaited {
        // Its place in a queue must not be granted meanwhile.
        drop(store);
        let waited_for = Box::pin(awaited.describe(&scope.host().statuses)).await;
        let message = format!("the activity ran past its deadline and was stopped while it waited for {waited_for}");
        return Err(Error::new(ErrorKind::Timeout, message));
    }
    match ending? {
        Ok(result) => result.map_err(Error::from_guest),
        Err(error) => Err(explain(&error, store.data())),
    }
}

async fn take_slot(call: &Call) -> Result<Slot<'_>> {
    let scope = &*call.scope;
    let give_up = async {
        tokio::select! {
            error = scope.cancelled() => error,
            error = scope.lease_lost() => error,
            () = until(call.start_by) => Error::new(ErrorKind::WaitTimeout, "no instance came free in time"),
        }
    };
    unless(give_up, async { Ok(scope.host().slots.take(!scope.holdings.is_empty()).await) }).await
}

/// The last look before any of the activity's code runs.
async fn start(call: &Call) -> Result<Running<'_>> {
    let scope = &*call.scope;
    if scope.is_cancelled() {
        return Err(Error::cancelled());
    }
    if !scope.holdings.all_valid() {
        return Err(scope.lease_lost().await);
    }
    if scope.deadline.is_some_and(|deadline| Instant::now() >= deadline) {
        return Err(Error::new(ErrorKind::WaitTimeout, "the deadline passed before the activity could start"));
    }
    call.has_started.store(true, Ordering::Relaxed);
    scope.report(Phase::Running);
    Ok(Running(scope))
}

struct Running<'a>(&'a Scope);

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.0.report(Phase::Finished);
    }
}
