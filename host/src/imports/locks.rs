use std::sync::Arc;
use std::time::Instant;

use penstock_core::{Lock, Permit};
use tracing::Instrument;
use wasmtime::component::Resource;

use super::types::LockRequest;
use super::{Guest, Lent, Reply, reply, timeout, wait, wit};
use crate::holdings::{Held, Holding};
use crate::metrics::lock_in_guest;
use crate::scope::Scope;
use crate::{NeededLock, Result};

impl wit::locks::Host for Guest {
    async fn acquire(&mut self, request: LockRequest, timeout_ms: Option<u64>) -> Reply<Resource<Lent>> {
        Ok(self.acquire_all(vec![request], timeout_ms).await?.map(|mut permits| permits.remove(0)))
    }

    async fn try_acquire(&mut self, request: LockRequest) -> Reply<Option<Resource<Lent>>> {
        let scope = self.scope()?;
        let attempt = async {
            let lock = prepare(&scope, vec![request])?.remove(0);
            if scope.host().settings.locking_disabled {
                return Ok(Some(pretend()));
            }
            Ok(lock.try_acquire().await?.map(|permit| lend(&scope, permit)))
        };
        match attempt.await {
            Ok(Some(permit)) => reply(Ok(Some(self.table.push(permit)?))),
            none_or_error => reply(none_or_error.map(|_| None)),
        }
    }

    async fn acquire_all(&mut self, requests: Vec<LockRequest>, timeout_ms: Option<u64>) -> Reply<Vec<Resource<Lent>>> {
        let scope = self.scope()?;
        let parent = self.spans.current();
        let acquire = async {
            let locks = prepare(&scope, requests)?;
            if scope.host().settings.locking_disabled {
                return Ok(locks.iter().map(|_| pretend()).collect());
            }
            let (span, asked) = (tracing::info_span!(parent: parent, "lock wait"), Instant::now());
            let permits = async { Ok(penstock_core::acquire_all(locks, timeout(timeout_ms)).await?) };
            let permits = wait(&scope, permits).instrument(span).await;
            scope.host().metrics.lock_wait.record(asked.elapsed().as_secs_f64(), &[lock_in_guest()]);
            Ok(permits?.into_iter().map(|permit| lend(&scope, permit)).collect::<Vec<_>>())
        };
        match acquire.await {
            Ok(permits) => {
                reply(Ok(permits.into_iter().map(|lent| self.table.push(lent)).collect::<Result<_, _>>()?))
            }
            Err(error) => reply(Err(error)),
        }
    }
}

impl wit::locks::HostPermit for Guest {
    async fn token(&mut self, permit: Resource<Lent>) -> wasmtime::Result<u64> {
        Ok(self.table.get(&permit)?.token)
    }

    async fn release(&mut self, permit: Resource<Lent>) -> wasmtime::Result<()> {
        Guest::release(self, &permit).await
    }

    async fn drop(&mut self, permit: Resource<Lent>) -> wasmtime::Result<()> {
        self.discard(permit).await
    }
}

fn prepare(scope: &Scope, requests: Vec<LockRequest>) -> Result<Vec<Lock>> {
    scope.holdings.check_room(requests.len())?;
    requests.into_iter().map(|request| NeededLock::from_guest(request, None)?.handle(&scope.host().client)).collect()
}

fn lend(scope: &Arc<Scope>, permit: Permit) -> Lent {
    let token = permit.token().get();
    Lent { holding: Some(Holding::new(scope, Held::Permit(permit, lock_in_guest()))), token, id: String::new() }
}

/// A permit for when locking is disabled.
fn pretend() -> Lent {
    Lent { holding: None, token: 0, id: String::new() }
}
