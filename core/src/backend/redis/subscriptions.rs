//! The channels that a lane listens to on its connection.

use std::{collections::HashSet, mem, sync::Arc};

use futures::future::try_join_all;

use super::{
    fault::Fault,
    keys::Partition,
    node::{Node, Subscribed},
};
use crate::{
    proto::{Op, Request},
    session::State,
};

/// How many resources a lane stays subscribed to after their last watcher has gone.
const MAX_UNWATCHED: usize = 1024;

#[derive(Default)]
pub(super) struct Subscriptions {
    watched: HashSet<Arc<str>>,
    follows_changes: bool,
    /// Go ahead of the next call.
    unsent: Vec<String>,
    /// Redis had no memory for these. The rules run all the same, so the lane goes on without them.
    refused: Vec<String>,
    /// Whether some are being asked for again.
    is_retrying: bool,
}

impl Subscriptions {
    /// For a new connection, with the channels that every client needs.
    pub fn new(client: u64) -> Self {
        Self { unsent: vec!["all".to_owned(), format!("to:{client:016x}")], ..Self::default() }
    }

    /// The channels that must be subscribed to before these requests run.
    pub fn needed_for(&mut self, requests: &[Request], follows_changes: bool) -> Vec<String> {
        if follows_changes && !mem::replace(&mut self.follows_changes, true) {
            self.unsent.push("changes".to_owned());
        }
        for Request { target, op, .. } in requests {
            if matches!(op, Op::Read { watch: true }) && self.watched.insert(target.path.clone()) {
                self.unsent.push(format!("on:{}", target.path));
            }
        }
        mem::take(&mut self.unsent)
    }

    /// Notes how subscribing went. Says whether pushes were missed that now come.
    pub fn note(&mut self, answers: Vec<(String, Subscribed)>) -> bool {
        let is_late = answers.iter().any(|(_, answer)| *answer == Subscribed::Late);
        let (was_retrying, was_refused) = (!answers.is_empty() && mem::take(&mut self.is_retrying), self.are_refused());
        let refused = answers.into_iter().filter(|(_, answer)| *answer == Subscribed::OutOfMemory);
        self.refused.extend(refused.map(|(name, _)| name));
        if self.are_refused() && !was_refused && !was_retrying {
            tracing::warn!("Redis is out of memory and refuses subscriptions, so waiters poll: raise maxmemory");
        }
        is_late || (was_retrying && !self.are_refused())
    }

    fn are_refused(&self) -> bool {
        !self.refused.is_empty()
    }

    /// Has the refused channels asked for again with the next call. Says whether pushes are being missed.
    pub fn retry(&mut self) -> bool {
        self.is_retrying |= self.are_refused();
        self.unsent.append(&mut self.refused);
        self.is_retrying
    }

    /// The client library waits for ever for the answer to an `SUNSUBSCRIBE`, so subscriptions that nobody
    /// needs are shed by starting a new connection.
    pub fn are_too_many(&self, state: &State) -> bool {
        let is_needed = |path: &str| {
            state.resources.get(path).is_some_and(|each| each.is_watched() || state.session.has_waiters(&each.target))
        };
        self.watched.len() > MAX_UNWATCHED
            && self.watched.iter().filter(|path| !is_needed(path)).count() > MAX_UNWATCHED
    }
}

/// Subscribes, with one command for each channel since Redis answers once for each, and has `call` follow them.
pub(super) async fn subscribe<T>(
    node: &Node,
    partition: &Partition,
    channels: Vec<String>,
    call: impl Future<Output = Result<T, Fault>>,
) -> Result<(Vec<(String, Subscribed)>, T), Fault> {
    let all = try_join_all(channels.iter().map(|name| node.subscribe(partition.channel(name))));
    // Were tokio to interrupt the first poll of those, the call would overtake some.
    let (answers, reply) = futures::join!(tokio::task::unconstrained(all), call);
    Ok((channels.iter().cloned().zip(answers?).collect(), reply?))
}
