//! An empty Redis, which may be new or may have forgotten who holds.

use std::collections::BTreeMap;
use std::pin::pin;
use std::time::{Duration, Instant};

use futures::future::join_all;
use penstock_core::{Client, ErrorKind, RedisConfig};
use penstock_testkit::{Clock, Proxy, Redis, Topology, eventually, eventually_async, within};

use crate::support::*;

const CLUSTER_PARTITIONS: usize = 64;

/// The name of one lock in each partition, of which there must be so many.
async fn names_in_each(partitions: usize, topology: &Topology) -> Vec<String> {
    let client = connect(topology.config(), DEFAULT_LEASE).await;
    let locks: Vec<_> = (0..partitions * 8).map(|number| mutex(&client, &format!("lock-{number}"))).collect();
    let permits = join_all(locks.iter().map(hold)).await;
    let by_tag = |key: &String| Some((key.split_once('}')?.0.to_owned(), key.split_once('/')?.1.to_owned()));
    let names: BTreeMap<_, _> = topology.keys().iter().filter_map(by_tag).collect();
    assert_eq!(names.len(), partitions);
    drop(permits);
    client.flush().await;
    names.into_values().collect()
}

async fn connect_when_it_is_up(config: RedisConfig) -> Client {
    loop {
        match Client::builder().dedicated_thread(true).connect(config.clone()).await {
            Ok(client) => return client,
            Err(error) => assert!(error.is_transient(), "{error}"),
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Loss {
    Restart,
    Flush,
}

/// The holders never reach Redis again, so nothing but Redis itself can tell the newcomer of them.
async fn assert_newcomer_waits_out_the_holders(loss: Loss, partitions: usize, topology: Topology) {
    let names = names_in_each(partitions, &topology).await;
    let proxy = Proxy::in_front_of(&topology);
    let holder = connect(proxy.config(), DEFAULT_LEASE).await;
    let permits = join_all(names.iter().map(async |name| hold(&mutex(&holder, name)).await)).await;
    proxy.refuse();

    let primaries = topology.primaries();
    let mut connecting = pin!(connect_when_it_is_up(topology.config()));
    if loss == Loss::Restart {
        primaries.iter().for_each(|primary| primary.stop());
        assert!(futures::poll!(&mut connecting).is_pending());
        primaries.iter().for_each(|primary| primary.start_again());
    } else {
        primaries.iter().for_each(|primary| primary.run(&["FLUSHALL"]));
    }
    let newcomer = within("the newcomer connects", connecting).await;
    join_all(names.iter().zip(&permits).map(async |(name, permit)| {
        let lock = mutex(&newcomer, name);
        // A flush is known to be a loss.
        assert_eq!(lock.status().await.expect("a status").found_empty, loss == Loss::Restart, "{name}");
        hold_after(&lock, permit).await;
    }))
    .await;
}

#[tokio::test]
async fn a_newcomer_that_starts_in_an_empty_restart_waits_out_the_holder() {
    assert_newcomer_waits_out_the_holders(Loss::Restart, 1, Topology::builder().single()).await;
}

#[tokio::test]
async fn a_newcomer_that_starts_in_an_empty_restart_waits_out_the_holder_under_sentinel() {
    assert_newcomer_waits_out_the_holders(Loss::Restart, 1, Topology::builder().sentinel()).await;
}

#[tokio::test]
async fn a_newcomer_that_starts_in_an_empty_restart_waits_out_the_holder_in_each_partition() {
    assert_newcomer_waits_out_the_holders(Loss::Restart, CLUSTER_PARTITIONS, Topology::builder().cluster()).await;
}

#[tokio::test]
async fn a_newcomer_after_a_flush_waits_out_the_holder() {
    assert_newcomer_waits_out_the_holders(Loss::Flush, 1, Topology::builder().single()).await;
}

#[tokio::test]
async fn a_newcomer_after_a_flush_waits_out_the_holder_in_each_partition() {
    assert_newcomer_waits_out_the_holders(Loss::Flush, CLUSTER_PARTITIONS, Topology::builder().cluster()).await;
}

#[tokio::test]
async fn a_holder_that_reaches_an_empty_redis_after_a_newcomer_keeps_its_permit() {
    let redis = Redis::start();
    let proxy = Proxy::to(redis.port());
    let permit = hold(&database(&connect(proxy.config(), FOREVER).await)).await;
    proxy.refuse();
    redis.restart_empty();
    let lock = database(&connect(redis.config(), DEFAULT_LEASE).await);
    let waiter = Waiter::join(&lock).await;

    proxy.heal();
    until_counts(&lock, 1, 1).await;
    let status = lock.status().await.unwrap();
    assert!(status.recovering && !status.found_empty);
    assert_eq!(tokens(&lock).await, [permit.token()]);
    assert!(permit.is_valid() && waiter.is_waiting());
}

/// A server that no client has used, and that has run for so many seconds.
fn aged(seconds: u32, config: &str) -> (Redis, Clock) {
    let clock = Clock::ahead_by(0);
    let redis = Redis::builder().without_init().config(config).clock(&clock).start();
    clock.set_ahead_by(seconds.into());
    eventually("it has aged", || uptime(&redis) >= seconds.into());
    (redis, clock)
}

#[tokio::test]
async fn a_new_redis_holds_back_until_its_uptime_is_a_lease_and_a_second_and_says_why() {
    let (redis, _clock) = aged(8, "");
    let lock = database(&connect(redis.config(), 3).await);
    assert!(held_back_ms(&lock).await <= 9000);
    let message = assert_held_back(&lock).await.to_string();
    assert!(message.contains("was empty") && message.contains("penstock init"), "{message}");
    drop(hold(&lock).await);
    assert!(uptime(&redis) > DEFAULT_LEASE);
}

#[tokio::test]
async fn an_empty_redis_that_has_run_for_long_holds_back_for_a_second_unless_the_lease_is_longer() {
    let (redis, _clock) = aged(100, "");
    let started = Instant::now();
    let client = connect(redis.config(), DEFAULT_LEASE).await;
    assert!(held_back_ms(&database(&client)).await <= 1000);
    drop(hold(&database(&client)).await);
    assert!(started.elapsed() >= Duration::from_secs(1));
    assert_held_back(&database(&client).lease(lease(200))).await;
}

/// The function's own memory and Redis's statistics each show it, where the other is gone.
#[tokio::test]
async fn a_flush_costs_the_whole_hold_back_however_long_redis_has_run() {
    for (config, commands) in [
        ("", &["FLUSHALL", "CONFIG RESETSTAT"][..]),
        ("", &["FLUSHALL", "FUNCTION FLUSH"]),
        (WITHOUT_FUNCTIONS, &["FLUSHALL"]),
        (WITHOUT_FUNCTIONS, &["FLUSHDB"]),
        (WITHOUT_FUNCTIONS, &["SWAPDB 0 1"]),
    ] {
        let (redis, _clock) = aged(100, config);
        let proxy = Proxy::to(redis.port());
        let _unheard = connect(proxy.config(), DEFAULT_LEASE).await;
        proxy.refuse();
        commands.iter().for_each(|command| redis.run(&command.split(' ').collect::<Vec<_>>()));
        assert_whole_hold_back(&redis, &format!("{config} {commands:?}")).await;
    }
}

#[tokio::test]
async fn a_promoted_replica_that_never_had_penstocks_data_costs_the_whole_hold_back() {
    let primary = Redis::builder().without_init().config("repl-diskless-sync-delay 0").start();
    let (replica, _clock) = aged(100, "");
    replica.run(&["REPLICAOF", "127.0.0.1", &primary.port().to_string()]);
    eventually("it is linked", || replica.info("master_link_status").as_deref() == Some("up"));
    replica.run(&["REPLICAOF", "NO", "ONE"]);
    assert_whole_hold_back(&replica, "a promotion").await;
}

async fn assert_whole_hold_back(redis: &Redis, after: &str) {
    let started = Instant::now();
    let left = held_back_ms(&database(&connect(redis.config(), 3).await)).await;
    let whole = Duration::from_millis(left) + started.elapsed();
    assert!(whole > Duration::from_secs(DEFAULT_LEASE), "{left} ms after {after}");
}

async fn assert_init_lifts_the_hold_back(partitions: usize, topology: Topology) {
    let (client, admin) = (connect(topology.config(), FOREVER).await, connect(topology.config(), FOREVER).await);
    assert_held_back(&database(&client)).await;
    // Its lease and retry interval are an hour, so it must be told.
    let waiter = Waiter::join(&database(&client)).await;
    assert!(admin.init().await.expect("init"));
    let _permit = waiter.granted().await;
    for name in names_in_each(partitions, &topology).await {
        assert!(mutex(&client, &name).try_acquire().await.expect("an answer").is_some(), "{name}");
    }
    assert!(!admin.init().await.expect("init"));
}

#[tokio::test]
async fn init_has_a_new_redis_grant_at_once() {
    assert_init_lifts_the_hold_back(1, Topology::builder().without_init().single()).await;
    assert_init_lifts_the_hold_back(1, Topology::builder().without_init().sentinel()).await;
}

#[tokio::test]
async fn init_has_a_new_cluster_grant_at_once_in_each_partition() {
    assert_init_lifts_the_hold_back(CLUSTER_PARTITIONS, Topology::builder().without_init().cluster()).await;
}

async fn assert_init_is_refused(config: RedisConfig) {
    let error = connect(config, DEFAULT_LEASE).await.init().await.expect_err("a refusal");
    assert!(error.kind() == ErrorKind::Unavailable && error.to_string().contains("is not new"), "{error}");
}

#[tokio::test]
async fn init_refuses_a_redis_that_is_recovering() {
    for lose in [Redis::restart_with_data, Redis::restart_empty, |redis: &Redis| redis.run(&["FLUSHALL"])] {
        let redis = Redis::start();
        let survivor = database(&connect(redis.config(), DEFAULT_LEASE).await);
        lose(&redis);
        assert!(held_back_ms(&survivor).await > 0);
        assert_init_is_refused(redis.config()).await;
        assert_held_back(&survivor).await;
    }
}

#[tokio::test]
async fn init_refuses_once_a_holder_on_a_half_open_link_is_back() {
    let redis = Redis::start();
    let proxy = Proxy::to(redis.port());
    let _permit = hold(&database(&connect(proxy.config(), DEFAULT_LEASE).await)).await;
    proxy.half_open();
    redis.restart_empty();
    assert_init_is_refused(redis.config()).await;
}

#[tokio::test]
async fn init_refuses_a_cluster_of_which_one_shard_is_empty() {
    let cluster = Topology::builder().cluster();
    let shard = &cluster.servers()[1];
    shard.restart_empty();
    eventually("the shard serves", || shard.query::<String>(&["CLUSTER", "INFO"]).contains("cluster_state:ok"));
    assert_init_is_refused(cluster.config()).await;
}

#[tokio::test]
async fn a_client_from_before_brings_back_the_hold_back_that_init_lifted_by_mistake() {
    let redis = Redis::start();
    let proxy = Proxy::to(redis.port());
    let permit = hold(&database(&connect(proxy.config(), FOREVER).await)).await;
    proxy.refuse();
    redis.restart_empty();
    let newcomer = connect(redis.config(), DEFAULT_LEASE).await;
    assert!(newcomer.init().await.unwrap());

    proxy.heal();
    eventually_async("the permit is back", async || tokens(&database(&newcomer)).await == [permit.token()]).await;
    assert_held_back(&mutex(&newcomer, "other")).await;
}
