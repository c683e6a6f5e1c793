//! Finds the primary of a partition: on one server, through Sentinels, or in a Cluster.

mod cluster;
mod quorum;
mod sentinels;
mod servers;
mod slot_map;

use std::sync::Arc;

use futures::future::select_ok;

pub(super) use self::servers::is_replica;
use self::{cluster::Cluster, sentinels::Sentinels, servers::Servers};
use super::{
    config::{Address, RedisConfig},
    fault::Fault,
    keys::{CLUSTER_PARTITIONS, Partition},
    node::{Listener, Node},
};
use crate::{printable, proto::lane::Track};

pub(super) struct Topology {
    pub config: RedisConfig,
    pub listener: Listener,
    servers: Arc<Servers>,
    shape: Shape,
}

enum Shape {
    Single(Address),
    Sentinels(Arc<Sentinels>),
    Cluster(Cluster),
}

impl Topology {
    /// Makes the first connection, and learns from it what kind of Redis this is.
    pub async fn discover(config: RedisConfig) -> Result<Arc<Self>, Fault> {
        let listener = Listener::default();
        let servers = Arc::new(Servers::new(config.clone(), listener.clone()));
        let shape = if config.service.is_some() {
            let sentinels = Sentinels::start(servers.clone()).await?;
            first_contact(&servers, &sentinels.primary()?).await?;
            Shape::Sentinels(sentinels)
        } else {
            let (node, _) =
                select_ok(config.addresses.iter().map(|seed| Box::pin(first_contact(&servers, seed)))).await?;
            match node.said("mode") {
                "cluster" => Shape::Cluster(Cluster::new(servers.clone())),
                _ => Shape::Single(node.address.clone()),
            }
        };
        Ok(Arc::new(Self { config, listener, servers, shape }))
    }

    pub fn is_cluster(&self) -> bool {
        matches!(self.shape, Shape::Cluster(_))
    }

    pub fn partitions(&self) -> usize {
        if self.is_cluster() { CLUSTER_PARTITIONS } else { 1 }
    }

    pub fn partition(&self, index: usize) -> Partition {
        Partition::new(index, self.partitions(), self.config.database)
    }

    /// The shared connection to the partition's primary.
    pub async fn primary_of(&self, partition: &Partition, track: Track) -> Result<Arc<Node>, Fault> {
        let address = self.locate(partition).await?;
        let node = self.servers.get(&address, track).await;
        if let (Err(_), Shape::Sentinels(sentinels)) = (&node, &self.shape) {
            sentinels.distrust(&address);
        }
        // The Sentinels may have moved on while the connection was being opened.
        if let (Ok(node), Shape::Sentinels(sentinels)) = (&node, &self.shape)
            && sentinels.primary()? != address
        {
            node.kill();
            return Err(Fault::unreachable(&address, "it is no longer the primary"));
        }
        node
    }

    /// A connection to it for one user alone.
    pub async fn own_connection(&self, partition: &Partition) -> Result<Node, Fault> {
        self.servers.open(&self.locate(partition).await?, Listener::default()).await
    }

    /// Every primary that has a partition.
    pub async fn primaries(&self) -> Result<Vec<Arc<Node>>, Fault> {
        let mut nodes = Vec::<Arc<Node>>::new();
        for index in 0..self.partitions() {
            let node = self.primary_of(&self.partition(index), Track::Main).await?;
            if nodes.iter().all(|known| known.address != node.address) {
                nodes.push(node);
            }
        }
        Ok(nodes)
    }

    async fn locate(&self, partition: &Partition) -> Result<Address, Fault> {
        match &self.shape {
            Shape::Single(address) => Ok(address.clone()),
            Shape::Sentinels(sentinels) => sentinels.primary(),
            Shape::Cluster(cluster) => cluster.owner(partition.slot()).await,
        }
    }

    /// Whether this process was stopped or starved for so long that its primary may be a deposed one.
    pub fn may_have_missed_failover(&self) -> bool {
        matches!(&self.shape, Shape::Sentinels(sentinels) if sentinels.may_have_missed_failover())
    }

    /// Asks the Sentinels, and ends the connections to any server but the primary.
    pub async fn follow_primary(&self) {
        if let Shape::Sentinels(sentinels) = &self.shape {
            sentinels.catch_up().await;
        }
    }
}

/// Connects to a server, and checks that it is of a kind that the URL can mean.
async fn first_contact(servers: &Servers, address: &Address) -> Result<Arc<Node>, Fault> {
    let (node, config) = (servers.get(address, Track::Main).await?, &servers.config);
    let version = printable(node.said("version"));
    let major = version.split('.').next().and_then(|major| major.parse::<u32>().ok());
    let refusal = match node.said("mode") {
        _ if major.is_some_and(|major| major < 7) => {
            format!("Redis at {address} is version {version}: Penstock needs 7.0 or later")
        }
        "sentinel" => format!("{address} is a Sentinel: write redis+sentinel://{address}/SERVICE"),
        mode if mode != "cluster" && config.service.is_none() && config.addresses.len() > 1 => {
            format!("{address} is not in a Cluster: name one server, or its Sentinels")
        }
        _ => return Ok(node),
    };
    Err(Fault::rejected(refusal))
}
