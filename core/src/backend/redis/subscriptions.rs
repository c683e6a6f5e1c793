//! The channels that a lane listens to on its connection.

use std::{collections::HashSet, sync::Arc};

use super::{
    fault::Fault,
    keys::Partition,
    node::{Node, Subscribed},
};
use crate::{
    backend::{Listener, Request},
    protocol::Op,
};

/// How many resources a lane stays subscribed to after their last watcher has gone.
const MOST_UNWATCHED: usize = 1024;

#[derive(Default)]
pub(super) struct Subscriptions {
    watched: HashSet<Arc<str>>,
    following: bool,
    /// The channels that Redis had no memory for. The rules run all the same, so the lane goes on without them.
    refused: Vec<String>,
}

impl Subscriptions {
    /// Starts on a new connection, with the channels that every client needs.
    pub async fn start(node: &Node, partition: &Partition, client: u64) -> Result<Self, Fault> {
        let mut subscriptions = Self::default();
        subscriptions.add(node, partition, vec!["all".to_owned(), format!("to:{client:016x}")]).await?;
        Ok(subscriptions)
    }

    /// Subscribes to whatever these requests' senders will listen for, before they read.
    pub async fn prepare(
        &mut self,
        node: &Node,
        partition: &Partition,
        requests: &[Request],
        following: bool,
    ) -> Result<(), Fault> {
        let mut channels = Vec::new();
        if following && !std::mem::replace(&mut self.following, true) {
            channels.push("changes".to_owned());
        }
        for Request { target, op, .. } in requests {
            if matches!(op, Op::Read { watch: true }) && self.watched.insert(target.path.clone()) {
                channels.push(format!("on:{}", target.path));
            }
        }
        if channels.is_empty() { Ok(()) } else { Box::pin(self.add(node, partition, channels)).await }
    }

    /// Whether pushes are being missed.
    pub fn are_refused(&self) -> bool {
        !self.refused.is_empty()
    }

    /// Asks again for the channels that were refused.
    pub async fn retry(&mut self, node: &Node, partition: &Partition) -> Result<(), Fault> {
        self.refused = subscribe(node, partition, &self.refused).await?;
        Ok(())
    }

    async fn add(&mut self, node: &Node, partition: &Partition, channels: Vec<String>) -> Result<(), Fault> {
        let refused = subscribe(node, partition, &channels).await?;
        if !refused.is_empty() && !self.are_refused() {
            tracing::warn!("Redis is out of memory and refuses subscriptions, so waiters poll: raise maxmemory");
        }
        self.refused.extend(refused);
        Ok(())
    }

    /// The client library waits for ever for the answer to an `SUNSUBSCRIBE`, so subscriptions that nobody
    /// needs are shed by starting a new connection.
    pub fn shed(&self, node: &Node, listener: &dyn Listener) {
        if self.watched.len() > MOST_UNWATCHED
            && self.watched.iter().filter(|path| !listener.is_watching(path)).count() > MOST_UNWATCHED
        {
            node.kill();
        }
    }
}

/// One command for each channel, since Redis answers once for each. Gives those that it had no memory for.
async fn subscribe(node: &Node, partition: &Partition, channels: &[String]) -> Result<Vec<String>, Fault> {
    let subscriptions = channels.iter().map(|name| node.subscribe(partition.channel(name)));
    let answers = channels.iter().zip(futures::future::try_join_all(subscriptions).await?);
    Ok(answers.filter(|(_, answer)| *answer == Subscribed::OutOfMemory).map(|(name, _)| name.clone()).collect())
}
