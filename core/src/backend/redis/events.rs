//! A namespace's capped stream of events.

use std::sync::Arc;

use futures::stream::{self, BoxStream, StreamExt};
use redis::cmd;

use super::{
    fault::Fault,
    keys::Partition,
    node::{Node, SILENCE},
    retry::persist,
    topology::Topology,
};
use crate::{
    EventsFrom, Namespace, Result,
    proto::{RETRY_TIMEOUT, lane::Track},
    session::EVENTS_KEPT,
};

const SCRIPT: &str = include_str!("event.lua");
const PAGE: usize = 256;

/// A stream entry: its id, and its one field and value.
type Stored = (String, (String, String));

fn partition_of(topology: &Topology, namespace: &Namespace) -> Partition {
    let hash = crc16::State::<crc16::XMODEM>::calculate(namespace.as_str().as_bytes());
    topology.partition(usize::from(hash) % topology.partitions())
}

/// The work of adding pairs of id and event, which owns all it needs.
pub(super) fn publish(
    topology: Arc<Topology>,
    namespace: &Namespace,
    events: &[(&str, &str)],
) -> impl Future<Output = Result<()>> + use<> {
    let partition = partition_of(&topology, namespace);
    let mut command = cmd("EVAL");
    command.arg(SCRIPT).arg(2).arg(&partition.event_keys(namespace)).arg(EVENTS_KEPT).arg(events);
    async move {
        let send = || async { topology.primary_of(&partition, Track::Main).await?.send(&command).await };
        Ok(persist(&topology.config, RETRY_TIMEOUT, send).await.map(drop)?)
    }
}

/// Reads with a blocking command, so it has a connection of its own.
struct Follower {
    topology: Arc<Topology>,
    partition: Partition,
    stream: String,
    node: tokio::sync::Mutex<Option<Node>>,
}

impl Follower {
    async fn ask<T: redis::FromRedisValue>(&self, command: &redis::Cmd) -> Result<T, Fault> {
        let attempt = || async {
            let mut kept = self.node.lock().await;
            let node = match kept.take() {
                Some(node) => node,
                None => self.topology.own_connection(&self.partition).await?,
            };
            let answer = node.query(command).await?;
            *kept = Some(node);
            Ok(answer)
        };
        persist(&self.topology.config, RETRY_TIMEOUT, attempt).await
    }

    async fn read_after(&self, last: &str) -> Result<Vec<Stored>, Fault> {
        let mut command = cmd("XREAD");
        command
            .arg("COUNT")
            .arg(PAGE)
            .arg("BLOCK")
            .arg(SILENCE.as_millis() as u64 / 2)
            .arg("STREAMS")
            .arg(&self.stream)
            .arg(last);
        let streams: Option<std::collections::HashMap<String, Vec<Stored>>> = self.ask(&command).await?;
        Ok(streams.into_iter().flat_map(|streams| streams.into_values()).flatten().collect())
    }
}

pub(super) async fn follow(
    topology: Arc<Topology>,
    namespace: &Namespace,
    from: EventsFrom,
) -> Result<BoxStream<'static, Result<String>>> {
    let partition = partition_of(&topology, namespace);
    let [stream, _] = partition.event_keys(namespace);
    let follower = Follower { topology, partition, stream, node: tokio::sync::Mutex::default() };
    let newest: Vec<Stored> =
        follower.ask(cmd("XREVRANGE").arg(&follower.stream).arg("+").arg("-").arg("COUNT").arg(1)).await?;
    let last = newest.into_iter().next().filter(|_| from == EventsFrom::Now).map_or("0-0".to_owned(), |(id, _)| id);
    let pages = stream::unfold((follower, last), |(follower, mut last)| async move {
        let items: Vec<_> = match follower.read_after(&last).await {
            Ok(page) => {
                last = page.last().map_or(last, |(id, _)| id.clone());
                page.into_iter().map(|(_, (_, event))| Ok(event)).collect()
            }
            Err(fault) => {
                // A refusal comes at once, and would be asked for again at once.
                tokio::time::sleep(SILENCE / 4).await;
                vec![Err(fault.error)]
            }
        };
        Some((stream::iter(items), (follower, last)))
    });
    Ok(pages.flatten().boxed())
}
