use std::time::{Duration, Instant};

use penstock_core::{Cost, Key, Lock, Part, Permit};
use tracing::Instrument;
use wasmtime::component::Resource;

use super::guest::{Guest, Reply, reply, timeout};
use crate::awaited::Awaited;
use crate::bindings::types::LockRequest;
use crate::bindings::{Lent, wit};
use crate::holdings::{Account, NeededPermit, Watched};
use crate::metrics::lock_in_guest;
use crate::scope::Scope;
use crate::{Error, Named, NeededLock, Result};

impl wit::locks::Host for Guest {
    async fn acquire(&mut self, request: LockRequest, timeout_ms: Option<u64>) -> Reply<Resource<Lent>> {
        Ok(self.acquire_all(vec![request], timeout_ms).await?.map(|mut permits| permits.remove(0)))
    }

    async fn try_acquire(&mut self, request: LockRequest) -> Reply<Option<Resource<Lent>>> {
        let scope = self.scope()?;
        let attempt = async {
            scope.holdings.check_room(1)?;
            let (lock, _) = prepare(&scope, request)?;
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
            scope.holdings.check_room(requests.len())?;
            let locks = requests.into_iter().map(|request| prepare(&scope, request)).collect::<Result<Vec<_>>>()?;
            if scope.host().settings.locking_disabled {
                return Ok(locks.iter().map(|_| pretend()).collect());
            }
            let (span, asked) = (tracing::info_span!(parent: parent, "lock wait"), Instant::now());
            let handles: Vec<_> = locks.iter().map(|(lock, _)| lock.clone()).collect();
            let permits = async { Ok(penstock_core::acquire_all(handles, timeout(timeout_ms)).await?) };
            let permits = scope.guest_wait(Awaited::Permits(locks), permits).instrument(span).await;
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

    async fn back_off(&mut self, request: LockRequest, duration_ms: u64) -> Reply<()> {
        let scope = self.scope()?;
        reply(async { back_off(&scope, &prepare(&scope, request)?.0, duration_ms).await }.await)
    }

    async fn clear_back_off(&mut self, request: LockRequest) -> Reply<()> {
        let scope = self.scope()?;
        let clear = async {
            let (lock, _) = prepare(&scope, request)?;
            if scope.host().settings.locking_disabled { Ok(()) } else { Ok(lock.clear_back_off().await?) }
        };
        reply(clear.await)
    }

    async fn settle_needed(&mut self, name: Option<String>, rate: String, actual: u64) -> Reply<()> {
        let (scope, permit) = (self.scope()?, self.needed_or_refused(name));
        reply(async { settle(&scope, &permit?.account, &rate, actual).await }.await)
    }

    async fn back_off_needed(&mut self, name: Option<String>, duration_ms: u64) -> Reply<()> {
        let (scope, permit) = (self.scope()?, self.needed_or_refused(name));
        reply(async { back_off(&scope, &permit?.lock, duration_ms).await }.await)
    }
}

impl Guest {
    fn needed_or_refused(&self, name: Option<String>) -> Result<NeededPermit> {
        self.needed(name.as_deref()).cloned().ok_or_else(|| {
            let named = name.map(|name| format!(" named {name:?}")).unwrap_or_default();
            Error::invalid(format!("this activity needs no lock{named}; add it with needs_lock"))
        })
    }
}

impl wit::locks::HostPermit for Guest {
    async fn token(&mut self, permit: Resource<Lent>) -> wasmtime::Result<u64> {
        Ok(self.table.get(&permit)?.token)
    }

    async fn release(&mut self, permit: Resource<Lent>) -> wasmtime::Result<()> {
        Guest::release(self, &permit).await
    }

    async fn settle(&mut self, permit: Resource<Lent>, rate: String, actual: u64) -> Reply<()> {
        let account = self.table.get(&permit)?.holding.as_ref().map(|held| held.account(0)).unwrap_or_default();
        let scope = self.scope()?;
        reply(settle(&scope, &account, &rate, actual).await)
    }

    async fn drop(&mut self, permit: Resource<Lent>) -> wasmtime::Result<()> {
        self.discard(permit).await
    }
}

fn prepare(scope: &Scope, request: LockRequest) -> Result<(Lock, Option<Key>)> {
    scope.check_name(Named::Lock, &request.name)?;
    let names_limit = request.max_locks.is_some();
    let needed = NeededLock::from_guest(request, None)?;
    if !needed.cost_from.is_empty() {
        return Err(Error::invalid("only an activity's definition can take a cost from the input; give a number"));
    }
    let client = &scope.host().client;
    let lock = if names_limit { needed.handle(client) } else { needed.handle_without_limit(client) };
    Ok((lock?, needed.key))
}

async fn settle(scope: &Scope, account: &Account, rate: &str, actual: u64) -> Result<()> {
    Cost::new(rate, actual)?;
    if scope.host().settings.locking_disabled { Ok(()) } else { account.settle(rate, actual).await }
}

async fn back_off(scope: &Scope, lock: &Lock, ms: u64) -> Result<()> {
    if scope.host().settings.locking_disabled { Ok(()) } else { Ok(lock.back_off(Duration::from_millis(ms)).await?) }
}

fn lend(scope: &Scope, permit: Permit) -> Lent {
    let token = permit.token().get();
    Lent { holding: Some(Watched::part(&scope.holdings, Part::Permit(permit))), token, id: String::new() }
}

/// A permit for when locking is disabled.
fn pretend() -> Lent {
    Lent { holding: None, token: 0, id: String::new() }
}
