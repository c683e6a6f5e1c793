//! A Redis that nobody has said is new, and `memory://`.

use penstock_testkit::Redis;
use serde_json::json;

use crate::harness::gated::Gated;
use crate::harness::{Plane, Release, wait};

#[test]
fn an_empty_redis_holds_pods_back_and_status_and_events_say_why_until_init() {
    let redis = Redis::builder().without_init().start();
    // A lease that no slow start outlasts.
    let gated = Gated::start_beside(Release::on(Plane::shared()), json!({"leaseSeconds": 3600}), redis);
    gated.create("a", json!({}));
    let lock = gated.await_condition("locks/database", "Available", "False/Recovering");
    for said in [
        lock["status"]["conditions"].to_string(),
        gated.await_event("database", "Declared"),
        gated.await_event("a", "LockRecovering"),
    ] {
        assert!(said.contains("Redis was empty") && said.contains("`penstock init`"), "{said}");
    }
    gated.await_line(&[], &["a"]);

    assert!(wait(gated.client.init()).unwrap());
    gated.await_line(&["a"], &[]);
    gated.await_condition("locks/database", "Available", "True/PermitFree");

    gated.redis.run(&["FLUSHALL"]);
    let said = gated.await_event("database", "Recovering");
    assert!(said.contains("Redis lost data") && !said.contains("penstock init"), "{said}");
}

#[test]
fn the_operator_takes_memory_as_its_redis() {
    let release = Release::on(Plane::shared());
    release.create_secret("redis", json!({"url": "memory://"}));
    release.install(json!({"redis": {"existingSecret": "redis", "urlKey": "url", "passwordKey": ""}}));
    let _operator = release.start("operator");
    release.apply("Lock", "database", json!({"maxLocks": 1}));
    release.await_condition("locks/database", "Available", "True/PermitFree");
}
