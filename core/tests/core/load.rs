//! What explaining and listing cost Redis, counted in commands.

use std::time::Duration;

use futures::future::{join_all, try_join_all};
use penstock_core::{Client, ErrorKind, Key, Lease, Lock, MaxTotal, Obstacle, Rate, Rates};
use penstock_testkit::{Proxy, Redis, eventually_async};

use crate::conformance::{BRIEF, LONG, declare_lock, held_and_waiting, lock};

fn scans(redis: &Redis) -> u64 {
    let stats: String = redis.query(&["INFO", "commandstats"]);
    stats.split_once("cmdstat_hscan:calls=").map_or(0, |(_, rest)| rest.split(',').next().unwrap().parse().unwrap())
}

fn under(client: &Client, number: usize) -> Lock {
    lock(client, 1).key(Key::new(format!("tenant-{number}")).unwrap())
}

/// With this lease no sweep, which also scans, comes during a test.
fn long_lease() -> Lease {
    Lease::new(Duration::from_secs(3600)).unwrap()
}

#[tokio::test]
async fn timeouts_beside_a_long_queue_have_their_cause_and_read_none_of_it() {
    let redis = Redis::start();
    let client = Client::connect(redis.url()).await.unwrap();
    declare_lock(&client, 5, |spec| (spec.max_total, spec.lease_seconds) = (MaxTotal::new(1).ok(), long_lease())).await;
    let _held = under(&client, 0).acquire().await.unwrap();
    let _waiters: Vec<_> = (0..600).map(|number| tokio::spawn(under(&client, number % 20).acquire())).collect();
    eventually_async("all wait", async || held_and_waiting(&lock(&client, 5)).await == (1, 600)).await;

    let before = scans(&redis);
    let errors = join_all((0..40).map(|number| under(&client, number % 20).acquire().timeout(BRIEF))).await;
    assert!(errors.iter().any(|error| error.as_ref().unwrap_err().obstacle() == Some(&Obstacle::Total)));
    assert_eq!(scans(&redis), before);
}

#[tokio::test]
async fn timeouts_under_different_keys_share_a_list_of_holders() {
    let redis = Redis::start();
    let client = Client::connect(redis.url()).await.unwrap();
    declare_lock(&client, 1, |spec| (spec.per_key, spec.lease_seconds) = (true, long_lease())).await;
    let _held = try_join_all((0..80).map(|number| under(&client, number).acquire())).await.unwrap();

    let before = scans(&redis);
    join_all((0..80).map(|number| under(&client, number).acquire().timeout(BRIEF))).await;
    assert!((1..=8).contains(&(scans(&redis) - before)), "{} scans", scans(&redis) - before);
}

#[tokio::test]
async fn a_grant_that_was_made_before_the_deadline_is_not_wasted() {
    let redis = Redis::start();
    let proxy = Proxy::to(redis.port());
    let client = Client::builder().retry_interval(LONG).connect(proxy.config()).await.unwrap();
    let lock = lock(&client, 1).lease(long_lease());
    let held = lock.acquire().await.unwrap();
    let waiter = tokio::spawn(lock.acquire().timeout(Duration::from_secs(3)));
    eventually_async("it waits", async || held_and_waiting(&lock).await == (1, 1)).await;
    proxy.drop_pushes();
    held.release().await.unwrap();
    assert!(waiter.await.unwrap().is_ok() && proxy.dropped_pushes() > 0);
}

#[tokio::test]
async fn a_status_reads_no_idle_key_and_their_rates_still_hold() {
    let redis = Redis::start();
    let client = Client::connect(redis.url()).await.unwrap();
    let mut hourly = Rate::new("requests", 1, 3600).unwrap();
    hourly.per_key = true;
    let rates = Rates::new(vec![hourly]).unwrap();
    declare_lock(&client, 1, |spec| (spec.rates, spec.lease_seconds) = (rates, long_lease())).await;
    let mut permits = try_join_all((0..3000).map(|number| under(&client, number).acquire())).await.unwrap();
    let _held = permits.pop();
    try_join_all(permits.into_iter().map(|permit| permit.release())).await.unwrap();

    let before = scans(&redis);
    assert_eq!((held_and_waiting(&lock(&client, 1)).await, scans(&redis) - before), ((1, 0), 1));
    let refusal = under(&client, 7).acquire().timeout(Duration::ZERO).await.unwrap_err();
    assert!(matches!(refusal.obstacle(), Some(Obstacle::Rate(_))), "{refusal}");

    declare_lock(&client, 1, |spec| spec.per_key = true).await;
    assert!(redis.keys().iter().all(|key| !key.ends_with(":queue")), "the idle keys outlived their rate");
}

#[tokio::test]
async fn a_grant_that_its_client_could_not_take_up_costs_no_rate() {
    let redis = Redis::start();
    let client = Client::connect(redis.url()).await.unwrap();
    let hourly = Rates::new(vec![Rate::new("requests", 1, 3600).unwrap()]).unwrap();
    declare_lock(&client, 1, |spec| spec.rates = hourly).await;
    redis.run(&["ACL", "SETUSER", "deaf", "on", ">word", "+@all", "~*", "resetchannels"]);
    let config = redis.url().replace("://", "://deaf:word@").parse().unwrap();
    let deaf = Client::builder().lazy(true).connect(config).await.unwrap();
    assert_eq!(lock(&deaf, 1).acquire().await.unwrap_err().kind(), ErrorKind::Rejected);
    assert!(lock(&client, 1).acquire().timeout(LONG).await.is_ok());
}
