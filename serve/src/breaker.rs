//! Fails work that needs Redis at once while Redis is down, instead of letting each call find out slowly.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use backon::BackoffBuilder;
use penstock_core::Client;
use penstock_host::{Call, Error, ErrorKind, Interceptor, Next};

use crate::backoff::backoff;

const SUSPICIOUS_PING: Duration = Duration::from_secs(1);
const FIRST_PROBE_DELAY: Duration = Duration::from_millis(100);
const MAX_PROBE_DELAY: Duration = Duration::from_secs(1);

/// Opens when the connection drops, or a call and then a ping find Redis unreachable. Closes when a ping succeeds.
/// The trial is a ping, never a user's call, so no call pays for finding out.
#[derive(Clone)]
pub(crate) struct Breaker {
    client: Client,
    locking_disabled: bool,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    probing: AtomicBool,
    open: AtomicBool,
}

impl Breaker {
    pub(crate) fn new(client: Client, locking_disabled: bool) -> Self {
        Self { client, locking_disabled, state: Arc::default() }
    }

    pub(crate) fn is_open(&self) -> bool {
        self.state.open.load(Ordering::Relaxed) || !self.client.is_connected()
    }

    pub(crate) async fn guard<T>(&self, work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        if self.is_open() {
            return Err(Error::new(ErrorKind::Unavailable, "Redis is unreachable; retry when it is back"));
        }
        let result = work.await;
        if result.as_ref().is_err_and(|error| error.kind() == ErrorKind::Unavailable) {
            self.investigate();
        }
        result
    }

    /// Only the ping opens the breaker: a guest or the state store can report `unavailable` too.
    fn investigate(&self) {
        if self.state.probing.swap(true, Ordering::AcqRel) {
            return;
        }
        let (client, state) = (self.client.clone(), self.state.clone());
        tokio::spawn(async move {
            if !matches!(tokio::time::timeout(SUSPICIOUS_PING, client.ping()).await, Ok(Ok(()))) {
                state.open.store(true, Ordering::Relaxed);
                for pause in backoff(FIRST_PROBE_DELAY, MAX_PROBE_DELAY).build() {
                    tokio::time::sleep(pause).await;
                    if client.ping().await.is_ok() {
                        break;
                    }
                }
            }
            state.open.store(false, Ordering::Relaxed);
            state.probing.store(false, Ordering::Release);
        });
    }
}

#[penstock_host::async_trait]
impl Interceptor for Breaker {
    fn applies(&self, call: &Call) -> bool {
        let definition = call.definition();
        !(definition.trackers.is_empty() && (definition.locks.is_empty() || self.locking_disabled))
    }

    async fn call(&self, call: &mut Call, next: Next<'_>) -> Result<String, Error> {
        if self.is_open() {
            let message = "Redis is unreachable, so this was not started; retry when Redis is back";
            return Err(Error::new(ErrorKind::Unavailable, message));
        }
        self.guard(next.run(call)).await
    }
}
