//! Slips that a worker must not pass over in silence.

use penstock_testkit::{Redis, eventually};
use serde_json::json;

use crate::harness::{FOREVER, Serve, Temporal, assert_says, call};

#[test]
fn it_needs_a_url_and_memory_is_one() {
    Serve::bare().without_url().refuses(2, "memory://");
    let worker = Serve::new().without_url().args(["--redis", "memory://"]).start();
    let _holders = [(); 4].map(|()| worker.dial("hold", json!({ "ms": FOREVER })));
    worker.await_usage("database", 3, 1);
}

#[test]
fn a_misspelt_lock_or_a_key_that_a_lock_does_not_take_is_final_for_http_and_temporal() {
    let (redis, temporal) = (Redis::start(), Temporal::start());
    let serve = Serve::new().redis(&redis).temporal(&temporal);
    let worker = serve.lock("tenants", json!({ "maxLocks": 1 })).start();
    let workflow = temporal.workflow();
    for (activity, input, fix) in [
        (
            "steps",
            json!([{ "acquire": { "name": "tenats", "max_locks": null } }]),
            "did you mean lock default/tenants?",
        ),
        ("per_tenant", json!({ "tenant": "acme" }), "perKey: true"),
    ] {
        let problem = worker.call(activity, input.clone()).problem(400, "invalid");
        assert_says(&problem["detail"], fix);
        let failure = workflow.outcome(call(activity, input));
        assert_says(&failure["message"], fix);
        assert_eq!([&problem["retryable"], &failure["retryable"]], [false; 2]);
    }

    let acquire = |name| json!({ "name": "acquire_distributed_lock", "args": [name, null, 60, "me"] });
    let failure = workflow.outcome(acquire("tenats"));
    assert_says(&failure["message"], "did you mean lock default/tenants?");
    assert_eq!(failure["retryable"], false);
    assert!(workflow.result(acquire("tenants"))["token"].is_u64());
}

#[test]
fn a_wait_on_an_empty_redis_can_be_retried_and_names_init() {
    let redis = Redis::builder().without_init().start();
    let worker = Serve::new().redis(&redis).lock("database", json!({ "leaseSeconds": FOREVER / 1000 })).start();
    let problem = worker.call("hold?wait=1s", json!({})).problem(503, "wait_timeout");
    assert_says(&problem["detail"], "penstock init");
    assert_eq!(problem["retryable"], true);
}

#[test]
fn a_wait_after_a_clean_restart_of_redis_names_the_hold_back() {
    let redis = Redis::start();
    let worker = Serve::new().redis(&redis).lock("database", json!({ "leaseSeconds": FOREVER / 1000 })).start();
    worker.call("hold", json!({})).ok();
    redis.restart_with_data();
    let mut detail = json!(null);
    eventually("a wait ends with Redis back", || {
        detail = worker.call("hold?wait=1s", json!({})).body["detail"].clone();
        detail.as_str().is_some_and(|detail| detail.contains("held back"))
    });
    assert_says(&detail, "restarted");
}
