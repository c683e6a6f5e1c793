//! Finds the owner of a slot.
//!
//! A map has no version, and the node that answers first may be one that has left the Cluster, joined another,
//! or been cut off from the rest. So several nodes are asked, and two that agree are believed.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use futures::{StreamExt, stream::FuturesUnordered};
use tokio::{runtime::Handle, sync::Mutex};

use super::{servers::Servers, slot_map::SlotMap};
use crate::backend::redis::{
    config::Address,
    fault::{Fault, REPAIR_CLUSTER},
    retry::ATTEMPT,
};
use crate::proto::lane::Track;

/// How long a map serves the partitions that ask together.
const MAP_LIFE: Duration = Duration::from_millis(100);

/// How many of the map's nodes are asked for a new one, and how many of the URL's.
const SOURCES: usize = 3;

/// How long the other nodes get to confirm or contradict the first that knows the Cluster.
const SECOND_OPINION: Duration = Duration::from_millis(250);

pub(super) struct Cluster {
    servers: Arc<Servers>,
    runtime: Handle,
    /// The map in use, and when it was read.
    map: Mutex<(SlotMap, Option<Instant>)>,
}

impl Cluster {
    pub fn new(servers: Arc<Servers>) -> Self {
        Self { servers, runtime: Handle::current(), map: Mutex::default() }
    }

    pub async fn owner(&self, slot: u16) -> Result<Address, Fault> {
        let (map, read) = &mut *self.map.lock().await;
        if read.is_none_or(|read| read.elapsed() > MAP_LIFE) {
            *map = self.next_map(map, slot).await?;
            *read = Some(Instant::now());
            let seeds = &self.servers.config.addresses;
            self.servers.retain(|address| map.nodes.contains(address) || seeds.contains(address));
        }
        let unserved =
            || Fault::refusing(&self.servers.config, format_args!("no node serves slot {slot}"), REPAIR_CLUSTER);
        map.owner(slot).cloned().ok_or_else(unserved)
    }

    async fn next_map(&self, known: &SlotMap, slot: u16) -> Result<SlotMap, Fault> {
        let config = &self.servers.config;
        let members = fastrand::choose_multiple(&known.nodes, SOURCES);
        let seeds = fastrand::choose_multiple(config.addresses.iter().filter(|seed| !members.contains(seed)), SOURCES);
        // A seed may be another name for a member, which must not count as a second opinion.
        let sources = members.iter().map(|member| (*member, true)).chain(seeds.into_iter().map(|seed| (seed, false)));
        let mut answers: FuturesUnordered<_> =
            sources.map(|(source, is_member)| async move { (self.read(source).await, is_member) }).collect();

        let (mut opinions, mut deadline) = (Vec::<(SlotMap, bool)>::new(), Instant::now() + ATTEMPT);
        let mut fallback = Err(Fault::unreachable(config, "timed out"));
        while let Ok(Some((answer, is_member))) = tokio::time::timeout_at(deadline.into(), answers.next()).await {
            match answer {
                Ok(map) if known.nodes.is_empty() => return Ok(map),
                Ok(map) if map.is_akin_to(known) => {
                    let agrees =
                        |(other, of_member): &(SlotMap, bool)| *of_member && other.owner(slot) == map.owner(slot);
                    if is_member && opinions.iter().any(agrees) {
                        return Ok(map);
                    }
                    deadline = deadline.min(Instant::now() + SECOND_OPINION);
                    opinions.push((map, is_member));
                }
                // Another Cluster is followed only when nobody knows ours, as after it was built anew.
                answer => fallback = fallback.or(answer),
            }
        }
        // At random, so that no one node can mislead every attempt.
        fastrand::choice(opinions).map(|(map, _)| map).map_or(fallback, Ok)
    }

    /// In a task of its own, so that a far node is connected to by the next time even if it is too late for this.
    async fn read(&self, source: &Address) -> Result<SlotMap, Fault> {
        let (servers, address) = (self.servers.clone(), source.clone());
        let reading = async move { SlotMap::read(&*servers.get(&address, Track::Main).await?).await };
        match self.runtime.spawn(async { tokio::time::timeout(ATTEMPT, reading).await }).await {
            Ok(Ok(Ok(map))) if map.nodes.is_empty() => Err(Fault::refusing(
                source,
                "it knows of no slots, so it has left its Cluster or has yet to join one",
                "name a node that is in the Cluster, or several",
            )),
            Ok(Ok(answer)) => answer,
            Ok(Err(_)) | Err(_) => Err(Fault::unreachable(source, "timed out")),
        }
    }
}
