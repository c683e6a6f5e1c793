//! Costs, their settlement and back-off, on both backends.

use std::time::Duration;

use penstock_core::{Client, Key, Name, Spec};
use penstock_host::{ErrorKind, RetryPolicy};
use penstock_testkit::{Redis, eventually_async};
use serde_json::{Value, json};

use crate::rig::{Rig, fails, join, spawn};

/// Rates that drain too slowly for a test to notice.
async fn declare(rig: Rig) -> Rig {
    let rate = |name| json!({"name": name, "limit": 1000, "burst": 1000, "periodSeconds": 86_400});
    let spec =
        serde_json::from_value(json!({"perKey": true, "rates": [rate("tokens"), rate("all-requests")]})).unwrap();
    rig.client.declare(&Name::new("llm").unwrap(), Spec::Lock(spec), None).await.unwrap();
    rig
}

async fn both(redis: &Redis) -> [Rig; 2] {
    let on_redis = Rig::on(Client::connect(redis.url()).await.unwrap(), |builder, _| builder).await;
    [declare(Rig::new().await).await, declare(on_redis).await]
}

/// What has been charged of a rate: 1,000 less the largest cost that still fits.
async fn spent(rig: &Rig, rate: &str) -> u64 {
    let (mut fits, mut too_much) = (0, 1001);
    while too_much - fits > 1 {
        let cost = (fits + too_much) / 2;
        match rig.lock("llm").cost(rate, cost).unwrap().try_acquire().await.unwrap() {
            Some(permit) => {
                permit.refund().await.unwrap();
                permit.release().await.unwrap();
                fits = cost;
            }
            None => too_much = cost,
        }
    }
    1000 - fits
}

fn costly(tenant: &str, most: Value, script: Value) -> Value {
    json!({"tenant": tenant, "usage": {"most": most}, "script": script})
}

#[tokio::test]
async fn a_call_is_charged_what_its_definition_and_its_input_say_until_it_settles_once() {
    for rig in both(&Redis::start()).await {
        rig.ok("costly", costly("a", json!(300), json!([]))).await;
        assert_eq!([spent(&rig, "tokens").await, spent(&rig, "all-requests").await], [300, 2]);

        let settle = |actual: u64| json!({"settle": ["llm", "tokens", actual]});
        rig.ok("costly", costly("a", json!(300), json!([settle(100), settle(0)]))).await;
        assert_eq!(spent(&rig, "tokens").await, 400);
        rig.ok("metered", json!({"max_tokens": 10, "used_tokens": 50})).await;
        assert_eq!(spent(&rig, "tokens").await, 450);
    }
}

#[tokio::test]
async fn a_guest_names_and_settles_the_cost_of_a_permit_of_its_own() {
    for rig in both(&Redis::start()).await {
        let request = json!({"name": "llm", "tokens": 300, "timeout_ms": 0});
        rig.ok("steps", json!([{"acquire": request}, {"spend": [request, 20]}, "release"])).await;
        assert_eq!(spent(&rig, "tokens").await, 320);
        let too_much = json!([{"acquire": {"name": "llm", "tokens": 700, "timeout_ms": 0}}]);
        fails(rig.call("steps", too_much).await, ErrorKind::WaitTimeout, "rate tokens");
    }
}

#[tokio::test]
async fn each_attempt_that_starts_is_charged_and_settled_by_itself() {
    for rig in both(&Redis::start()).await {
        let fail = json!({"fail": {"retryable": true, "until_attempt": 3}});
        let script = json!([fail, {"settle": ["llm", "tokens", 7]}]);
        let retry = RetryPolicy::new(3).backoff(Duration::ZERO, Duration::ZERO);
        rig.call("costly", costly("a", json!(100), script)).retry(retry).await.unwrap();
        assert_eq!(spent(&rig, "tokens").await, 207);

        rig.call("costly", costly("a", json!(100), json!(["trap"]))).await.unwrap_err();
        assert_eq!(spent(&rig, "tokens").await, 307, "a guest that crashed may have spent its cost");
    }
}

