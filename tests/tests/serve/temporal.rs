//! Activities called by workflows.

use std::collections::HashSet;
use std::iter::repeat_n;

use penstock_testkit::{Redis, Signal, eventually};
use serde_json::{Value, json};

use crate::harness::{FOREVER, Serve, Temporal, assert_says, call, most_at_once};

#[test]
fn the_limit_holds_across_two_workers_and_each_call_is_one_activity() {
    let (redis, temporal) = (Redis::start(), Temporal::start());
    let worker = |name| Serve::new().redis(&redis).temporal(&temporal).env("PENSTOCK_INSTANCE", name).start();
    let _workers = [worker("a"), worker("b")];

    let workflows: Vec<_> = (0..10).map(|_| temporal.workflow()).collect();
    for workflow in &workflows {
        workflow.begin(repeat_n(call("hold", json!({ "ms": 300 })), 4));
    }
    let holds: Vec<Value> = workflows.iter().flat_map(|workflow| workflow.results()).collect();

    assert_eq!(most_at_once(&holds), 3);
    assert_eq!(holds.iter().map(|hold| hold["token"].as_u64().unwrap()).collect::<HashSet<_>>().len(), 40);
    let mut served_by = HashSet::new();
    for workflow in &workflows {
        let names: Vec<_> = workflow.events("scheduled").iter().map(|event| event["name"].clone()).collect();
        assert_eq!(names, ["hold"; 4]);
        for started in workflow.events("started") {
            assert_eq!(started["attempt"], 1);
            served_by.insert(started["worker"].as_str().unwrap().to_owned());
        }
    }
    assert_eq!(served_by, ["penstock@a".to_owned(), "penstock@b".to_owned()].into());
}

#[test]
fn after_a_worker_is_killed_every_workflow_finishes_on_the_other_from_its_progress() {
    let (redis, temporal) = (Redis::start(), Temporal::start());
    let serve =
        || Serve::new().redis(&redis).temporal(&temporal).lock("database", json!({ "maxLocks": 3, "leaseSeconds": 3 }));
    let mut doomed = serve().args(["--cancel-grace", "0"]).start();
    let with_heartbeat = |name, input| json!({ "name": name, "args": [input], "heartbeat": 3 });

    let holding: Vec<_> = (0..5).map(|_| temporal.workflow()).collect();
    let blockers: Vec<_> = (0..3).map(|_| doomed.dial("hold", json!({ "ms": FOREVER }))).collect();
    doomed.await_usage("database", 3, 0);
    for workflow in &holding {
        workflow.begin([with_heartbeat("hold", json!({ "ms": 3000 }))]);
    }
    doomed.await_usage("database", 3, 5);
    let counting = temporal.workflow();
    counting.begin([with_heartbeat("count", json!({ "to": 100, "ms": 100 }))]);
    counting.await_pending("progress reaches Temporal", |activity| activity["progress"][0].is_u64());
    drop(blockers);
    eventually("the workflows' activities hold the permits", || doomed.usage("database").1 < 5);
    doomed.process.signal(Signal::SIGKILL);
    let survivor = serve().start();

    let holds: Vec<Value> = holding.iter().flat_map(|workflow| workflow.results()).collect();
    assert!(most_at_once(&holds) <= 3);
    assert!(holding.iter().all(|workflow| workflow.events("started")[0]["attempt"].as_u64() > Some(1)));
    let counted = &counting.results()[0];
    assert!(counted["attempt"].as_u64() > Some(1) && counted["from"].as_u64() > Some(0), "{counted}");
    survivor.await_usage("database", 0, 0);
}

#[test]
fn cancellation_reaches_a_guest_stops_one_that_ignores_it_and_ends_a_wait() {
    let (redis, temporal) = (Redis::start(), Temporal::start());
    let serve = || Serve::new().redis(&redis).temporal(&temporal).lock("database", json!({ "maxLocks": 1 }));
    let with_heartbeat = |name, input| json!({ "name": name, "args": [input], "heartbeat": 3 });
    let workflow = temporal.workflow();

    // With an hour of grace, only the guest itself can end this in time.
    let mut patient = serve().args(["--cancel-grace", "1h"]).start();
    workflow.begin([with_heartbeat("count", json!({ "to": FOREVER, "ms": 50 }))]);
    workflow.await_pending("it runs", |activity| activity["progress"][0].is_u64());
    workflow.cancel_batch();
    assert_eq!(workflow.outcomes(), [json!({ "cancelled": true })]);
    patient.process.signal(Signal::SIGTERM);
    assert!(patient.process.wait_for_exit().success());

    let worker = serve().args(["--cancel-grace", "200ms"]).start();
    workflow.begin(repeat_n(with_heartbeat("hold", json!({ "ms": FOREVER })), 2));
    worker.await_usage("database", 1, 1);
    workflow.cancel_batch();
    assert_eq!(workflow.outcomes(), vec![json!({ "cancelled": true }); 2]);
    worker.await_usage("database", 0, 0);
    assert_eq!(workflow.events("canceled").len(), 3);
}

