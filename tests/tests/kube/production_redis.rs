//! The rendered operator against each kind of Redis that the chart takes.

use std::fs;

use penstock_core::RedisConfig;
use penstock_testkit::{Topology, TopologyBuilder, eventually};
use serde_json::{Value, json};

use crate::harness::{Plane, Pod, Release, condition, connect, items, wait};

const PASSWORD: &str = "--p@ss:/?#%41 \"'\\$(HOME)$$`é{}\n!";
const SENTINEL_PASSWORD: &str = "s@ntinel/ #$$";

/// TLS under a private CA with client certificates, an ACL user, and a password of awkward characters.
fn hardened() -> TopologyBuilder {
    Topology::builder().tls().user("team$$a", "~penstock:* &penstock:* +@all").password(PASSWORD)
}

fn start_operator(topology: &Topology, sentinel_password_key: &str) -> (Release, Pod) {
    let release = Release::on(Plane::shared());
    let (pki, read) = (topology.pki().unwrap(), |path| fs::read_to_string(path).unwrap());
    release.create_secret("credentials", json!({"pass": PASSWORD, "sentinel": SENTINEL_PASSWORD}));
    release.create_secret(
        "tls",
        json!({"ca.crt": read(pki.ca()), "tls.crt": read(pki.client_cert()), "tls.key": read(pki.client_key())}),
    );
    release.install(json!({"redis": {
        "url": topology.url(),
        "username": "team$$a",
        "existingSecret": "credentials",
        "passwordKey": "pass",
        "sentinelPasswordKey": sentinel_password_key,
        "tls": {"existingSecret": "tls", "clientCertificate": true},
    }}));
    let operator = release.start("operator");
    assert_eq!(release.get_core("services/penstock-redis"), Value::Null);
    (release, operator)
}

/// Specs reach Redis, changes come back, and deletion reaches Redis.
fn steer(release: &Release, config: RedisConfig, name: &str) {
    let client = connect(config, &release.namespace);
    release.declare("Lock", name, json!({"maxLocks": 1, "leaseSeconds": 5}));
    let lock = client.lock(name).unwrap();
    let permit = wait(lock.acquire()).unwrap();
    assert!(wait(lock.try_acquire()).unwrap().is_none());
    release.await_condition(&format!("locks/{name}"), "Available", "False/Full");
    drop(permit);
    release.await_condition(&format!("locks/{name}"), "Available", "True/PermitFree");
    release.kubectl(&format!("delete plock/{name}"));
    eventually("the declaration is gone", || wait(lock.status()).unwrap().spec.is_none());
}

#[test]
fn works_with_one_server() {
    let topology = hardened().single();
    let (release, _operator) = start_operator(&topology, "");
    steer(&release, topology.config(), "database");
}

#[test]
fn works_with_sentinel_and_follows_a_failover() {
    let topology = hardened().sentinel_password(SENTINEL_PASSWORD).sentinel();
    let (release, _operator) = start_operator(&topology, "sentinel");
    steer(&release, topology.config(), "before");
    let old = topology.sentinel_primary();
    topology.sentinel_failover();
    old.stop();
    steer(&release, topology.config(), "after");
}

#[test]
fn works_with_cluster_and_reports_a_silent_shard() {
    let topology = hardened().cluster();
    let (release, _operator) = start_operator(&topology, "");
    steer(&release, topology.config(), "database");
    release.declare_locks(30);

    let holds = |keys: &[String], lock: &Value| {
        let tag = format!("/{}", lock["metadata"]["name"].as_str().unwrap());
        keys.iter().any(|key| key.ends_with(&tag))
    };
    let shard = topology.primaries()[1];
    let keys = shard.keys();
    assert!(items(&release.get("locks")["items"]).iter().any(|lock| holds(&keys, lock)), "{keys:?}");
    shard.pause();
    release.await_object("locks", |list| {
        let mut affected = items(&list["items"]).iter().filter(|lock| holds(&keys, lock));
        affected.all(|lock| condition(lock, "Ready") == "False/RedisUnavailable")
    });
    shard.resume();
    release.await_object("locks", |list| {
        items(&list["items"]).iter().all(|lock| condition(lock, "Ready") == "True/Enforced")
    });
}

#[test]
fn the_bundled_redis_takes_any_password_from_an_existing_secret() {
    let release = Release::on(Plane::shared());
    release.create_secret("mine", json!({"password": PASSWORD}));
    release.install(json!({"redis": {"existingSecret": "mine", "bundled": {"persistence": {"enabled": false}}}}));
    let redis = release.start("redis");
    let _operator = release.start_beside("operator", &[&redis]);
    let url = format!("redis://127.0.0.1:{}", redis.port("redis"));
    steer(&release, RedisConfig::new(url).unwrap().password(PASSWORD), "database");
    assert!(!redis.log().contains("p@ss"));
}
