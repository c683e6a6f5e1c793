//! Guards and drains, declared and taken in the guest.

use std::time::Duration;

use penstock_host::ErrorKind;
use penstock_testkit::{eventually_async, within};
use serde_json::json;

use crate::rig::{Rig, fails, join, spawn};

#[tokio::test]
async fn a_declared_tracker_counts_the_call_while_it_runs() {
    let rig = Rig::new().await;
    let go = rig.hold("go").await;
    let call = spawn(rig.call("tracked", json!([{"pass": "go"}])));
    rig.until_count("work", 1).await;
    drop(go);
    join(call).await.unwrap();
    assert!(!rig.client.tracker("work").unwrap().is_blocked().await.unwrap());
}

#[tokio::test]
async fn a_guest_reads_and_waits_for_a_tracker() {
    let rig = Rig::new().await;
    let tracker = rig.client.tracker("t").unwrap();
    let guard = tracker.increment().await.unwrap();
    assert_eq!(rig.ok("steps", json!([{"is_blocked": {"name": "t"}}])).await, json!([true]));
    let impatient = json!([{"wait_if_blocked": {"name": "t", "timeout_ms": 20}}]);
    fails(rig.call("steps", impatient).await, ErrorKind::WaitTimeout, "t");
    drop(guard);
    let script = json!([{"wait_if_blocked": {"name": "t"}}, {"is_blocked": {"name": "t"}}]);
    assert_eq!(rig.ok("steps", script).await, json!([null, false]));
}

#[tokio::test]
async fn a_closed_gate_holds_back_new_calls_but_not_nested_work() {
    let rig = Rig::new().await;
    let go = rig.hold("go").await;
    let running = spawn(rig.call("tracked", json!([{"pass": "go"}, {"increment": {"name": "work", "timeout_ms": 0}}])));
    rig.until_lock("go", 1, 1).await;
    let tracker = rig.client.tracker("work").unwrap();
    let drain = tokio::spawn(tracker.drain());
    eventually_async("the gate closes", async || tracker.status().await.unwrap().gate_closed).await;

    fails(rig.call("tracked", json!([])).lock_timeout(Duration::from_millis(20)).await, ErrorKind::WaitTimeout, "work");
    drop(go);
    join(running).await.unwrap();
    let gate = within("the drain", drain).await.unwrap().unwrap();

    let increment = |under: Option<String>| json!([{"increment": {"name": "work", "timeout_ms": 20, "under": under}}]);
    fails(rig.call("steps", increment(None)).await, ErrorKind::WaitTimeout, "work");
    rig.ok("steps", increment(Some(gate.id()))).await;
}

#[tokio::test]
async fn a_guest_drains_and_passes_its_own_gate() {
    let rig = Rig::new().await;
    let tracker = rig.client.tracker("t").unwrap();
    let (guard, go) = (tracker.increment().await.unwrap(), rig.hold("go").await);
    let call =
        spawn(rig.call("steps", json!([{"drain": {"name": "t"}}, {"pass": "go"}, {"increment": {"name": "t"}}])));
    eventually_async("the gate closes", async || tracker.status().await.unwrap().gate_closed).await;
    assert_eq!(rig.lock("go").status().await.unwrap().waiting, 0, "the drain ended while work was in flight");
    drop(guard);
    rig.until_lock("go", 1, 1).await;
    drop(go);
    join(call).await.unwrap();
    assert!(!tracker.status().await.unwrap().gate_closed);
}

#[tokio::test]
async fn a_guest_cannot_drain_a_tracker_that_counts_it() {
    let rig = Rig::new().await;
    fails(rig.call("tracked", json!([{"drain": {"name": "work"}}])).await, ErrorKind::Invalid, "release it first");
}
