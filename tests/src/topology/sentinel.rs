//! A primary and its replicas under three Sentinels.

use std::collections::HashMap;

use super::{Topology, TopologyBuilder};
use crate::server::{ADMIN, quoted};
use crate::{Redis, eventually};

impl TopologyBuilder {
    /// Starts a primary, its replicas and three Sentinels, which call it [`Topology::SERVICE`].
    pub fn sentinel(mut self) -> Topology {
        self.replicas = self.replicas.max(1);
        let mut topology = self.clone().single();
        let (service, port) = (Topology::SERVICE, topology.servers[0].client_port());
        // A server that is slow on a busy machine must not be failed over unasked.
        let mut sentinel = Redis::builder().sentinel().config(format!(
            "sentinel monitor {service} 127.0.0.1 {port} 2\n\
             sentinel auth-user {service} {ADMIN}\nsentinel auth-pass {service} {ADMIN}\n\
             sentinel sentinel-user {ADMIN}\nsentinel sentinel-pass {ADMIN}\n\
             sentinel down-after-milliseconds {service} 60000\n\
             sentinel failover-timeout {service} 5000"
        ));
        sentinel.program = self.server.program;
        if let Some(password) = &self.sentinel_password {
            sentinel = sentinel.config(format!("requirepass {}", quoted(password)));
        }
        for _ in 0..3 {
            let sentinel = topology.secured(sentinel.clone()).start();
            hasten(&sentinel);
            topology.sentinels.push(sentinel);
        }
        topology.url = format!("{}+sentinel://{}/{service}", topology.scheme(), topology.sentinel_hosts());
        topology
    }
}

impl Topology {
    /// The name by which the Sentinels know the primary.
    pub const SERVICE: &str = "penstock";

    /// The Sentinels; empty in the other shapes.
    pub fn sentinels(&self) -> &[Redis] {
        &self.sentinels
    }

    /// `127.0.0.1:PORT,...` for every Sentinel.
    pub fn sentinel_hosts(&self) -> String {
        let host = |sentinel: &Redis| format!("127.0.0.1:{}", sentinel.client_port());
        self.sentinels.iter().map(host).collect::<Vec<_>>().join(",")
    }

    /// The server that the first running Sentinel names as primary.
    pub fn sentinel_primary(&self) -> &Redis {
        let named = self.sentinels.iter().find_map(|sentinel| self.named_by(sentinel));
        named.expect("a Sentinel is running")
    }

    /// Has Sentinel promote a replica, and returns it once every running Sentinel names it.
    ///
    /// An old primary that still runs takes writes until Sentinel demotes it, some seconds later.
    pub fn sentinel_failover(&self) -> &Redis {
        let old = self.sentinel_primary().port();
        let running = || self.sentinels.iter().filter(|sentinel| self.named_by(sentinel).is_some());
        let leader = running().next().expect("a Sentinel is running");
        let moved = |sentinel| self.named_by(sentinel).is_some_and(|named| named.port() != old);
        eventually("Sentinel promotes a replica", || {
            // In this order, or one that ends between the two looks is followed by a failover back.
            let (is_under_way, has_moved) = (is_failing_over(leader), moved(leader));
            if !is_under_way && !has_moved {
                // Refused until Sentinel has seen a fit replica.
                let _ = leader.try_query::<()>(&["SENTINEL", "FAILOVER", Self::SERVICE]);
            }
            has_moved
        });
        eventually("every Sentinel names the new primary", || running().all(moved));
        self.sentinel_primary()
    }

    /// Starts a stopped Sentinel again, and waits until it names the same primary as the others.
    pub fn bring_sentinel_back(&self, sentinel: &Redis) {
        let primary = self.sentinel_primary().port();
        sentinel.start_again();
        hasten(sentinel);
        eventually("the Sentinel catches up", || self.named_by(sentinel).map(Redis::port) == Some(primary));
    }

    fn named_by(&self, sentinel: &Redis) -> Option<&Redis> {
        let command = ["SENTINEL", "GET-MASTER-ADDR-BY-NAME", Self::SERVICE];
        let (_, port): (String, String) = sentinel.try_query(&command).ok()?;
        self.server_at(&port)
    }
}

fn is_failing_over(sentinel: &Redis) -> bool {
    let primary = sentinel.try_query::<HashMap<String, String>>(&["SENTINEL", "MASTER", Topology::SERVICE]);
    primary.is_ok_and(|primary| primary["flags"].contains("failover_in_progress"))
}

/// The usual periods make one failover take ten seconds and more. But the leader has only four publish periods to
/// announce a new primary, before the others demote it.
fn hasten(sentinel: &Redis) {
    let periods = "SENTINEL DEBUG info-period 500 publish-period 1000 tilt-period 1000";
    sentinel.run(&periods.split(' ').collect::<Vec<_>>());
}
