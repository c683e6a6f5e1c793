//! Gated pods under a total, rates and a back-off.

use penstock_core::{Key, Lock};
use serde_json::{Value, json};

use crate::harness::gated::Gated;
use crate::harness::{items, text, wait};

/// 1,000 tokens, of which none comes back during a test.
fn monthly_tokens() -> Value {
    json!({"rates": [{"name": "tokens", "limit": 1000, "burst": 1000, "periodSeconds": 2_678_400}]})
}

#[test]
fn pods_share_a_total_and_the_key_that_holds_least_goes_first() {
    let gated = Gated::start(json!({"maxLocks": 2, "maxTotal": 3}));
    for name in ["a1", "a2", "b1", "b2", "c1"] {
        gated.create(name, json!({"key": &name[..1]}));
    }
    gated.await_line(&["a1", "a2", "b1"], &["b2", "c1"]);
    assert!(gated.await_event("c1", "WaitingForTotal").contains("Lock database: its total is in use"));

    gated.report("a1", "Succeeded");
    gated.await_line(&["a2", "b1", "c1"], &["b2"]);
    gated.report("a2", "Succeeded");
    gated.await_line(&["b1", "b2", "c1"], &[]);
}

#[test]
fn a_rate_spaces_pods_out_with_no_release_to_wake_them() {
    let gated = Gated::start(json!({"rates": [{"name": "starts", "limit": 1, "periodSeconds": 1}]}));
    gated.create_all(&["a", "b", "c"]);
    gated.await_line(&["a", "b", "c"], &[]);
    let granted: Vec<u64> = gated.status().holders.iter().map(|holder| holder.since_ms).collect();
    assert!(granted.windows(2).all(|pair| pair[1] - pair[0] >= 999), "{granted:?}");
}

#[test]
fn a_pod_pays_its_cost_once_even_if_its_permit_is_put_back() {
    let mut gated = Gated::start(monthly_tokens());
    gated.create("a", json!({"cost": "tokens=400"}));
    gated.await_line(&["a"], &[]);
    gated.operator.terminate();
    assert!(wait(gated.lock().revoke(gated.status().holders[0].token)).unwrap());
    gated.operator.restart();
    gated.await_line(&["a"], &[]);

    gated.create("b", json!({"cost": "tokens=600"}));
    gated.create("c", json!({"cost": "tokens=100"}));
    assert!(gated.await_event("c", "WaitingForRate").contains("its rate tokens is used up"));
    gated.await_line(&["a", "b"], &["c"]);
}

#[test]
fn a_cost_that_can_never_fit_blocks_nobody_and_starts_once_the_lock_allows_it() {
    let gated = Gated::start(monthly_tokens());
    gated.create("huge", json!({"cost": "tokens=1001"}));
    gated.create("other", json!({"cost": "tokens=1, rows=5"}));
    gated.create("plain", json!({}));
    assert!(gated.await_event("huge", "RequestRefused").contains("a cost of 1001 can never fit"));
    assert!(gated.await_event("other", "RequestRefused").contains("has no rate named rows"));
    gated.await_line(&["plain"], &[]);

    let mut spec = monthly_tokens();
    spec["rates"].as_array_mut().unwrap().push(json!({"name": "rows", "limit": 5, "periodSeconds": 1}));
    gated.declare("Lock", "database", spec);
    gated.await_line(&["other", "plain"], &[]);
}

#[test]
fn pods_keep_their_places_through_a_back_off_and_a_suspension() {
    let gated = Gated::start(json!({"maxLocks": 1}));
    wait(gated.lock().back_off(Lock::LONGEST_BACK_OFF)).unwrap();
    gated.create_all(&["a", "b"]);
    gated.await_event("b", "BackingOff");
    gated.declare("Lock", "database", json!({"maxLocks": 1, "suspend": true}));
    wait(gated.lock().clear_back_off()).unwrap();
    gated.await_event("b", "LockSuspended");
    gated.await_line(&[], &["a", "b"]);

    gated.declare("Lock", "database", json!({"maxLocks": 1, "suspend": false}));
    gated.await_line(&["a"], &["b"]);
}

#[test]
fn each_pod_is_told_its_own_cause_and_not_that_of_another_key() {
    let rates = json!([{"name": "starts", "limit": 1, "periodSeconds": 86_400, "perKey": true}]);
    let gated = Gated::start(json!({"maxLocks": 1, "rates": rates}));
    let under = |key| gated.lock().key(Key::new(key).unwrap());
    wait(wait(under("spent").acquire()).unwrap().release()).unwrap();
    wait(under("paused").back_off(Lock::LONGEST_BACK_OFF)).unwrap();
    let _holder = wait(under("taken").acquire()).unwrap();
    for name in ["taken", "spent", "paused"] {
        gated.create(name, json!({"key": name}));
        gated.await_event(name, "WaitingForPermit");
    }
    assert!(gated.await_event("spent", "WaitingForRate").contains("its rate starts is used up"));
    assert!(gated.await_event("paused", "BackingOff").contains("its key is in a back-off for 5"));

    for (name, count) in [("taken", 1), ("spent", 2), ("paused", 2)] {
        let events = gated.get_core(&format!("events?fieldSelector=involvedObject.name={name}"));
        let reasons: Vec<_> = items(&events["items"]).iter().map(|event| text(&event["reason"])).collect();
        assert_eq!(reasons.len(), count, "{name} has {reasons:?}");
    }
}

#[test]
fn a_pod_is_told_what_is_left_of_a_hold_back_while_the_condition_tells_no_time() {
    let gated = Gated::start(json!({"maxLocks": 1, "leaseSeconds": 3600}));
    gated.redis.restart_with_data();
    let lock = gated.await_condition("locks/database", "Available", "False/Recovering");
    gated.create("a", json!({}));
    let said = gated.await_event("a", "LockRecovering");
    assert!(said.contains("held back for up to ") && said.contains("Redis restarted"), "{said}");

    let later = gated.await_object("locks/database", |lock| lock["status"]["waitingFor"] == "recovering");
    assert_eq!(later["status"]["conditions"], lock["status"]["conditions"]);
}
