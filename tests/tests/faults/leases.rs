//! Leases and deadlines under changed declarations, slow links and wrong clocks.

use std::time::{Duration, Instant};

use penstock_core::{Applied, Client, ErrorKind, Severity};
use penstock_testkit::{Clock, Proxy, Redis, within};

use crate::support::*;

/// What is left of the only lease that Redis stores for the lock `database`.
fn stored_lease(redis: &Redis) -> Duration {
    let mut fields: Vec<(Vec<u8>, Vec<u8>)> = redis.query(&["HGETALL", "penstock:{0}:v1:lock:default/database"]);
    fields.retain(|(name, _)| !name.starts_with(b"."));
    let [(_, entry)] = fields.as_slice() else { panic!("one entry: {fields:?}") };
    let (seconds, micros): (u64, u64) = redis.query(&["TIME"]);
    let expiry = u64::from_be_bytes(entry[..8].try_into().expect("an expiry"));
    Duration::from_micros(expiry.saturating_sub(seconds * 1_000_000 + micros))
}

#[tokio::test]
async fn a_grant_reports_the_stored_lease_when_one_call_queues_it_declares_a_longer_lease_and_makes_room() {
    let redis = Redis::start();
    // On this test's one thread, requests made with no await between them go in one call.
    let client = Client::builder().lease(lease(30)).connect(redis.config()).await.unwrap();
    let (lock, name) = (database(&client), name("database"));
    let first = hold(&lock).await;
    // A declaration reads first, and writes when it is polled again.
    let mut declare = Box::pin(client.declare(&name, lock_spec(1, FOREVER).into(), None));
    assert!(futures::poll!(&mut declare).is_pending());
    client.flush().await;
    // An idle client may send its first request alone.
    let mut decoy = Box::pin(client.ping());
    assert!(futures::poll!(&mut decoy).is_pending());
    let mut second = lock.acquire();
    assert!(futures::poll!(&mut second).is_pending());
    assert!(futures::poll!(&mut declare).is_pending());
    drop(first);

    let second = within("the grant", second).await.unwrap();
    let stored = stored_lease(&redis);
    let reported = second.expires_at().saturating_duration_since(Instant::now());
    assert!(reported <= stored, "{reported:?} reported, {stored:?} stored");
    assert!(reported > Duration::from_secs(30), "the declaration was not written in that call");
    assert_eq!(declare.await.unwrap(), Applied::Created);
}

#[tokio::test]
async fn over_a_link_too_slow_for_its_lease_a_wait_ends_says_why_and_leaves_nothing() {
    let redis = Redis::start();
    let proxy = Proxy::to(redis.port());
    let (far, near) = (database(&connect(proxy.config(), 1).await), database(&connect(redis.config(), FOREVER).await));
    proxy.delay(Duration::from_millis(275));
    for seconds in [0, 25] {
        let error = within("the wait ends", far.acquire().timeout(Duration::from_secs(seconds))).await.unwrap_err();
        let message = error.to_string();
        assert!(error.is_transient() && error.kind() != ErrorKind::Timeout, "{message}");
        assert!(message.contains("too slow for the 1s lease"), "{message}");
        until_counts(&near, 0, 0).await;
    }
    // The link is not too slow for a longer lease.
    assert!(hold(&far.lease(lease(30))).await.is_valid());
}

#[tokio::test]
async fn a_hold_back_ends_on_time_although_the_servers_clock_is_set_back_an_hour() {
    let clock = Clock::ahead_by(0);
    let redis = Redis::builder().clock(&clock).start();
    let client = connect(redis.config(), 4).await;
    let (lock, spent) = (database(&client), hold(&database(&client)).await.token());
    client.flush().await;
    assert_eq!(finding(&client, "clock").await.severity, Severity::Ok);
    redis.stop_with_data();
    clock.set_ahead_by(3600);
    redis.start_again();
    assert!(lock.status().await.unwrap().recovering);
    clock.set_ahead_by(0);

    assert!(hold(&lock).await.token() > spent);
    let found = finding(&client, "clock").await;
    assert!(found.severity == Severity::Warning && found.message.contains("59m"), "{found:?}");
}

#[tokio::test]
async fn a_dead_holders_lease_ends_on_time_although_the_servers_clock_is_set_back_an_hour() {
    let clock = Clock::ahead_by(3600);
    let redis = Redis::builder().clock(&clock).start();
    let proxy = Proxy::to(redis.port());
    let unheard = hold(&database(&connect(proxy.config(), 4).await)).await;
    proxy.refuse();
    clock.set_ahead_by(0);
    let next = hold(&database(&connect(redis.config(), 4).await)).await;
    assert!(Instant::now() >= unheard.expires_at() && next.token() > unheard.token());
}
