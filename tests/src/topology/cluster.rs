//! A Cluster of three shards.

use redis::Value;

use super::{Topology, TopologyBuilder};
use crate::server::ADMIN;
use crate::{Redis, eventually, free_port};

const SHARDS: usize = 3;
const PARTITIONS: usize = 64;
const SLOTS: usize = 16_384;

impl TopologyBuilder {
    /// Starts a Cluster of three primaries, each with its replicas.
    pub fn cluster(self) -> Topology {
        let mut topology = self.empty();
        let mut bus_ports = Vec::new();
        for index in 0..SHARDS * (1 + self.replicas) {
            let bus_port = free_port();
            // A server that is slow on a busy machine must not be failed over unasked. A long timeout would
            // do that too, but nodes vote on one primary only once in two timeouts.
            let config = format!(
                "cluster-enabled yes\ncluster-port {bus_port}\ncluster-node-timeout 5000\n\
                 cluster-replica-no-failover yes\ncluster-require-full-coverage no\n\
                 cluster-allow-replica-migration no\ncluster-announce-ip 127.0.0.1\ntls-cluster {}",
                if self.tls.is_some() { "yes" } else { "no" }
            );
            let server = self.data_server(&topology, &[config]);
            server.run(&["CLUSTER", "SET-CONFIG-EPOCH", &(index + 1).to_string()]);
            if index < SHARDS {
                let (first, last) = (index * SLOTS / SHARDS, (index + 1) * SLOTS / SHARDS - 1);
                server.run(&["CLUSTER", "ADDSLOTSRANGE", &first.to_string(), &last.to_string()]);
            }
            for (other, bus_port) in topology.servers.iter().zip(&bus_ports) {
                let (port, bus_port) = (other.client_port().to_string(), u16::to_string(bus_port));
                server.run(&["CLUSTER", "MEET", "127.0.0.1", &port, &bus_port]);
            }
            topology.servers.push(server);
            bus_ports.push(bus_port);
        }
        for (index, replica) in topology.servers.iter().enumerate().skip(SHARDS) {
            let primary = node_id(&topology.servers[index % SHARDS]);
            eventually("the replica knows its primary", || {
                replica.try_query::<()>(&["CLUSTER", "REPLICATE", &primary]).is_ok()
            });
        }
        topology.wait_for_replicas();
        for server in &topology.servers {
            eventually("the Cluster is up", || {
                let nodes: String = server.query(&["CLUSTER", "NODES"]);
                server.query::<String>(&["CLUSTER", "INFO"]).contains("cluster_state:ok")
                    && nodes.matches("slave").count() == SHARDS * self.replicas
            });
        }
        for partition in (0..PARTITIONS).filter(|_| !self.server.without_init) {
            assert!(
                topology.servers[..SHARDS].iter().any(|server| server.init(partition).is_ok()),
                "no node has the root"
            );
        }
        topology.wait_for_replicas();
        topology.url = format!("{}://127.0.0.1:{}", topology.scheme(), topology.servers[0].client_port());
        topology
    }
}

impl Topology {
    /// The Cluster slot of `key`.
    pub fn slot_of(&self, key: &str) -> u16 {
        self.primaries()[0].query(&["CLUSTER", "KEYSLOT", key])
    }

    /// The running primary that claims `slot`.
    pub fn slot_owner(&self, slot: u16) -> &Redis {
        let claims = |server: &&Redis| {
            let nodes: String = server.query(&["CLUSTER", "NODES"]);
            let own = nodes.lines().find(|line| line.contains("myself")).unwrap_or_default();
            own.split(' ').skip(8).any(|range| {
                let (first, last) = range.split_once('-').unwrap_or((range, range));
                matches!((first.parse(), last.parse()), (Ok(first), Ok(last)) if (first..=last).contains(&slot))
            })
        };
        self.primaries().into_iter().find(claims).expect("a running primary claims the slot")
    }

