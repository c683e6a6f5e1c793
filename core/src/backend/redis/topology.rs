//! Finds the primary of a partition: on one server, through Sentinels, or in a Cluster.

use std::{
    ops::RangeInclusive,
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use futures::{StreamExt, future::select_ok, stream::FuturesUnordered};
use redis::{FromRedisValue, Value, cmd};

use super::{
    RedisConfig,
    config::Address,
    fault::{Fault, Remedy},
    keys::{CLUSTER_PARTITIONS, Partition},
    node::{Inbox, Login, Node, Nodes, fields},
};
use crate::printable;

/// How often the Sentinels are asked who the primary is. A deposed one may go on accepting writes, so
/// nothing else would tell.
const SENTINEL_INTERVAL: Duration = Duration::from_millis(250);

/// No answer of the primary is believed when the Sentinels were last heard longer ago. It is below the
/// second that the hold-back after a failover adds to the lease.
const LONGEST_GAP: Duration = Duration::from_millis(750);

/// How long the other Sentinels get once one has answered.
const SENTINEL_GRACE: Duration = Duration::from_millis(150);

/// How long a Cluster's map serves the partitions that ask together.
const MAP_LIFE: Duration = Duration::from_millis(100);

/// How many nodes are asked for that map at once.
const MAP_SOURCES: usize = 3;

/// Which connection to a server.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Track {
    Main,
    /// For `WAIT`, which stalls everything behind it.
    Confirm,
}

pub(super) struct Topology {
    pub config: RedisConfig,
    pub inbox: Inbox,
    pub clustered: bool,
    main: Nodes,
    confirm: Nodes,
    sentinels: Nodes,
    /// The Sentinels' newest word: its configuration epoch, and the primary.
    primary: parking_lot::Mutex<Option<(u64, Address)>>,
    /// Up to when a failover would have been noticed.
    watched_until: parking_lot::Mutex<Instant>,
    map: tokio::sync::Mutex<SlotMap>,
}

#[derive(Default)]
struct SlotMap {
    read: Option<Instant>,
    primaries: Vec<(RangeInclusive<u16>, Address)>,
    nodes: Vec<Address>,
}

impl Topology {
    /// Makes the first connection, and learns from it what kind of Redis this is.
    pub async fn discover(config: RedisConfig) -> Result<Arc<Self>, Fault> {
        let mut topology = Self {
            config,
            inbox: Inbox::default(),
            clustered: false,
            main: Nodes::default(),
            confirm: Nodes::default(),
            sentinels: Nodes::default(),
            primary: parking_lot::Mutex::default(),
            watched_until: Instant::now().into(),
            map: tokio::sync::Mutex::default(),
        };
        let node = match topology.config.service {
            Some(_) => topology.node(&topology.ask_sentinels().await?, Track::Main).await?,
            None => {
                select_ok(topology.config.addresses.iter().map(|seed| Box::pin(topology.node(seed, Track::Main))))
                    .await?
                    .0
            }
        };
        let (address, version) = (&node.address, printable(node.said("version")));
        if version.split('.').next().and_then(|major| major.parse::<u32>().ok()).is_some_and(|major| major < 7) {
            return Err(Fault::rejected(format!(
                "Redis at {address} is version {version}: Penstock needs 7.0 or later"
            )));
        }
        match node.said("mode") {
            "cluster" => topology.clustered = true,
            "sentinel" => {
                return Err(Fault::rejected(format!(
                    "{address} is a Sentinel: write redis+sentinel://{address}/SERVICE"
                )));
            }
            _ if topology.config.service.is_none() && topology.config.addresses.len() > 1 => {
                return Err(Fault::rejected(format!(
                    "{address} is not in a Cluster: name one server, or its Sentinels"
                )));
            }
            _ => {}
        }
        let topology = Arc::new(topology);
        if topology.config.service.is_some() {
            tokio::spawn(follow_sentinels(Arc::downgrade(&topology)));
        }
        Ok(topology)
    }

    pub fn partitions(&self) -> usize {
        if self.clustered { CLUSTER_PARTITIONS } else { 1 }
    }

    pub fn partition(&self, index: usize) -> Partition {
        Partition::new(index, self.config.database)
    }

    /// The shared connection to the partition's primary.
    pub async fn primary_of(&self, partition: &Partition, track: Track) -> Result<Arc<Node>, Fault> {
        self.node(&self.locate(partition).await?, track).await
    }

