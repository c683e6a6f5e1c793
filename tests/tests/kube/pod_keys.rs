//! Gated pods with a key, under a Lock that takes none.

use serde_json::json;

use crate::harness::gated::Gated;
use crate::harness::wait;

#[test]
fn a_pod_with_a_key_blocks_nobody_and_starts_once_the_lock_takes_keys() {
    let gated = Gated::start(json!({"maxLocks": 1}));
    gated.create("keyed", json!({"key": "acme"}));
    gated.create("plain", json!({}));
    let refusal = gated.await_event("keyed", "RequestRefused");
    assert!(refusal.contains("leave the key out") && refusal.contains("perKey: true"), "{refusal}");
    gated.await_line(&["plain"], &[]);

    gated.declare("Lock", "database", json!({"maxLocks": 1, "perKey": true}));
    gated.await_line(&["keyed", "plain"], &[]);
}

#[test]
fn once_the_lock_takes_no_keys_a_waiting_pod_is_refused_and_a_running_one_counts_even_after_a_loss() {
    let gated = Gated::start(json!({"maxLocks": 1, "perKey": true}));
    gated.create("running", json!({"key": "acme"}));
    gated.create("waiting", json!({"key": "acme"}));
    gated.await_line(&["running"], &["waiting"]);

    gated.declare("Lock", "database", json!({"maxLocks": 1}));
    gated.await_event("waiting", "RequestRefused");
    gated.create("plain", json!({}));
    gated.await_line(&["running"], &["plain"]);

    gated.redis.restart_empty();
    gated.await_event("plain", "LockRecovering");
    gated.await_condition("locks/database", "Available", "False/Recovering");
    gated.await_condition("locks/database", "Available", "False/Full");
    gated.await_line(&["running"], &["plain"]);
    assert!(wait(gated.lock().priority(1).try_acquire()).unwrap().is_none());
    gated.report("running", "Succeeded");
    gated.await_line(&["plain"], &[]);
}
