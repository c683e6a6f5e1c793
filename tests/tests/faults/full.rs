//! Redis 8 past `maxmemory`, where it refuses subscriptions.

use std::time::{Duration, Instant};

use penstock_testkit::{PATIENCE, Proxy, Topology, TopologyBuilder, eventually, eventually_async};

use crate::support::*;

fn redis_8() -> TopologyBuilder {
    Topology::builder().redis_8()
}

fn fill(topology: &Topology) {
    for primary in topology.primaries() {
        primary.run(&["CONFIG", "SET", "maxmemory", "1"]);
    }
    let owner = topology.primaries().into_iter().find(|primary| primary.keys().contains(&ROOT.to_owned()));
    let refused = owner.expect("a root").try_query::<()>(&["SSUBSCRIBE", ROOT]).expect_err("a refusal");
    assert_eq!(refused.code(), Some("OOM"));
}

fn channels(topology: &Topology) -> Vec<String> {
    let of = |primary: &penstock_testkit::Redis| primary.query::<Vec<String>>(&["PUBSUB", "SHARDCHANNELS"]);
    topology.primaries().into_iter().flat_map(of).collect()
}

/// Their leases and retry intervals are an hour, so only polling in place of pushes can end their waits.
#[tokio::test]
async fn new_clients_work_while_subscriptions_are_refused() {
    for topology in [redis_8().single(), redis_8().sentinel(), redis_8().cluster()] {
        fill(&topology);
        assert_works(topology.config()).await;
    }
}

async fn assert_reconnecting_costs_nothing(topology: Topology) {
    const LEASE: u64 = 8;
    let (holder, other) = (connect(topology.config(), LEASE).await, connect(topology.config(), FOREVER).await);
    let (permit, guard) = (hold(&database(&holder)).await, http(&holder).increment().await.expect("a guard"));
    let waiter = Waiter::join(&database(&other)).await;
    fill(&topology);
    topology.primaries().into_iter().for_each(|primary| primary.run(&["CLIENT", "KILL", "USER", "default"]));

    let a_lease_later = Instant::now() + Duration::from_secs(LEASE);
    eventually_async("a lease passes", async || {
        assert!(permit.is_valid() && guard.is_valid() && waiter.is_waiting());
        Instant::now() > a_lease_later
    })
    .await;
    assert_eq!(channels(&topology), [""; 0]);
    permit.release().await.expect("release");
    assert!(waiter.granted().await.is_valid());
}

#[tokio::test]
async fn a_client_that_reconnects_while_subscriptions_are_refused_keeps_its_permits() {
    assert_reconnecting_costs_nothing(redis_8().single()).await;
}

#[tokio::test]
async fn a_client_that_reconnects_while_subscriptions_are_refused_keeps_its_permits_on_cluster() {
    assert_reconnecting_costs_nothing(redis_8().cluster()).await;
}

#[tokio::test]
async fn pushes_come_back_on_the_same_connection_once_there_is_memory() {
    let topology = redis_8().single();
    let (redis, proxy) = (&topology.servers()[0], Proxy::in_front_of(&topology));
    fill(&topology);
    let (near, far) = (connect(redis.config(), FOREVER).await, connect(proxy.config(), FOREVER).await);
    let (permit, guard) = (hold(&database(&near)).await, http(&near).increment().await.unwrap());
    let (waiter, reader) = (Waiter::join(&database(&far)).await, http(&far));
    let mut idle = Box::pin(reader.wait_if_blocked(PATIENCE));
    assert!(futures::poll!(&mut idle).is_pending());
    far.flush().await;
    let connections = proxy.connections();

    redis.run(&["CONFIG", "SET", "maxmemory", "0"]);
    eventually("there is a channel for all, for each client and for the tracker", || channels(&topology).len() == 4);
    permit.release().await.unwrap();
    drop(guard);
    assert!(waiter.granted().await.is_valid());
    idle.await.unwrap();
    assert_eq!(proxy.connections(), connections);
}
