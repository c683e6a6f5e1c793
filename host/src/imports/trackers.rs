use penstock_core::{Name, Part, Tracker};
use wasmtime::component::Resource;

use super::guest::{Guest, Reply, reply, timeout};
use crate::awaited::Awaited;
use crate::bindings::types::TrackerRequest;
use crate::bindings::{Lent, wit};
use crate::holdings::Watched;
use crate::scope::Scope;
use crate::{Error, Named, NeededTracker, Result};

impl wit::trackers::Host for Guest {
    async fn increment(
        &mut self,
        request: TrackerRequest,
        under: Option<String>,
        timeout_ms: Option<u64>,
    ) -> Reply<Resource<Lent>> {
        let scope = self.scope()?;
        let increment = async {
            let (tracker, name) = prepare(&scope, request)?;
            scope.holdings.check_room(1)?;
            let increment = scope.increment(&tracker, under, timeout(timeout_ms));
            let guard = scope.guest_wait(Awaited::Gate(tracker.clone()), increment).await?;
            let id = guard.id();
            Ok(Lent { holding: Some(Watched::part(&scope.holdings, Part::Guard(name, guard))), token: 0, id })
        };
        let guard = increment.await;
        self.hand_over(guard)
    }

    async fn is_blocked(&mut self, request: TrackerRequest) -> Reply<bool> {
        let scope = self.scope()?;
        reply(async { Ok(prepare(&scope, request)?.0.is_blocked().await?) }.await)
    }

    async fn wait_if_blocked(&mut self, request: TrackerRequest, timeout_ms: Option<u64>) -> Reply<()> {
        let scope = self.scope()?;
        let wait = async {
            let (tracker, _) = prepare(&scope, request)?;
            let idle = async { Ok(tracker.wait_if_blocked(timeout(timeout_ms)).await?) };
            scope.guest_wait(Awaited::Idleness(tracker.clone()), idle).await
        };
        reply(wait.await)
    }

    async fn drain(&mut self, request: TrackerRequest, timeout_ms: Option<u64>) -> Reply<Resource<Lent>> {
        let scope = self.scope()?;
        let drain = async {
            let (tracker, name) = prepare(&scope, request)?;
            scope.holdings.check_room(1)?;
            // It would shut everyone else out while it waited for itself.
            if scope.holdings.parent_in(&name).is_some() {
                return Err(Error::invalid(format!("this call holds a guard or the gate of {name}; release it first")));
            }
            let drain = async { Ok(tracker.drain().timeout(timeout(timeout_ms)).await?) };
            let gate = scope.guest_wait(Awaited::Idleness(tracker.clone()), drain).await?;
            let (id, token) = (gate.id(), gate.token().get());
            Ok(Lent { holding: Some(Watched::part(&scope.holdings, Part::Drain(name, gate))), token, id })
        };
        let gate = drain.await;
        self.hand_over(gate)
    }
}

impl Guest {
    fn hand_over(&mut self, lent: Result<Lent>) -> Reply<Resource<Lent>> {
        match lent {
            Ok(lent) => reply(Ok(self.table.push(lent)?)),
            Err(error) => reply(Err(error)),
        }
    }
}

impl wit::trackers::HostGuard for Guest {
    async fn id(&mut self, guard: Resource<Lent>) -> wasmtime::Result<String> {
        Ok(self.table.get(&guard)?.id.clone())
    }

    async fn release(&mut self, guard: Resource<Lent>) -> wasmtime::Result<()> {
        Guest::release(self, &guard).await
    }

    async fn drop(&mut self, guard: Resource<Lent>) -> wasmtime::Result<()> {
        self.discard(guard).await
    }
}

impl wit::trackers::HostGate for Guest {
    async fn id(&mut self, gate: Resource<Lent>) -> wasmtime::Result<String> {
        Ok(self.table.get(&gate)?.id.clone())
    }

    async fn token(&mut self, gate: Resource<Lent>) -> wasmtime::Result<u64> {
        Ok(self.table.get(&gate)?.token)
    }

    async fn release(&mut self, gate: Resource<Lent>) -> wasmtime::Result<()> {
        Guest::release(self, &gate).await
    }

    async fn drop(&mut self, gate: Resource<Lent>) -> wasmtime::Result<()> {
        self.discard(gate).await
    }
}

fn prepare(scope: &Scope, request: TrackerRequest) -> Result<(Tracker, Name)> {
    scope.check_name(Named::Tracker, &request.name)?;
    let needed = NeededTracker::from_guest(request)?;
    Ok((needed.handle(&scope.host().client)?, needed.name))
}