    /// A connection to it for one user alone.
    pub async fn own_connection(&self, partition: &Partition) -> Result<Node, Fault> {
        Node::open(&self.config, &self.locate(partition).await?, Login::Server, Inbox::default()).await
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

    async fn node(&self, address: &Address, track: Track) -> Result<Arc<Node>, Fault> {
        let nodes = if track == Track::Main { &self.main } else { &self.confirm };
        nodes.get(address, Node::open(&self.config, address, Login::Server, self.inbox.clone())).await
    }

    async fn locate(&self, partition: &Partition) -> Result<Address, Fault> {
        if self.clustered {
            return self.ask_cluster(partition.slot()).await;
        }
        let followed = self.primary.lock().as_ref().map(|(_, primary)| primary.clone());
        followed
            .or_else(|| self.config.addresses.first().cloned())
            .ok_or_else(|| Fault::unreachable(&self.config, "no address"))
    }

    /// Whether this process was stopped or starved for so long that its primary may be a deposed one.
    pub fn may_have_missed_failover(&self) -> bool {
        self.config.service.is_some() && self.watched_until.lock().elapsed() > LONGEST_GAP
    }

    /// Asks the Sentinels, and ends the connections to any server but the primary.
    pub async fn follow_primary(&self) {
        let started = Instant::now();
        let watched = match self.ask_sentinels().await {
            Ok(primary) => {
                for nodes in [&self.main, &self.confirm] {
                    nodes.retain(|address| *address == primary);
                }
                started
            }
            Err(fault) => {
                tracing::debug!(error = %fault.error, "no Sentinel answered");
                Instant::now()
            }
        };
        let mut watched_until = self.watched_until.lock();
        *watched_until = watched.max(*watched_until);
    }

    /// Takes the word of the Sentinel with the newest configuration.
    async fn ask_sentinels(&self) -> Result<Address, Fault> {
        let mut answers: FuturesUnordered<_> =
            self.config.addresses.iter().map(|address| self.ask_sentinel(address)).collect();
        let mut best = Err(Fault::unreachable(&self.config, "no Sentinel answered"));
        while best.is_err()
            && let Some(answer) = answers.next().await
        {
            best = answer;
        }
        let mut best = best?;
        let mut others = std::pin::pin!(answers.take_until(tokio::time::sleep(SENTINEL_GRACE)));
        while let Some(answer) = others.next().await {
            best = answer.ok().filter(|(epoch, _)| *epoch > best.0).unwrap_or(best);
        }
        let mut primary = self.primary.lock();
        // A Sentinel that lags must not lead us back, while Sentinels that were set up anew must be followed.
        let lagging = |known: &(u64, Address)| best.0 < known.0 && self.main.is_live(&known.1);
        let best = primary.take().filter(lagging).unwrap_or(best);
        Ok(primary.insert(best).1.clone())
    }

    async fn ask_sentinel(&self, address: &Address) -> Result<(u64, Address), Fault> {
        let config = &self.config;
        let open =
            |username, password| Node::open(config, address, Login::Sentinel { username, password }, Inbox::default());
        let log_in = async {
            match (open(None, config.sentinel_password.as_deref()).await, config.password.as_deref()) {
                (Err(fault), Some(password)) if fault.remedy == Remedy::None && config.sentinel_password.is_none() => {
                    open(config.username.as_deref(), Some(password)).await
                }
                (opened, _) => opened,
            }
        };
        let sentinel = self.sentinels.get(address, log_in).await?;
        let service = config.service.as_deref().unwrap_or("");
        // The epoch is read first, so that a new one is never paired with the old address.
        let state = sentinel.send(cmd("SENTINEL").arg("MASTER").arg(service)).await;
        let epoch = state.map(fields).ok().and_then(|state| state.get("config-epoch")?.parse().ok());
        let primary: Option<(String, u16)> =
            sentinel.query(cmd("SENTINEL").arg("GET-MASTER-ADDR-BY-NAME").arg(service)).await?;
        let unknown = || {
            let service = printable(service);
            Fault::rejected(format!(
                "the Sentinel at {address} knows no service \"{service}\": `SENTINEL MASTERS` lists them"
            ))
        };
        primary.map(|(host, port)| (epoch.unwrap_or(0), Address { host, port })).ok_or_else(unknown)
    }

    async fn ask_cluster(&self, slot: u16) -> Result<Address, Fault> {
        let mut map = self.map.lock().await;
        if map.read.is_none_or(|read| read.elapsed() > MAP_LIFE) {
            let mut sources: Vec<_> = map.nodes.iter().chain(&self.config.addresses).cloned().collect();
            fastrand::shuffle(&mut sources);
            let asking = sources.iter().take(MAP_SOURCES).map(|source| Box::pin(self.read_map(source)));
            let fresh = select_ok(asking).await?.0;
            *map = fresh;
            for nodes in [&self.main, &self.confirm] {
                nodes.retain(|address| map.nodes.contains(address) || self.config.addresses.contains(address));
            }
        }
        let owner = map.primaries.iter().find(|(slots, _)| slots.contains(&slot));
        let unserved = || Fault::unreachable(&self.config, format_args!("no node serves slot {slot}"));
        owner.map(|(_, address)| address.clone()).ok_or_else(unserved)
    }

    async fn read_map(&self, source: &Address) -> Result<SlotMap, Fault> {
        let node = self.node(source, Track::Main).await?;
        let ranges: Vec<Vec<Value>> = node.query(cmd("CLUSTER").arg("SLOTS")).await?;
        let number = |value: &Value| u16::from_redis_value_ref(value).ok();
        let address = |value: &Value| {
            let [host, port, ..] = value.as_sequence()? else {
                return None;
            };
            // A node that does not know its own address leaves it out.
            let host = String::from_redis_value_ref(host).ok().filter(|host| !host.is_empty());
            Some(Address { host: host.unwrap_or_else(|| source.host.clone()), port: number(port)? })
        };
        let mut map = SlotMap { read: Some(Instant::now()), ..SlotMap::default() };
        for range in &ranges {
            let [first, last, servers @ ..] = range.as_slice() else {
                return Err(node.garbled());
            };
            let slots = number(first).zip(number(last)).map(|(first, last)| first..=last);
            map.primaries.extend(slots.zip(servers.first().and_then(address)));
            for server in servers.iter().filter_map(address) {
                if !map.nodes.contains(&server) {
                    map.nodes.push(server);
                }
            }
        }
        Ok(map)
    }
}

async fn follow_sentinels(topology: Weak<Topology>) {
    loop {
        tokio::time::sleep(SENTINEL_INTERVAL).await;
        let Some(topology) = topology.upgrade() else {
            return;
        };
        let mut asking = std::pin::pin!(topology.follow_primary());
        // Silent Sentinels are no reason to doubt the primary, so waiting for them counts as watching.
        while tokio::time::timeout(SENTINEL_INTERVAL, &mut asking).await.is_err() {
            if !topology.may_have_missed_failover() {
                *topology.watched_until.lock() = Instant::now();
            }
        }
    }
}
