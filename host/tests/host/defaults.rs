//! What a guest gets when it names no limit, another limit or a key, on both backends.

use std::time::Duration;

use penstock_core::{Client, Name, Spec};
use penstock_host::ErrorKind;
use penstock_testkit::Redis;
use serde_json::{Value, json};

use crate::rig::{Rig, fails};

async fn both(redis: &Redis) -> [Rig; 2] {
    [Rig::new().await, Rig::on(Client::connect(redis.url()).await.unwrap(), |builder, _| builder).await]
}

async fn declare(rig: &Rig, name: &str, spec: Value) {
    let spec = Spec::Lock(serde_json::from_value(spec).unwrap());
    rig.client.declare(&Name::new(name).unwrap(), spec, None).await.unwrap();
}

#[tokio::test]
async fn a_guest_that_names_no_limit_gets_only_a_declared_lock() {
    for rig in both(&Redis::start()).await {
        declare(&rig, "database", json!({"maxLocks": 1})).await;
        let [right, misspelt] = ["database", "databse"].map(|name| json!({"name": name, "max_locks": null}));
        for step in
            [json!({"acquire": misspelt}), json!({"try_acquire": misspelt}), json!({"acquire_all": [right, misspelt]})]
        {
            let refused = rig.call("steps", json!([step])).await;
            assert!(!fails(refused, ErrorKind::Invalid, "did you mean lock default/database?").is_retryable());
        }
        rig.until_lock("database", 0, 0).await;
        let twice = json!([{"try_acquire": right}, {"try_acquire": right}]);
        assert_eq!(rig.ok("steps", twice).await, json!([true, false]));
    }
}

#[tokio::test]
async fn the_lowest_limit_applies_until_the_lock_is_free() {
    for rig in both(&Redis::start()).await {
        let held = rig.hold("noop").await;
        fails(rig.call("noop", json!({})).lock_timeout(Duration::ZERO).await, ErrorKind::WaitTimeout, "noop");
        let take = json!({"try_acquire": {"name": "noop", "max_locks": 5}});
        assert_eq!(rig.ok("steps", json!([take])).await, json!([false]));
        held.release().await.unwrap();
        assert_eq!(rig.ok("steps", json!([take, take])).await, json!([true, true]));
    }
}

#[tokio::test]
async fn a_key_is_refused_until_the_declared_lock_takes_keys() {
    for rig in both(&Redis::start()).await {
        let calls =
            [("per_tenant", json!({"tenant": "a"})), ("steps", json!([{"acquire": {"name": "tenants", "key": "a"}}]))];
        declare(&rig, "tenants", json!({"maxLocks": 1})).await;
        for (activity, input) in calls.clone() {
            assert!(!fails(rig.call(activity, input).await, ErrorKind::Invalid, "perKey: true").is_retryable());
        }
        declare(&rig, "tenants", json!({"maxLocks": 1, "perKey": true})).await;
        for (activity, input) in calls {
            rig.ok(activity, input).await;
        }
    }
}
