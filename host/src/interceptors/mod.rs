//! The chain around each call. Each link has one concern.

mod cleanup;
mod events;
mod hold;
mod invoke;
mod observability;
mod outcome;
mod retry;

use std::sync::Arc;

use crate::Interceptor;
use crate::chain::Chain;
use crate::engine::Engine;

/// Where an interceptor goes in the chain: observability, events, cleanup, **`Call`**, retry,
/// **`Attempt`**, locks and trackers, **`Guest`**.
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

pub(crate) fn chain(mut added: Vec<(Position, Box<dyn Interceptor>)>, engine: Arc<Engine>) -> Chain {
    let mut at = |position| added.extract_if(.., |(at, _)| *at == position).map(|(_, link)| link).collect::<Vec<_>>();
    let mut chain: Vec<Box<dyn Interceptor>> =
        vec![Box::new(observability::Observability), Box::new(events::Events), Box::new(cleanup::Cleanup)];
    chain.extend(at(Position::Call));
    chain.push(Box::new(retry::Retry));
    chain.extend(at(Position::Attempt));
    chain.push(Box::new(hold::Hold));
    chain.extend(at(Position::Guest));
    chain.push(Box::new(invoke::Invoke(engine)));
    chain.into()
}
