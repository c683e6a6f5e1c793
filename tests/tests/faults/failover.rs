//! Another server becomes the primary.

use penstock_core::Client;
use penstock_testkit::{Proxy, Redis, Topology, eventually, eventually_async};

use crate::scene::Scene;
use crate::support::*;

/// As a managed service does it: the name moves, and the old primary keeps its sockets.
#[tokio::test]
async fn clients_leave_a_demoted_primary_that_keeps_their_sockets_open() {
    let topology = Topology::builder().replicas(1).single();
    let [old, new] = topology.servers() else { panic!("two servers") };
    let name = Proxy::to(old.port());
    let scene = Scene::set(name.config(), FOREVER).await;
    new.run(&["REPLICAOF", "NO", "ONE"]);
    name.retarget(new.port());
    old.run(&["REPLICAOF", "127.0.0.1", &new.port().to_string()]);
    scene.assert_intact().await;
}

/// Sentinel cannot demote this primary, so it goes on answering as if nothing had happened.
#[tokio::test]
async fn clients_follow_sentinel_away_from_a_primary_that_still_takes_writes() {
    let topology = Topology::builder().sentinel();
    let old = topology.sentinel_primary();
    old.run(&["ACL", "SETUSER", "testkit", "-slaveof", "-replicaof"]);
    topology.cut_replication();
    let scene = Scene::set(topology.config(), FOREVER).await;
    let new = topology.sentinel_failover();
    eventually("the holder moves", || has_database(new));
    until_counts(&database(&connect(new.config(), FOREVER).await), 1, 3).await;
    scene.assert_intact().await;
    assert_eq!(old.info("role").as_deref(), Some("master"));
    assert_eq!(counts(&database(&connect(new.config(), FOREVER).await)).await, Some((1, 3)));
}

#[tokio::test]
async fn a_sentinel_failover_that_loses_every_write_costs_nobody_anything() {
    let topology = Topology::builder().sentinel();
    topology.cut_replication();
    let scene = Scene::set(topology.config(), FOREVER).await;
    assert!(!has_database(topology.replicas()[0]));
    topology.sentinel_primary().stop();
    topology.sentinel_failover();
    scene.assert_intact().await;
}

#[tokio::test]
async fn after_a_failover_even_a_new_client_waits_out_a_permit_that_the_replica_never_had() {
    let topology = Topology::builder().sentinel();
    let old = topology.sentinel_primary();
    // It knows only the old primary, and so never reaches the new one.
    let unheard = connect(old.config(), 8).await;
    topology.wait_for_replicas();
    topology.cut_replication();
    let permit = hold(&database(&unheard)).await;
    old.stop();
    topology.sentinel_failover();

    let lock = database(&connect(topology.config(), 8).await);
    assert!(lock.status().await.unwrap().recovering);
    hold_after(&lock, &permit).await;
}

#[tokio::test]
async fn with_every_sentinel_down_connected_clients_carry_on() {
    let topology = Topology::builder().sentinel();
    let scene = Scene::set(topology.config(), FOREVER).await;
    topology.sentinels().iter().for_each(Redis::stop);
    topology.servers()[0].run(&["CLIENT", "KILL", "USER", "default"]);
    scene.assert_intact().await;
    scene.assert_served_in_order().await;
}

#[tokio::test]
async fn cluster_failovers_with_and_without_loss_cost_nobody_anything() {
    let cluster = Topology::builder().replicas(1).cluster();
    cluster.cut_replication();
    let scene = Scene::set(cluster.config(), FOREVER).await;
    let crashed = cluster.slot_owner(cluster.slot_of(&database_key(&cluster)));
    assert!(!cluster.replicas().into_iter().any(has_database));
    crashed.stop();
    cluster.restore_replication();
    let promoted = cluster.cluster_failover(crashed);
    scene.assert_intact().await;

    crashed.start_again();
    eventually("it rejoins as a replica", || crashed.info("role").as_deref() == Some("slave"));
    cluster.wait_for_replicas();
    assert_eq!(cluster.cluster_failover(promoted).port(), crashed.port());
    scene.assert_intact().await;
}

#[tokio::test]
async fn a_slot_that_moves_key_by_key_takes_its_holders_waiters_and_wake_ups_along() {
    let cluster = Topology::builder().cluster();
    let scene = Scene::set(cluster.config(), 12).await;
    let slot = cluster.slot_of(&database_key(&cluster));
    let (from, lock) = (cluster.slot_owner(slot), database(&scene.holder));
    // Each of these requests meets the lock with some of its keys on one shard and some on another.
    let mut tries = Vec::new();
    cluster.move_slot(slot, || {
        let mut attempt = lock.acquire().timeout(std::time::Duration::ZERO);
        assert!(futures::FutureExt::now_or_never(&mut attempt).is_none());
        tries.push(attempt);
    });
    assert_eq!(tries.len(), 3, "the root, the entries and the queue");
    for attempt in tries {
        assert!(attempt.await.unwrap_err().is_transient());
    }
    eventually_async("the lock is found again", async || counts(&lock).await.is_some()).await;
    assert!(!has_database(from));
    scene.assert_intact().await;
    scene.assert_served_in_order().await;
}

#[tokio::test]
async fn a_queue_can_empty_and_fill_in_one_call_while_its_slot_is_moving() {
    let cluster = Topology::builder().cluster();
    // On this test's one thread, requests made with no await between them go in one call.
    let lock = database(&Client::builder().lease(lease(FOREVER)).connect(cluster.config()).await.unwrap());
    let permit = hold(&lock).await;
    let first = Waiter::join(&lock).await;
    let slot = cluster.slot_of(&database_key(&cluster));
    let owner = cluster.slot_owner(slot);
    let other = cluster.primaries().into_iter().find(|server| server.port() != owner.port()).unwrap();
    owner.run(&["CLUSTER", "SETSLOT", &slot.to_string(), "MIGRATING", &other.query::<String>(&["CLUSTER", "MYID"])]);

    drop(permit);
    let mut second = lock.acquire();
    assert!(futures::poll!(&mut second).is_pending());
    let first = first.granted().await;
    assert_eq!(counts(&lock).await, Some((1, 1)));
    drop(first);
    drop(penstock_testkit::within("the second's turn", second).await.unwrap());
}

#[tokio::test]
async fn clients_leave_a_frozen_primary_that_the_sentinels_vote_out_and_stay_away_when_it_wakes() {
    let topology = Topology::builder().sentinel();
    let scene = Scene::set(topology.config(), FOREVER).await;
    let old = topology.sentinel_primary();
    old.pause();
    for sentinel in topology.sentinels() {
        sentinel.run(&["SENTINEL", "SET", Topology::SERVICE, "down-after-milliseconds", "3000"]);
    }
    eventually("the Sentinels elect another", || topology.sentinel_primary().port() != old.port());
    scene.assert_intact().await;
    old.resume();
    scene.assert_intact().await;
}

#[tokio::test]
async fn clients_leave_a_frozen_cluster_primary_that_is_taken_over() {
    let cluster = Topology::builder().replicas(1).cluster();
    let scene = Scene::set(cluster.config(), FOREVER).await;
    cluster.wait_for_replicas();
    let frozen = cluster.slot_owner(cluster.slot_of(&database_key(&cluster)));
    let replica = cluster.replicas().into_iter().find(|replica| has_database(replica));
    frozen.pause();
    replica.unwrap().run(&["CLUSTER", "FAILOVER", "TAKEOVER"]);
    scene.assert_intact().await;
}
