//! Very many leases, and very many events.

use futures::future::try_join_all;
use futures::{FutureExt, StreamExt, stream};
use penstock_core::{Kind, Threshold, Undeclare};
use penstock_testkit::{Clock, Proxy, Redis};

use crate::support::*;

const ENTRIES: &str = "penstock:{0}:v1:lock:default/database";

/// How long Redis is blocked is shown by how many entries one call clears.
#[tokio::test]
async fn after_ten_thousand_leases_expire_together_the_next_call_works_and_clears_only_some() {
    let clock = Clock::ahead_by(0);
    let redis = Redis::builder().clock(&clock).start();
    let proxy = Proxy::to(redis.port());
    let doomed = connect(proxy.config(), FOREVER).await;
    let wide = |client| database(client).max_locks(limit(10_000));
    let narrow = |client: &penstock_core::Client| client.lock("narrow").unwrap().max_locks(limit(1));
    let _permits = try_join_all((0..10_000).map(|_| wide(&doomed).acquire())).await.unwrap();
    let wait = |_| tokio::spawn(narrow(&doomed).acquire().map(|permit| permit.expect("a waiter stays")));
    let _waiters: Vec<_> = (0..10_000).map(wait).collect();
    let queued = || redis.query::<u64>(&["ZCARD", "penstock:{0}:v1:lock:default/narrow:queue"]);
    penstock_testkit::eventually_async("they all queue", async || queued() == 9_999).await;
    proxy.refuse();
    clock.set_ahead_by(FOREVER.cast_signed() + 1);

    let client = connect(redis.config(), FOREVER).await;
    let entries = || redis.query::<u64>(&["HLEN", ENTRIES]);
    assert!(entries() >= 10_000);
    let _permit = wide(&client).try_acquire().await.unwrap().expect("room");
    assert!((8_000..10_000).contains(&entries()), "{} entries are left", entries());
    assert_eq!(counts(&wide(&client)).await, Some((1, 0)));

    let _behind_the_dead = hold(&narrow(&client)).await;
    assert_eq!(counts(&narrow(&client)).await, Some((1, 0)));
}

/// Each process hashes with a seed of its own, so the old cursor would skip about a third of the guards.
#[tokio::test]
async fn a_restart_in_the_middle_of_a_sweep_leaves_no_lapsed_guard_behind() {
    const GUARDS: &str = "penstock:{0}:v1:tracker:default/http";
    let clock = Clock::ahead_by(0);
    let redis = Redis::builder().clock(&clock).start();
    let proxy = Proxy::to(redis.port());
    // Over a threshold of 1, each guard is an entry.
    let doomed = http(&connect(proxy.config(), DEFAULT_LEASE).await).threshold(Threshold::new(2).unwrap());
    let _guards = try_join_all((0..3000).map(|_| doomed.increment())).await.unwrap();
    proxy.refuse();
    clock.set_ahead_by(20);
    let client = connect(redis.config(), DEFAULT_LEASE).await;
    // It makes one call, and so one step of the sweep. A read would go on to the end.
    assert!(!client.undeclare(Kind::Tracker, &name("http"), Undeclare::Any).await.unwrap());
    let fields = redis.query::<u64>(&["HLEN", GUARDS]);
    assert!((1500..2500).contains(&fields) && redis.query::<bool>(&["HEXISTS", GUARDS, ".s"]), "{fields} fields");

    redis.restart_with_data();
    assert!(held_back_ms(&database(&client)).await > 0);
    clock.set_ahead_by(40);
    assert!(!http(&client).is_blocked().await.unwrap());
    assert_eq!(redis.keys(), [ROOT]);
}

#[tokio::test]
async fn an_event_is_published_once_though_the_stream_has_moved_on() {
    const IDS: &str = "penstock:{0}:v1:events:default:ids";
    let redis = Redis::start();
    let client = connect(redis.config(), FOREVER).await;
    let publish = async |id: u32| client.publish_event(&id.to_string(), "{}").await.unwrap();
    stream::iter(0..10_500).for_each_concurrent(64, publish).await;
    let newest =
        || redis.query::<redis::Value>(&["XREVRANGE", "penstock:{0}:v1:events:default", "+", "-", "COUNT", "1"]);
    let before = newest();
    publish(0).await;
    assert_eq!(newest(), before);

    // As if all that were long ago.
    redis.run(&["ZUNIONSTORE", IDS, "1", IDS, "WEIGHTS", "0"]);
    stream::iter(20_000..20_100).for_each(publish).await;
    assert_eq!(redis.query::<u64>(&["ZCARD", IDS]), 10_000);
}