#[tokio::test]
async fn an_attempt_that_never_starts_costs_nothing() {
    for rig in both(&Redis::start()).await {
        let call = || rig.call("costly", costly("a", json!(100), json!([])));
        let other_lock = rig.hold("next").await;
        fails(call().lock_timeout(Duration::ZERO).await, ErrorKind::WaitTimeout, "next");
        other_lock.release().await.unwrap();
        assert_eq!([spent(&rig, "tokens").await, spent(&rig, "all-requests").await], [0, 0]);

        let tracker = rig.client.tracker("work").unwrap();
        let gate = tracker.drain().await.unwrap();
        let turned_back = spawn(call());
        eventually_async("it waits at the gate", async || tracker.status().await.unwrap().waiting == 1).await;
        drop(gate);
        join(turned_back).await.unwrap();
        assert_eq!([spent(&rig, "tokens").await, spent(&rig, "all-requests").await], [100, 2]);
    }
}

#[tokio::test]
async fn a_cost_that_cannot_be_used_is_refused_with_its_cause() {
    let rig = declare(Rig::new().await).await;
    for (most, part) in [
        (json!(null), r#"cost of tokens from the input's "/usage/most", which must be a whole number"#),
        (json!(-1), "0 or more"),
        (json!(1.5), "0 or more"),
        (json!("12"), "0 or more"),
        (json!(1001), "can never fit"),
        (json!(u64::MAX), "from 0 to 1000000000"),
    ] {
        let refused = rig.call("costly", costly("a", most, json!([]))).await;
        assert!(!fails(refused, ErrorKind::Invalid, part).is_retryable());
    }
    fails(rig.call("metered", json!({})).await, ErrorKind::Invalid, r#""max_tokens", which is missing"#);
    assert_eq!(spent(&rig, "tokens").await, 0);

    for (step, part) in [(["llm", "words"], "no rate named words"), (["other", "tokens"], "needs no lock named")] {
        let script = json!([{"settle": [step[0], step[1], 1]}]);
        fails(rig.call("costly", costly("a", json!(1), script)).await, ErrorKind::Invalid, part);
    }
    let undeclared = Rig::new().await.call("metered", json!({"max_tokens": 1})).await;
    fails(undeclared, ErrorKind::Invalid, "declare it");
}

#[tokio::test]
async fn a_back_off_pauses_the_calls_key_or_the_whole_lock() {
    for rig in both(&Redis::start()).await {
        let try_as = |tenant| rig.call("costly", costly(tenant, json!(1), json!([]))).lock_timeout(Duration::ZERO);
        rig.ok("costly", costly("a", json!(1), json!([{"back_off_needed": ["llm", u64::MAX]}]))).await;
        fails(try_as("a").await, ErrorKind::WaitTimeout, "llm");
        try_as("b").await.unwrap();
        rig.lock("llm").key(Key::new("a").unwrap()).clear_back_off().await.unwrap();
        try_as("a").await.unwrap();

        rig.ok("steps", json!([{"back_off": [{"name": "llm"}, 600_000]}])).await;
        fails(try_as("b").await, ErrorKind::WaitTimeout, "back-off");
        rig.ok("steps", json!([{"clear_back_off": {"name": "llm"}}])).await;
        try_as("b").await.unwrap();
    }
}

#[tokio::test]
async fn with_locking_disabled_nothing_is_charged_or_paused() {
    let rig = declare(Rig::with(|builder, _| builder.locking_disabled(true)).await).await;
    rig.ok("metered", json!({"max_tokens": 10, "used_tokens": 50, "back_off_ms": 600_000})).await;
    rig.ok("steps", json!([{"spend": [{"name": "llm"}, 20]}, {"back_off": [{"name": "llm"}, 600_000]}])).await;
    assert_eq!(spent(&rig, "tokens").await, 0);
}

#[tokio::test]
async fn a_guest_cannot_pause_a_lock_that_is_kept_from_it() {
    let rig = Rig::with(|builder, _| builder.only(penstock_host::Named::Lock, "own")).await;
    for step in [json!({"back_off": [{"name": "llm"}, 1]}), json!({"clear_back_off": {"name": "llm"}})] {
        fails(rig.call("steps", json!([step])).await, ErrorKind::Denied, "--only-lock");
    }
}