#[test]
fn payloads_are_json_and_failures_say_whether_to_retry() {
    let temporal = Temporal::start();
    let worker = Serve::new().temporal(&temporal).start();
    let workflow = temporal.workflow();

    let value = json!({ "text": "größe \"{}\"\n", "big": u64::MAX, "nothing": null });
    assert_eq!(workflow.result(call("echo", value.clone())), value);
    assert_eq!(workflow.result(call("echo", Value::Null)), Value::Null);
    assert_eq!(workflow.result(json!({ "name": "echo", "args": [1, "two"] })), json!([1, "two"]));
    assert_eq!(workflow.result(json!({ "name": "echo", "args": [] })), json!({}));
    assert_eq!(temporal.ask(json!(["standalone", "echo", [7]])), json!([7]));

    let binary = workflow.outcome(json!({ "name": "echo", "bytes": "00ff" }));
    assert_eq!((&binary["type"], &binary["retryable"]), (&json!("invalid"), &json!(false)));
    assert_says(&binary["message"], "binary/plain");

    let unknown = workflow.outcome(json!({ "name": "ehco", "args": [], "attempts": 1 }));
    assert_eq!((&unknown["type"], &unknown["retryable"]), (&json!("unknown_activity"), &json!(true)));
    assert_says(&unknown["message"], "echo");

    let failures = || worker.metric("penstock_activity_calls_total{activity=\"fail\"");
    assert_eq!(workflow.outcome(call("fail", json!({ "retryable": false })))["retryable"], false);
    assert_eq!(failures(), 1.0);
    workflow.result(call("fail", json!({ "retryable": true, "until_attempt": 3 })));
    // The retries are Temporal's: one call in the worker for each attempt in the history.
    assert_eq!(workflow.events("started").last().unwrap()["attempt"], 3);
    assert_eq!(failures(), 4.0);
}

#[test]
fn a_locked_activity_needs_schedule_to_close_and_waits_only_within_its_attempt() {
    let temporal = Temporal::start();
    let serve = Serve::new().temporal(&temporal).lock("database", json!({ "maxLocks": 1 }));
    let worker = serve.args(["--cancel-grace", "0"]).start();
    let workflow = temporal.workflow();

    let unbounded = |name| json!({ "name": name, "args": [{}], "schedule_to_close": null, "start_to_close": 60 });
    let refused = workflow.outcome(unbounded("hold"));
    assert_eq!((&refused["type"], &refused["retryable"]), (&json!("missing_deadline"), &json!(false)));
    assert_says(&refused["message"], "set schedule_to_close_timeout");
    assert_eq!(workflow.events("started")[0]["attempt"], 1);
    assert_eq!(workflow.result(unbounded("echo")), json!({}));

    let blocker = worker.dial("hold", json!({ "ms": FOREVER }));
    worker.await_usage("database", 1, 0);
    // It can neither be retried nor miss a heartbeat, and waits for longer than its heartbeat timeout.
    let steady = temporal.workflow();
    steady.begin([json!({ "name": "hold", "args": [{}], "heartbeat": 3, "attempts": 1 })]);
    workflow.begin([json!({ "name": "hold", "args": [{}], "start_to_close": 4 })]);
    workflow.await_pending("two attempts give up waiting", |activity| {
        activity["attempt"].as_u64() > Some(2) && activity["last_failure"] == "wait_timeout"
    });
    assert_eq!(worker.metric("penstock_lock_hold_seconds_count"), 0.0);
    drop(blocker);
    assert!(workflow.results()[0]["token"].is_u64());
    assert!(steady.results()[0]["token"].is_u64());
}

#[test]
fn a_thousand_waiters_for_one_lock_do_not_starve_other_activities() {
    let (redis, temporal) = (Redis::start(), Temporal::start());
    let serve = Serve::new().redis(&redis).temporal(&temporal).args(["--parallel", "2"]);
    let worker = serve.lock("database", json!({ "maxLocks": 1, "suspend": true })).start();

    for _ in 0..10 {
        // No heartbeat is due within the test, which keeps the dev server's work to a minimum.
        temporal.workflow().begin(repeat_n(json!({ "name": "hold", "args": [{}], "heartbeat": 300 }), 100));
    }
    worker.await_usage("database", 0, 1000);

    let other = temporal.workflow();
    assert_eq!(other.result(call("echo", json!("free"))), "free");
    assert!(other.result(call("per_tenant", json!({ "tenant": "t" })))["token"].is_u64());
    assert_eq!(worker.usage("database"), (0, 1000));
}

#[test]
fn a_full_worker_leaves_tasks_to_the_others() {
    let temporal = Temporal::start();
    let serve = || Serve::new().temporal(&temporal).args(["--parallel", "2"]);
    let first = serve().start();
    temporal.workflow().begin(repeat_n(call("sleep", json!({ "ms": FOREVER })), 4));
    first.await_metric("penstock_serve_calls", 2);

    serve().start().await_metric("penstock_serve_calls", 2);
    assert_eq!(first.metric("penstock_serve_calls"), 2.0);
}

#[test]
fn a_task_beyond_the_queue_is_handed_back_for_a_retry() {
    let temporal = Temporal::start();
    let serve = Serve::new().temporal(&temporal).args(["--parallel", "2", "--queue", "1"]);
    let worker = serve.lock("database", json!({ "suspend": true })).start();
    let workflow = temporal.workflow();
    workflow.begin(repeat_n(call("hold", json!({})), 4));
    workflow.await_pending("one is retried", |activity| activity["last_failure"] == "queue_full");
    worker.await_usage("database", 0, 3);
}
