//! The chain around each call. Each link has one concern.

mod cleanup;
mod events;
mod lock;
mod observability;
mod retry;
mod tracker;

use std::fmt;

use async_trait::async_trait;
use futures::future::BoxFuture;
pub use retry::RetryPolicy;

use crate::{Call, Outcome, Result, Run};

/// Code that runs around calls and runs. Add one with [`HostBuilder::interceptor`](crate::HostBuilder::interceptor).
///
/// ```
/// use penstock_host::{Call, Error, ErrorKind, Interceptor, Next, Result, async_trait};
///
/// struct ReadOnly;
///
/// #[async_trait]
/// impl Interceptor for ReadOnly {
///     async fn call(&self, call: &mut Call, next: Next<'_>) -> Result<String> {
///         if call.definition().name == "migrate" {
///             return Err(Error::new(ErrorKind::Denied, "migrations are frozen"));
///         }
///         next.run(call).await
///     }
/// }
/// ```
#[async_trait]
pub trait Interceptor: Send + Sync + 'static {
    /// When false, this call skips the interceptor at no cost.
    fn applies(&self, _call: &Call) -> bool {
        true
    }

    /// Wraps the rest of the chain. The deadline bounds `next`; waits of your own are yours to bound.
    async fn call(&self, call: &mut Call, next: Next<'_>) -> Result<String>;

    /// Hears that a run starts. It must not block.
    fn run_started(&self, _run: &Run) {}

    /// Hears once that a run has ended. Inner interceptors hear first.
    async fn run_ended(&self, _run: &Run, _outcome: Outcome) {}
}

/// Where an interceptor goes in the chain: observability, events, cleanup, **`Call`**, retry,
/// **`Attempt`**, lock, tracker, **`Guest`**.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Position {
    /// Once for each call.
    Call,
    /// Once for each attempt, before it waits for anything.
    Attempt,
    /// Once for each attempt that holds its permits and guards.
    Guest,
}

/// The rest of the chain, which ends in the activity.
#[derive(Clone, Copy)]
pub struct Next<'a>(&'a [Box<dyn Interceptor>]);

impl<'a> Next<'a> {
    pub(crate) fn new(chain: &'a [Box<dyn Interceptor>]) -> Self {
        Self(chain)
    }

    /// Passes the call on.
    pub fn run<'c>(self, call: &'c mut Call) -> BoxFuture<'c, Result<String>>
    where
        'a: 'c,
    {
        match self.0.iter().position(|interceptor| interceptor.applies(call)) {
            Some(index) => self.0[index].call(call, Next(&self.0[index + 1..])),
            None => Box::pin(crate::engine::invoke(call)),
        }
    }
}

impl fmt::Debug for Next<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Next").finish_non_exhaustive()
    }
}

pub(crate) fn chain(mut added: Vec<(Position, Box<dyn Interceptor>)>) -> Vec<Box<dyn Interceptor>> {
    let mut at = |position| added.extract_if(.., |(at, _)| *at == position).map(|(_, link)| link).collect::<Vec<_>>();
    let mut chain: Vec<Box<dyn Interceptor>> =
        vec![Box::new(observability::Observability), Box::new(events::Events), Box::new(cleanup::Cleanup)];
    chain.extend(at(Position::Call));
    chain.push(Box::new(retry::Retry));
    chain.extend(at(Position::Attempt));
    chain.push(Box::new(lock::Locks));
    chain.push(Box::new(tracker::Trackers));
    chain.extend(at(Position::Guest));
    chain
}

/// The word for how a call ended, from a fixed list.
fn outcome_of(result: &Result<String>) -> &'static str {
    result.as_ref().map_or_else(|error| error.kind().as_str(), |_| "ok")
}

/// How a call ends when its future is dropped.
const ABANDONED: &str = "cancelled";
