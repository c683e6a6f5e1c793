//! A hold-back covers the longest lease in use, and not only the newcomer's.

use std::time::Duration;

use penstock_core::{ErrorKind, Lock};
use penstock_testkit::{Clock, Proxy, Redis, Topology, eventually_async, within};

use crate::support::*;

/// Four times the default.
const LONG: u64 = 60;

/// The holder finds the silence after two seconds, which is when a hold-back for the newcomer's lease would end.
#[tokio::test]
async fn a_holder_on_a_half_open_link_in_a_restart_keeps_its_permit_from_a_newcomer_with_a_short_lease() {
    let redis = Redis::start();
    let proxy = Proxy::to(redis.port());
    let holder = connect(proxy.config(), DEFAULT_LEASE).await;
    let snapshot = redis.save();
    let permit = hold(&database(&holder)).await;
    proxy.half_open();
    redis.restart_from(&snapshot);

    let lock = database(&connect(redis.config(), 1).await);
    let error = lock.acquire().timeout(Duration::from_secs(DEFAULT_LEASE + 2)).await.unwrap_err();
    assert!(error.is_transient() && permit.is_valid(), "{error}");
    assert_eq!(tokens(&lock).await, [permit.token()]);
}

#[tokio::test]
async fn a_newcomer_with_a_short_lease_waits_out_a_default_lease_that_stays_unheard() {
    let redis = Redis::start();
    let proxy = Proxy::to(redis.port());
    let holder = connect(proxy.config(), DEFAULT_LEASE).await;
    let snapshot = redis.save();
    let permit = hold(&database(&holder)).await;
    proxy.isolate();
    redis.restart_from(&snapshot);
    hold_after(&database(&connect(redis.config(), 1).await), &permit).await;
}

#[tokio::test]
async fn a_newcomer_with_a_short_lease_waits_out_a_default_lease_that_a_cluster_failover_lost() {
    let cluster = Topology::builder().replicas(1).cluster();
    let proxy = Proxy::in_front_of(&cluster);
    let lock = database(&connect(proxy.config(), DEFAULT_LEASE).await);
    hold(&lock).await.release().await.unwrap();
    cluster.wait_for_replicas();
    cluster.cut_replication();
    let permit = hold(&lock).await;
    let crashed = cluster.slot_owner(cluster.slot_of(&database_key(&cluster)));
    proxy.isolate();
    crashed.stop();
    let promoted = cluster.cluster_failover(crashed);
    hold_after(&database(&connect(promoted.config(), 1).await), &permit).await;
}

/// A Redis whose clock can skip a hold-back, and a way to it for holders that are to go unheard.
fn with_clock() -> (Redis, Proxy, Clock) {
    let clock = Clock::ahead_by(0);
    let redis = Redis::builder().clock(&clock).start();
    let proxy = Proxy::to(redis.port());
    (redis, proxy, clock)
}

async fn assert_long_lease_is_covered(lock: &Lock, clock: &Clock) {
    eventually_async("the lease is known", async || held_back_ms(lock).await > (DEFAULT_LEASE + 1) * 1000).await;
    clock.set_ahead_by(DEFAULT_LEASE.cast_signed() * 2);
    assert_held_back(lock).await;
    clock.set_ahead_by(LONG.cast_signed() + 1);
    assert!(lock.try_acquire().await.expect("an answer").is_some());
}

#[tokio::test]
async fn a_lease_over_the_default_is_known_from_a_snapshot() {
    let (redis, proxy, clock) = with_clock();
    let lock = database(&connect(proxy.config(), LONG).await).max_locks(limit(2));
    let _saved = hold(&lock).await;
    let snapshot = redis.save();
    let _forgotten = hold(&lock).await;
    proxy.isolate();
    redis.restart_from(&snapshot);
    assert_long_lease_is_covered(&database(&connect(redis.config(), 4).await).max_locks(limit(2)), &clock).await;
}

#[tokio::test]
async fn a_lease_over_the_default_is_known_from_another_client_whether_or_not_it_is_declared() {
    for is_declared in [false, true] {
        let (redis, proxy, clock) = with_clock();
        let holder = connect(proxy.config(), LONG).await;
        if is_declared {
            holder.declare(&name("database"), lock_spec(1, LONG).into(), None).await.unwrap();
        }
        let _forgotten = hold(&database(&holder)).await;
        let bystander = database(&connect(redis.config(), 4).await);
        assert!(bystander.try_acquire().await.unwrap().is_none());
        proxy.isolate();
        redis.restart_empty();
        assert_long_lease_is_covered(&database(&connect(redis.config(), 4).await), &clock).await;
    }
}

/// The limit of what can be promised.
#[tokio::test]
async fn a_lease_over_the_default_that_has_left_no_trace_is_not_covered_and_its_holder_is_told_on_its_return() {
    let (redis, proxy, clock) = with_clock();
    let old = hold(&database(&connect(proxy.config(), FOREVER).await)).await;
    proxy.refuse();
    redis.restart_empty();
    let lock = database(&connect(redis.config(), DEFAULT_LEASE).await);
    clock.set_ahead_by(DEFAULT_LEASE.cast_signed() + 1);
    let new = hold(&lock).await;
    assert!(old.is_valid() && new.token() > old.token());

    proxy.heal();
    assert_eq!(within("it is told", old.lost()).await.kind(), ErrorKind::Lost);
    assert_eq!(tokens(&lock).await, [new.token()]);
}
