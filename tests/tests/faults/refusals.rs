//! Servers on which a loss could pass unnoticed: they may evict keys, or they deny `INFO`.

use penstock_core::{Error, ErrorKind};
use penstock_testkit::{Proxy, Redis, Topology, eventually_async, within};

use crate::support::*;

const EVICTING: &str = "maxmemory 100mb\nmaxmemory-policy allkeys-lru";
const NO_EVICTION: &str = "maxmemory-policy noeviction";
const WITHOUT_INFO: &str = "user default on nopass ~* &* +@all -info";

#[track_caller]
fn assert_rejected(error: &Error, fix: &str) {
    let message = error.to_string();
    assert!(error.kind() == ErrorKind::Rejected && message.contains(fix) && !message.contains('\n'), "{message}");
}

#[tokio::test]
async fn a_redis_that_may_evict_any_key_is_refused_with_the_fix_before_anything_is_written() {
    let redis = Redis::builder().without_init().config(EVICTING).start();
    for policy in ["allkeys-lru", "allkeys-lfu", "allkeys-random"] {
        redis.run(&["CONFIG", "SET", "maxmemory-policy", policy]);
        let error = refusal(redis.config()).await;
        assert_rejected(&error, NO_EVICTION);
        assert!(error.to_string().contains(policy), "{error}");
    }
    assert!(redis.keys().is_empty());
}

#[tokio::test]
async fn a_redis_that_cannot_evict_penstocks_keys_is_accepted() {
    for config in ["maxmemory-policy allkeys-lru", "maxmemory 100mb", "maxmemory 100mb\nmaxmemory-policy volatile-ttl"]
    {
        assert_works(Redis::builder().config(config).start().config()).await;
    }
}

#[tokio::test]
async fn a_redis_that_hides_its_eviction_policy_is_refused() {
    let redis = Redis::start();
    let proxy = Proxy::to(redis.port());
    proxy.hide("maxmemory_policy");
    assert_rejected(&refusal(proxy.config()).await, "hides its maxmemory-policy");
}

#[tokio::test]
async fn a_redis_that_denies_or_lacks_info_is_refused_with_the_fix_before_anything_is_written() {
    for config in [WITHOUT_INFO, "user default on nopass ~* &* +@all -@dangerous", "rename-command INFO \"\""] {
        let redis = Redis::builder().without_init().config(config).start();
        assert_rejected(&refusal(redis.config()).await, "+info");
        assert!(redis.keys().is_empty());
    }
}

#[tokio::test]
async fn sentinel_and_cluster_are_refused_for_eviction_and_a_denied_info_too() {
    for (config, fix) in [(EVICTING, NO_EVICTION), (WITHOUT_INFO, "+info")] {
        for topology in [Topology::builder().config(config).sentinel(), Topology::builder().config(config).cluster()] {
            assert_rejected(&refusal(topology.config()).await, fix);
        }
    }
}

#[tokio::test]
async fn one_shard_that_may_evict_grants_nothing() {
    let cluster = Topology::builder().cluster();
    let first = connect(cluster.config(), FOREVER).await;
    let permit = hold(&database(&first)).await;
    let shard = cluster.slot_owner(cluster.slot_of(&database_key(&cluster)));
    permit.release().await.unwrap();
    shard.run(&["CONFIG", "SET", "maxmemory", "100mb", "maxmemory-policy", "allkeys-lru"]);

    let attempt = async { database(&penstock_core::Client::connect(cluster.url()).await?).acquire().await };
    assert_rejected(&attempt.await.unwrap_err(), NO_EVICTION);
    assert!(!has_database(shard));
}

#[tokio::test]
async fn a_client_that_is_denied_info_later_gets_nothing_until_it_is_allowed_again() {
    let deny = async |config: &str| {
        let redis = Redis::builder().config(config).start();
        let client = connect(redis.config(), 4).await;
        let permit = hold(&database(&client)).await;
        redis.run(&["ACL", "SETUSER", "default", "-info"]);
        assert_eq!(within("the holder is told", permit.lost()).await.kind(), ErrorKind::Lost);
        assert_rejected(&mutex(&client, "other").acquire().await.unwrap_err(), "+info");
        redis.run(&["ACL", "SETUSER", "default", "+info"]);
        eventually_async("it is served", async || mutex(&client, "other").acquire().await.is_ok()).await;
    };
    tokio::join!(deny(""), deny(WITHOUT_FUNCTIONS));
}
