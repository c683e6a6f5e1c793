//! Every way of running Redis, and of signing in to it.

use penstock_core::{ErrorKind, RedisConfig};
use penstock_testkit::{Pki, Proxy, Redis, Topology};

use crate::support::*;

#[tokio::test]
async fn works_through_a_healthy_proxy() {
    let redis = Redis::start();
    let proxy = Proxy::to(redis.port());
    assert_works(proxy.config()).await;
}

#[tokio::test]
async fn works_on_sentinel_with_tls_an_acl_user_and_a_sentinel_password() {
    let user = Topology::builder().user("app", "~penstock:* &penstock:* +@all -@dangerous +info");
    let topology = user.tls().sentinel_password("another one").sentinel();
    assert_works(topology.config()).await;
}

#[tokio::test]
async fn works_on_cluster_with_tls_and_a_password() {
    let topology = Topology::builder().tls().password("secret").replicas(1).cluster();
    assert_works(topology.config()).await;
}

#[tokio::test]
async fn works_on_valkey_alone_under_sentinel_and_as_a_cluster() {
    let valkey = || Topology::builder().valkey();
    for topology in [valkey().tls().single(), valkey().sentinel(), valkey().cluster()] {
        assert!(topology.servers()[0].info("valkey_version").is_some());
        assert_works(topology.config()).await;
    }
}

#[tokio::test]
async fn locks_spread_over_the_shards_of_a_cluster() {
    let cluster = Topology::builder().cluster();
    let client = connect(cluster.config(), FOREVER).await;
    let mut permits = Vec::new();
    for number in 0..90 {
        permits.push(hold(&mutex(&client, &format!("lock-{number}"))).await);
    }
    for shard in cluster.primaries() {
        let locks = shard.keys().iter().filter(|key| key.contains("/lock-")).count();
        assert!((15..=45).contains(&locks), "a shard has {locks} of 90 locks");
    }
    assert_eq!(client.list().await.unwrap().len(), 90);
}

#[tokio::test]
async fn tls_refuses_a_server_of_another_ca_and_a_client_without_a_certificate() {
    let topology = Topology::builder().tls().single();
    let read = |path| std::fs::read(path).unwrap();

    let error = refusal(topology.config().ca_pem(read(Pki::new().ca()))).await;
    assert_eq!(error.kind(), ErrorKind::Rejected, "{error}");
    assert!(error.to_string().contains("PENSTOCK_REDIS_CA_FILE"), "{error}");

    let anonymous = RedisConfig::new(topology.url()).unwrap().ca_pem(read(topology.pki().unwrap().ca()));
    let error = refusal(anonymous).await;
    assert!(error.to_string().contains("PENSTOCK_REDIS_CERT_FILE"), "{error}");
}

#[tokio::test]
async fn a_wrong_password_is_a_permanent_error_that_does_not_repeat_it() {
    let topology = Topology::builder().user("app", "~* &* +@all").single();
    let config = topology.config().password("marker-7f3a");
    let error = refusal(config.clone()).await;
    assert_eq!(error.kind(), ErrorKind::Rejected, "{error}");
    assert!(!format!("{error} {error:?} {config} {config:?}").contains("marker-7f3a"));
}
