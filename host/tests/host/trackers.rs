//! Guards and drains, declared and taken in the guest.

use std::time::Duration;

use penstock_host::{ErrorKind, Phase};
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
async fn a_call_at_a_closed_gate_leaves_its_permits_to_the_drainer() {
    let rig = Rig::new().await;
    let tracker = rig.client.tracker("work").unwrap();
    let gate = tracker.drain().await.unwrap();
    let impatient = rig.call("locked_and_tracked", json!(null)).lock_timeout(Duration::from_millis(20));
    fails(impatient.await, ErrorKind::WaitTimeout, "work");

    let (tell, mut phases) = tokio::sync::mpsc::unbounded_channel();
    let call = spawn(rig.call("locked_and_tracked", json!(null)).on_phase(move |phase| tell.send(phase).unwrap()));
    while !matches!(phases.recv().await.unwrap(), Phase::Granted { .. }) {}
    assert_eq!(within("it waits again", phases.recv()).await, Some(Phase::Waiting));
    let permit = within("the drainer's permit", rig.hold("one")).await;

    drop(gate);
    rig.until_lock("one", 1, 1).await;
    assert!(!tracker.is_blocked().await.unwrap(), "a call that waits for its lock is not in flight");
    drop(permit);
    join(call).await.unwrap();
}

#[tokio::test]
async fn a_locked_call_runs_between_two_drains() {
    let rig = Rig::new().await;
    let tracker = rig.client.tracker("work").unwrap();
    let first = tracker.drain().await.unwrap();
    let call = spawn(rig.call("locked_and_tracked", json!(null)));
    eventually_async("it waits at the gate", async || tracker.status().await.unwrap().waiting == 1).await;
    let mut second = Box::pin(tracker.drain());
    assert!(futures::poll!(&mut second).is_pending());
    drop(first);
    let _gate = within("the second drain", second).await.unwrap();
    join(call).await.unwrap();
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
