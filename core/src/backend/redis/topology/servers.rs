//! The connections to the servers that hold data.

use std::sync::Arc;

use redis::cmd;

use crate::backend::redis::{
    config::{Address, RedisConfig},
    dial::Login,
    eviction,
    fault::Fault,
    node::{Listener, Node, Nodes, fields},
};
use crate::proto::lane::Track;

pub(super) struct Servers {
    pub config: RedisConfig,
    listener: Listener,
    main: Nodes,
    confirm: Nodes,
}

impl Servers {
    pub fn new(config: RedisConfig, listener: Listener) -> Self {
        Self { config, listener, main: Nodes::default(), confirm: Nodes::default() }
    }

    /// The shared connection to a server.
    pub async fn get(&self, address: &Address, track: Track) -> Result<Arc<Node>, Fault> {
        let nodes = if track == Track::Main { &self.main } else { &self.confirm };
        nodes.get(address, self.open(address, self.listener.clone())).await
    }

    /// A new connection. A replica is refused, since one with `replica-read-only no` would grant beside its
    /// primary. In a Cluster it redirects writes instead, and is as good a source of the map as any node.
    pub async fn open(&self, address: &Address, listener: Listener) -> Result<Node, Fault> {
        let node = Node::open(&self.config, address, Login::Server, listener).await?;
        if node.said("role") == "replica" && node.said("mode") != "cluster" {
            return Err(Fault::replica(address));
        }
        // A Sentinel that was named by mistake gets an error of its own.
        if node.said("mode") != "sentinel" {
            eviction::rule_out(&node)?;
        }
        Ok(node)
    }

    /// Ends the connections to servers that `keep` refuses.
    pub fn retain(&self, keep: impl Fn(&Address) -> bool) {
        self.main.retain(&keep);
        self.confirm.retain(&keep);
    }
}

/// Asks by `HELLO`, which no ACL can deny.
pub(in crate::backend::redis) async fn is_replica(node: &Node) -> Result<bool, Fault> {
    Ok(fields(node.send(cmd("HELLO").arg(3)).await?).get("role").is_some_and(|role| role == "replica"))
}