    /// Moves `slot` to the next primary one key at a time, calling `after_each_key` as it goes.
    pub fn move_slot(&self, slot: u16, mut after_each_key: impl FnMut()) {
        let (from, primaries) = (self.slot_owner(slot), self.primaries());
        let position = primaries.iter().position(|server| server.port() == from.port());
        let to = primaries[(position.unwrap_or(0) + 1) % primaries.len()];
        let (slot, to_id, port) = (slot.to_string(), node_id(to), to.client_port().to_string());
        to.run(&["CLUSTER", "SETSLOT", &slot, "IMPORTING", &node_id(from)]);
        from.run(&["CLUSTER", "SETSLOT", &slot, "MIGRATING", &to_id]);
        let next_key = || from.query::<Vec<Vec<u8>>>(&["CLUSTER", "GETKEYSINSLOT", &slot, "1"]).pop();
        while let Some(key) = next_key() {
            redis::cmd("MIGRATE")
                .arg(&["127.0.0.1", &port, "", "0", "60000", "AUTH2", ADMIN, ADMIN, "KEYS"])
                .arg(key)
                .query::<Value>(&mut from.connection().expect("the source runs"))
                .expect("the key moves");
            after_each_key();
        }
        // The new owner first, or the two would redirect to each other.
        for server in [to, from].into_iter().chain(primaries) {
            server.run(&["CLUSTER", "SETSLOT", &slot, "NODE", &to_id]);
        }
    }

    /// Promotes a replica of `primary` and returns it.
    ///
    /// A running primary hands over without loss. A stopped one is taken over as it stands.
    pub fn cluster_failover(&self, primary: &Redis) -> &Redis {
        let follows = |replica: &&Redis| self.primary_of(replica).map(Redis::port) == Some(primary.port());
        let replica = self.replicas().into_iter().find(follows).expect("the primary has a replica");
        let promoted = || replica.info("role").as_deref() == Some("master");
        let command: &[&str] = match primary.info("role") {
            Some(_) => &["CLUSTER", "FAILOVER"],
            None => &["CLUSTER", "FAILOVER", "TAKEOVER"],
        };
        let mut asked: Option<std::time::Instant> = None;
        eventually("the replica is promoted", || {
            // Redis gives a manual failover up after five seconds.
            if asked.is_none_or(|at| at.elapsed().as_secs() > 5) {
                let _ = replica.try_query::<()>(command);
                asked = Some(std::time::Instant::now());
            }
            promoted()
        });
        replica
    }

    /// Takes a replica out of the Cluster as `redis-cli --cluster del-node` does. It runs on, alone and empty.
    pub fn remove_node(&self, node: &Redis) {
        let id = node_id(node);
        for other in self.servers.iter().filter(|other| other.port() != node.port()) {
            eventually("the node is forgotten", || other.try_query::<()>(&["CLUSTER", "FORGET", &id]).is_ok());
        }
        // A new id lets it join again at once. The old one is barred for a minute.
        node.run(&["CLUSTER", "RESET", "HARD"]);
    }

    /// Has a removed node join as a replica of `primary`, and waits until every node knows.
    pub fn add_replica(&self, node: &Redis, primary: &Redis) {
        for other in self.servers.iter().filter(|other| other.port() != node.port()) {
            let (_, bus_port): (String, String) = other.query(&["CONFIG", "GET", "cluster-port"]);
            node.run(&["CLUSTER", "MEET", "127.0.0.1", &other.client_port().to_string(), &bus_port]);
        }
        let (id, primary) = (node_id(node), node_id(primary));
        eventually("the node knows its primary", || node.try_query::<()>(&["CLUSTER", "REPLICATE", &primary]).is_ok());
        self.wait_for_replicas();
        for server in &self.servers {
            eventually("every node knows the new replica", || {
                let nodes: String = server.query(&["CLUSTER", "NODES"]);
                nodes.lines().any(|line| line.starts_with(&id) && line.contains("slave"))
            });
        }
    }
}

fn node_id(server: &Redis) -> String {
    server.query(&["CLUSTER", "MYID"])
}
