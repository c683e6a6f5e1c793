//! Retries, added interceptors, and what a caller passes to the guest.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use penstock_host::{
    Call, ErrorKind, Interceptor, Next, Outcome, Phase, Position, Result, RetryPolicy, Run, async_trait,
};
use serde_json::json;
use tokio_util::sync::CancellationToken;

use crate::rig::{LONG, Rig, fails, join, parsed, spawn};

fn quick(attempts: u32) -> RetryPolicy {
    RetryPolicy::new(attempts).backoff(Duration::from_millis(4), Duration::from_millis(16))
}

#[tokio::test]
async fn retries_are_bounded_and_skip_permanent_failures() {
    let rig = Rig::with(|builder, _| builder.retry(quick(3))).await;
    assert_eq!(rig.ok("fail", json!({"retryable": true, "until_attempt": 3})).await, 3);
    assert!(fails(rig.call("fail", json!({"retryable": true})).await, ErrorKind::Failed, "attempt 3").is_retryable());
    fails(rig.call("fail", json!({"retryable": false})).await, ErrorKind::Failed, "attempt 1");
    let once = rig.call("fail", json!({"retryable": true})).attempt(7).retry(RetryPolicy::none());
    fails(once.await, ErrorKind::Failed, "attempt 7");
}

#[tokio::test]
async fn pauses_double_up_to_the_longest() {
    let rig = Rig::new().await;
    let delays = Arc::new(Mutex::new(Vec::new()));
    let heard = delays.clone();
    let call = rig.call("fail", json!({"retryable": true})).retry(quick(6)).on_phase(move |phase| {
        if let Phase::Retrying { delay, .. } = phase {
            heard.lock().push(delay.as_millis());
        }
    });
    call.await.unwrap_err();
    let delays = delays.lock();
    assert_eq!(delays.len(), 5);
    for (delay, full) in delays.iter().zip([4, 8, 16, 16, 16]) {
        assert!((full / 2..=full).contains(delay), "{delays:?}");
    }
}

#[tokio::test]
async fn a_pause_holds_no_permit_and_ends_on_cancellation() {
    let rig = Rig::new().await;
    let (token, (pausing, mut is_pausing)) = (CancellationToken::new(), tokio::sync::mpsc::unbounded_channel());
    let call = rig
        .call("locked", json!([{"fail": {"retryable": true}}]))
        .timeout(LONG * 10)
        .retry(RetryPolicy::new(2).backoff(LONG, LONG))
        .cancellation(token.clone(), LONG)
        .on_phase(move |phase| {
            matches!(phase, Phase::Retrying { .. }).then(|| pausing.send(()).unwrap()).unwrap_or(())
        });
    let call = spawn(call);
    is_pausing.recv().await.unwrap();
    assert_eq!(rig.lock("one").status().await.unwrap().held, 0);
    token.cancel();
    fails(join(call).await, ErrorKind::Cancelled, "cancelled");
}

#[tokio::test]
async fn a_pause_that_would_outlast_the_deadline_is_not_taken() {
    let rig = Rig::new().await;
    let call =
        rig.call("fail", json!({"retryable": true})).retry(RetryPolicy::new(9).backoff(Duration::MAX, Duration::MAX));
    fails(join(spawn(call)).await, ErrorKind::Failed, "attempt 1");
}

#[tokio::test]
async fn the_guest_sees_the_callers_ids_attempt_and_deadline() {
    let rig = Rig::new().await;
    let mut context = parsed(rig.call("steps", json!(["context"])).attempt(4).await)[0].take();
    assert!((60_000..=120_000).contains(&context["ms_left"].take().as_u64().unwrap()));
    let expected = json!({"activity": "steps", "attempt": 4, "workflow_id": "wf", "run_id": "run-1", "token": null, "ms_left": null});
    assert_eq!(context, expected);
}

#[tokio::test]
async fn progress_goes_out_in_heartbeats_and_into_the_next_attempt() {
    let rig = Rig::new().await;
    let beats = Arc::new(Mutex::new(Vec::new()));
    let heard = beats.clone();
    let call = rig
        .call("count", json!({"to": 5}))
        .progress("3")
        .on_heartbeat(move |beat| heard.lock().push(beat.unwrap().to_owned()));
    assert_eq!(parsed(call.await)["from"], 3);
    assert_eq!(*beats.lock(), ["4", "5"]);

    let script = json!(["progress", {"heartbeat": "half"}, {"fail": {"retryable": true, "until_attempt": 2}}]);
    assert_eq!(parsed(rig.call("steps", script).retry(quick(2)).await), json!(["half", null, 2]));
    fails(rig.call("steps", json!([{"heartbeat": "x".repeat(70_000)}])).await, ErrorKind::Invalid, "64 KiB");
}

#[tokio::test]
async fn a_failure_keeps_the_guests_own_kind_and_cannot_drive_a_terminal() {
    let rig = Rig::new().await;
    for (kind, code) in [("not_found", "not_found"), ("no words\n", "failed"), ("", "failed")] {
        let error = fails(rig.call("steps", json!([{"fail_as": kind}])).await, ErrorKind::Failed, "on purpose");
        assert_eq!(json!(error), json!({"kind": code, "message": error.message()}));
        assert!(!error.message().contains('\u{1b}'));
    }
}

struct Witness {
    name: &'static str,
    client: penstock_core::Client,
    seen: Arc<Mutex<Vec<String>>>,
}

#[async_trait]
impl Interceptor for Witness {
    async fn call(&self, call: &mut Call, next: Next<'_>) -> Result<String> {
        let held = self.client.lock("one")?.status().await?.held;
        self.seen.lock().push(format!("{} attempt {} held {held}", self.name, call.attempt()));
        next.run(call).await
    }

    async fn run_ended(&self, _run: &Run, outcome: Outcome) {
        self.seen.lock().push(format!("{} {outcome:?}", self.name));
    }
}

#[tokio::test]
async fn added_interceptors_run_at_their_positions() {
    let (client, seen) = (penstock_core::Client::memory(), Arc::new(Mutex::new(Vec::new())));
    let witness = |name| Witness { name, client: client.clone(), seen: seen.clone() };
    let rig = Rig::on(client.clone(), |builder, _| {
        builder
            .interceptor(Position::Guest, witness("guest"))
            .interceptor(Position::Attempt, witness("attempt"))
            .interceptor(Position::Call, witness("call"))
    })
    .await;
    rig.call("locked", json!([{"fail": {"retryable": true, "until_attempt": 2}}])).retry(quick(2)).await.unwrap();
    rig.run.end(Outcome::Failed).await;
    rig.run.end(Outcome::Completed).await;
    let expected = [
        "call attempt 1 held 0",
        "attempt attempt 1 held 0",
        "guest attempt 1 held 1",
        "attempt attempt 2 held 0",
        "guest attempt 2 held 1",
        "guest Failed",
        "attempt Failed",
        "call Failed",
    ];
    assert_eq!(*seen.lock(), expected);
}

#[tokio::test]
async fn an_activity_of_another_host_is_refused() {
    let (rig, other) = (Rig::new().await, Rig::new().await);
    fails(rig.run.call(&other.activity("echo"), "1").await, ErrorKind::Invalid, "another host");
}
