//! A workflow that holds a permit across its own activities.

use penstock_testkit::{Redis, eventually};
use serde_json::{Value, json};

use crate::harness::{Serve, Temporal, assert_says, call};

fn acquire(owner: &str, ttl_seconds: u32) -> Value {
    json!({ "name": "acquire_distributed_lock", "args": ["ware:house", 1, ttl_seconds, owner] })
}

fn release(permit: &Value, owner: &str) -> Value {
    json!({ "name": "release_distributed_lock", "args": [permit["resource_id"], owner] })
}

#[test]
fn a_permit_outlives_its_worker_and_any_worker_releases_it() {
    let (redis, temporal) = (Redis::start(), Temporal::start());
    let serve = || Serve::bare().redis(&redis).temporal(&temporal).start();
    let (first, second) = (temporal.workflow(), temporal.workflow());

    let mut worker = serve();
    let permit = first.result(acquire("first", 600));
    assert_eq!(permit["owner_id"], "first");
    assert_eq!(first.result(acquire("first", 600)), permit, "a retry takes no second permit");
    assert_eq!(worker.usage("ware:house"), (1, 0));
    // A clean exit releases all that the worker itself holds, so it is the harder case.
    worker.process.signal(penstock_testkit::Signal::SIGTERM);
    assert!(worker.process.wait_for_exit().success());

    let worker = serve();
    second.begin([acquire("second", 600)]);
    worker.await_usage("ware:house", 1, 1);
    assert_eq!(first.result(release(&permit, "second")), false, "only its owner releases it");
    assert_eq!(first.result(release(&permit, "first")), true);
    let next = second.results().remove(0);
    assert!(next["token"].as_u64() > permit["token"].as_u64());

    assert_eq!(second.result(call("release_distributed_lock", next.clone())), true);
    let newest = second.result(acquire("second", 600));
    assert_eq!(second.result(release(&next, "second")), false, "a repeated release spares a newer permit");
    assert_eq!(second.result(release(&newest, "second")), true);

    first.result(acquire("brief", 2));
    eventually("the permit ends with its TTL", || worker.usage("ware:house") == (0, 0));

    for (args, cause) in [
        (json!(["x", 0, 60, "me"]), "max_locks"),
        (json!(["x", 1, 0, "me"]), "time to live"),
        (json!(["x", 1, 60, ""]), "owner"),
        (json!(["x"]), "lock_name, max_locks, ttl_seconds, owner_id"),
    ] {
        let failure = first.outcome(json!({ "name": "acquire_distributed_lock", "args": args }));
        assert_eq!(failure["retryable"], false, "{failure}");
        assert_says(&failure["message"], cause);
    }
    let failure = first.outcome(release(&json!({ "resource_id": "made up" }), "me"));
    assert_eq!(failure["retryable"], false);
    assert_says(&failure["message"], "resource_id");
}

#[test]
fn a_workflow_that_gave_up_waiting_is_left_no_permit() {
    let temporal = Temporal::start();
    let worker = Serve::bare().temporal(&temporal).start();
    let [holder, cancelled, terminated, next] = [(); 4].map(|()| temporal.workflow());
    let permit = holder.result(acquire("holder", 600));
    for (place, workflow) in (1..).zip([&cancelled, &terminated, &next]) {
        // The worker's own heartbeats are then half a minute apart, so only its question at the grant can tell.
        let mut call = acquire(&workflow.id, 600);
        call["heartbeat"] = 90.into();
        workflow.begin([call]);
        worker.await_usage("ware:house", 1, place);
    }
    cancelled.cancel_batch();
    eventually("Temporal has the cancellation", || !cancelled.events("cancel_requested").is_empty());
    terminated.terminate();

    assert_eq!(holder.result(release(&permit, "holder")), true);
    assert_eq!(cancelled.outcomes(), [json!({ "cancelled": true })]);
    assert_eq!(next.results()[0]["owner_id"], next.id);
    assert_eq!(worker.usage("ware:house"), (1, 0));
}

#[test]
fn with_locking_disabled_a_permit_holds_nothing() {
    let temporal = Temporal::start();
    let worker = Serve::bare().temporal(&temporal).env("IS_LOCKING_DISABLED", "True").start();
    let workflow = temporal.workflow();
    workflow.begin([acquire("first", 600), acquire("second", 600)]);
    let permits = workflow.results();
    assert!(permits.iter().all(|permit| permit["token"] == 0));
    assert_eq!(worker.usage("ware:house"), (0, 0));
    assert_eq!(workflow.result(release(&permits[0], "first")), false);
}
