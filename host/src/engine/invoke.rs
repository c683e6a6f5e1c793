//! The end of the chain: runs the activity until it returns or must stop.

use std::sync::Arc;
use std::time::{Duration, Instant};

use wasmtime::{Store, Trap, UpdateDeadline, WasmBacktrace};

use super::Program;
use super::slots::Slot;
use crate::component::Body;
use crate::host::Shared;
use crate::imports::{Guest, GuestPre, activities};
use crate::payload::{check_json, one_line};
use crate::scope::{Scope, unless, until};
use crate::{Call, Error, ErrorKind, MAX_PAYLOAD, Phase, Result};

const DEFINITIONS_TIMEOUT: Duration = Duration::from_secs(30);

pub(crate) async fn invoke(call: &Call) -> Result<String> {
    let scope = &*call.scope;
    let output = match &scope.activity.0.body {
        Body::Guest(program) => run_guest(call, program).await?,
        Body::Builtin(builtin) => {
            let _slot = if builtin.is_heavy() { Some(take_slot(call).await?) } else { None };
            let _running = start(scope).await?;
            unless(scope.must_stop(Duration::ZERO), Box::pin(builtin.run(call))).await?
        }
    };
    check_json("the activity's result", &output, MAX_PAYLOAD).map_err(|error| Error::new(ErrorKind::Failed, error))?;
    Ok(one_line(output))
}

async fn run_guest(call: &Call, program: &Arc<Program>) -> Result<String> {
    let (scope, host) = (&*call.scope, call.scope.host());
    // Locals drop in reverse: the instance is gone before `Finished` is reported and the slot is free.
    let slot = take_slot(call).await?;
    let linked = program.linked_for(&slot, host).await?;
    let _running = start(scope).await?;
    let _ticking = host.engine.ticker.run();
    let mut store = new_store(linked, Guest::for_call(call));

    let guest = async {
        let run = async {
            let instance = linked.instantiate_async(&mut store).await?;
            instance.penstock_activity_activities().call_run(&mut store, scope.activity.name(), &call.input).await
        };
        Ok(run.await)
    };
    match unless(scope.must_stop(scope.grace), guest).await? {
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
    unless(give_up, async { Ok(scope.host().engine.slots.take(!scope.holdings.is_empty()).await) }).await
}

/// The last look before any of the activity's code runs.
async fn start(scope: &Scope) -> Result<Running<'_>> {
    if scope.is_cancelled() {
        return Err(Error::cancelled());
    }
    if !scope.holdings.all_valid() {
        return Err(scope.lease_lost().await);
    }
    if scope.deadline.is_some_and(|deadline| Instant::now() >= deadline) {
        return Err(Error::new(ErrorKind::WaitTimeout, "the deadline passed before the activity could start"));
    }
    scope.report(Phase::Running);
    Ok(Running(scope))
}

struct Running<'a>(&'a Scope);

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.0.report(Phase::Finished);
    }
}

impl Program {
    async fn linked_for(self: &Arc<Self>, slot: &Slot<'_>, host: &Shared) -> Result<&GuestPre<Guest>> {
        match (&self.pooled, slot) {
            (Some(pooled), Slot::Pooled { .. }) => Ok(pooled),
            _ => Box::pin(self.on_demand(&host.engine)).await,
        }
    }

    /// Asks the component what it offers.
    pub(crate) async fn definitions(self: &Arc<Self>, host: &Shared) -> Result<Vec<activities::Definition>> {
        let slot = host.engine.slots.take(false).await;
        let linked = self.linked_for(&slot, host).await?;
        let _ticking = host.engine.ticker.run();
        let mut store = new_store(linked, Guest::idle(host.settings.memory_limit));
        let ask = async {
            let instance = linked.instantiate_async(&mut store).await?;
            instance.penstock_activity_activities().call_definitions(&mut store).await
        };
        match tokio::time::timeout(DEFINITIONS_TIMEOUT, ask).await {
            Ok(Ok(definitions)) => Ok(definitions),
            Ok(Err(error)) => Err(Error::invalid(explain(&error, store.data())).within("cannot list its activities")),
            Err(_) => Err(Error::invalid(format!("it did not list its activities within {DEFINITIONS_TIMEOUT:?}"))),
        }
    }
}

fn new_store(linked: &GuestPre<Guest>, guest: Guest) -> Store<Guest> {
    let mut store = Store::new(linked.engine(), guest);
    store.limiter(|guest| &mut guest.limits);
    store.set_epoch_deadline(1);
    // Only tokio's own yield lets the runtime see to its timers and sockets first.
    store.epoch_deadline_callback(|_| Ok(UpdateDeadline::YieldCustom(1, Box::pin(tokio::task::yield_now()))));
    store
}

fn explain(error: &wasmtime::Error, guest: &Guest) -> Error {
    if let Some(limit) = guest.limits.exceeded() {
        let message = format!("the guest needed more than its {} MiB of memory; raise the limit", limit >> 20);
        return Error::new(ErrorKind::OutOfMemory, message);
    }
    if let Some(exit) = error.downcast_ref::<wasmtime_wasi::I32Exit>() {
        return Error::new(ErrorKind::Trap, format!("the guest exited with status {} and no result", exit.0));
    }
    if let Some(backtrace) = error.downcast_ref::<WasmBacktrace>() {
        tracing::debug!("{}", crate::payload::tame(&backtrace.to_string()));
    } else if !error.is::<Trap>() {
        // No guest code was running: the instance could not be made, or its result could not be read.
        return Error::new(ErrorKind::Internal, format!("the guest could not be run: {error:#}"));
    }
    let last_words = guest.last_words().map(|words| format!("; its last output: {words}")).unwrap_or_default();
    Error::new(ErrorKind::Trap, format!("the guest crashed ({}){last_words}", error.root_cause()))
}
