//! Another server takes over, and neither Sentinel nor Cluster says so.

use std::time::{Duration, Instant};

use penstock_testkit::{Clock, Gateway, Proxy, Redis, Topology, eventually, eventually_async};

use crate::support::*;

/// The permit was handed over on a primary that then died.
#[tokio::test]
async fn a_holder_that_the_new_primary_lists_as_a_waiter_reclaims_its_permit_during_the_hold_back() {
    let topology = Topology::builder().replicas(1).single();
    let [old, new] = topology.servers() else { panic!("two servers") };
    let proxy = Proxy::to(old.port());
    let first = hold(&database(&connect(old.config(), 3).await)).await;
    let waiter = Waiter::join(&database(&connect(proxy.config(), FOREVER).await)).await;
    topology.wait_for_replicas();
    topology.cut_replication();
    first.release().await.unwrap();
    let permit = waiter.granted().await;
    proxy.refuse();
    old.stop();
    new.run(&["REPLICAOF", "NO", "ONE"]);
    proxy.retarget(new.port());

    let lock = database(&connect(new.config(), 3).await).priority(10);
    let newcomer = tokio::spawn(lock.acquire());
    until_counts(&lock, 0, 2).await;
    assert!(held_back_ms(&lock).await > FOREVER / 2 * 1000, "the listed waiter's lease is not covered");
    proxy.heal();
    until_counts(&lock, 1, 1).await;
    assert_eq!(tokens(&lock).await, [permit.token()]);
    assert!(permit.is_valid() && !newcomer.is_finished());
}

#[tokio::test]
async fn a_standby_that_has_idled_for_over_a_lease_grants_nothing_beside_a_valid_holder() {
    let (primary, clock) = (Redis::start(), Clock::ahead_by(0));
    let lock = database(&connect(primary.config(), DEFAULT_LEASE).await);
    hold(&lock).await.release().await.unwrap();
    let standby = Redis::builder().clock(&clock).snapshot_of(&primary).start();
    let permit = hold(&lock).await;
    clock.set_ahead_by(100);
    eventually("the standby has idled", || uptime(&standby) >= 100);
    primary.stop();
    hold_after(&database(&connect(standby.config(), DEFAULT_LEASE).await), &permit).await;
}

#[tokio::test]
async fn a_change_of_server_behind_open_connections_costs_one_hold_back() {
    const LEASE: u64 = 4;
    let topology = Topology::builder().replicas(1).single();
    let [old, new] = topology.servers() else { panic!("two servers") };
    let gateway = Gateway::to(old.port());
    let before = connect(gateway.config(), LEASE).await;
    let permit = hold(&database(&before)).await;
    topology.wait_for_replicas();
    new.run(&["REPLICAOF", "NO", "ONE"]);
    gateway.switch_to(new.port());

    let after = connect(gateway.config(), LEASE).await;
    assert!(database(&after).status().await.unwrap().recovering);
    drop(hold(&mutex(&after, "other")).await);
    let a_lease_later = Instant::now() + Duration::from_secs(LEASE);
    eventually_async("a lease passes", async || {
        for client in [&before, &after] {
            assert!(!database(client).status().await.unwrap().recovering);
        }
        Instant::now() > a_lease_later
    })
    .await;
    assert!(permit.is_valid());
    assert_eq!(tokens(&database(&after)).await, [permit.token()]);
}
