//! `minReplicas`: a grant counts only once replicas have it.

use penstock_core::{Client, ErrorKind, Lock};
use penstock_testkit::{Topology, eventually_async, within};

use crate::support::*;

async fn replicated(client: &Client, lease_seconds: u64) -> Lock {
    let mut spec = lock_spec(1, lease_seconds);
    spec.min_replicas = 1;
    client.declare(&name("database"), spec.into(), None).await.expect("declare");
    database(client)
}

/// A slow replica can miss the time that it gets to confirm, which is a transient error.
async fn confirmed(lock: &Lock) -> penstock_core::Permit {
    within("a confirmed grant", async {
        loop {
            match lock.acquire().await {
                Ok(permit) => break permit,
                Err(error) => assert!(error.is_transient(), "{error}"),
            }
        }
    })
    .await
}

#[tokio::test]
async fn a_confirmed_grant_survives_a_failover_without_its_holders_help() {
    let topology = Topology::builder().replicas(1).single();
    let [primary, replica] = topology.servers() else { panic!("two servers") };
    let permit = confirmed(&replicated(&connect(primary.config(), FOREVER).await, FOREVER).await).await;
    primary.stop();
    replica.run(&["REPLICAOF", "NO", "ONE"]);
    assert_eq!(tokens(&database(&connect(replica.config(), FOREVER).await)).await, [permit.token()]);
}

#[tokio::test]
async fn without_enough_replicas_neither_a_grant_nor_a_hand_over_counts() {
    let topology = Topology::builder().replicas(1).single();
    let lock = replicated(&connect(topology.config(), FOREVER).await, FOREVER).await;
    let permit = confirmed(&lock).await;
    let waiter = Waiter::join(&lock).await;
    topology.cut_replication();
    permit.release().await.unwrap();

    for error in [waiter.outcome().await.unwrap_err(), lock.acquire().await.unwrap_err()] {
        assert!(error.is_transient() && error.to_string().contains("minReplicas"), "{error}");
    }
    until_counts(&lock, 0, 0).await;
    topology.restore_replication();
    assert!(confirmed(&lock).await.is_valid());
}

#[tokio::test]
async fn a_holder_on_a_primary_that_lost_its_replicas_is_told_within_a_lease() {
    let topology = Topology::builder().replicas(1).single();
    let client = connect(topology.config(), FOREVER).await;
    let permit = confirmed(&replicated(&client, 4).await).await;
    topology.cut_replication();
    assert_eq!(within("it is told", permit.lost()).await.kind(), ErrorKind::Lost);
    // Locks that ask for no replicas are not held up.
    assert!(hold(&mutex(&client, "other")).await.is_valid());
}

/// Both as an ACL and with the commands removed.
#[tokio::test]
async fn without_wait_config_client_and_role_only_min_replicas_fails() {
    let denied = Topology::builder().user("app", "~* &* +@all -wait -config -client -role").single();
    let removed = ["WAIT", "CONFIG", "CLIENT", "ROLE"]
        .iter()
        .fold(penstock_testkit::Redis::builder(), |redis, command| {
            redis.config(format!("rename-command {command} \"\""))
        })
        .start();
    for config in [denied.config(), removed.config()] {
        assert_works(config.clone()).await;
        let lock = replicated(&connect(config, FOREVER).await, FOREVER).await;
        let error = lock.acquire().await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Rejected, "{error}");
        assert!(error.to_string().contains("minReplicas needs WAIT"), "{error}");
        eventually_async("no holder is left", async || counts(&lock).await == Some((0, 0))).await;
    }
}
