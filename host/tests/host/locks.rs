//! Permits, declared and taken in the guest.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use parking_lot::Mutex;
use penstock_core::{Client, Key, LockSpec, MaxLocks, Name, Spec};
use penstock_host::{ErrorKind, Phase};
use penstock_testkit::Redis;
use serde_json::{Value, json};

use crate::rig::{Rig, fails, is_child, join, parsed, rerun, spawn};

fn most_at_once(results: &[Value]) -> usize {
    let spans: Vec<_> =
        results.iter().map(|held| held["started_ms"].as_u64().unwrap()..held["ended_ms"].as_u64().unwrap()).collect();
    spans.iter().map(|one| spans.iter().filter(|other| other.contains(&one.start)).count()).max().unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn two_hosts_on_redis_share_one_limit_whoever_takes_the_permit() {
    let redis = Redis::start();
    let mut calls = Vec::new();
    for activity in ["hold", "manual"] {
        let rig = Rig::on(Client::connect(redis.url()).await.unwrap(), |builder, _| builder).await;
        calls.extend((0..12).map(|_| rig.call(activity, json!({"ms": 150}))));
    }
    let results: Vec<_> = join_all(calls.into_iter().map(spawn).map(join)).await.into_iter().map(parsed).collect();
    assert_eq!(most_at_once(&results), 3);
    let tokens: std::collections::HashSet<_> = results.iter().map(|held| held["token"].as_u64().unwrap()).collect();
    assert_eq!(tokens.len(), 24);
}

#[tokio::test]
async fn a_bare_needs_lock_has_the_activitys_name_and_five_permits() {
    let noop = Rig::new().await.activity("noop");
    let lock = &noop.definition().locks[0];
    assert_eq!((lock.name.as_str(), lock.max_locks.get(), lock.weight.get()), ("noop", 5, 1));
}

#[tokio::test]
async fn a_locked_activity_without_a_deadline_is_refused() {
    let rig = Rig::new().await;
    let error = fails(rig.run.call(&rig.activity("noop"), "{}").await, ErrorKind::MissingDeadline, "set a timeout");
    assert!(!error.is_retryable());
    assert_eq!(rig.run.call(&rig.activity("echo"), "1").await.unwrap(), "1");
}

#[tokio::test]
async fn a_declared_lock_wins_over_the_definition() {
    let rig = Rig::new().await;
    let mut spec = LockSpec::default();
    spec.max_locks = MaxLocks::new(2).unwrap();
    rig.client.declare(&Name::new("one").unwrap(), Spec::Lock(spec), None).await.unwrap();
    let _first = rig.hold("one").await;
    rig.call("locked", json!([])).lock_timeout(Duration::ZERO).await.unwrap();
}

#[tokio::test]
async fn every_ending_releases_declared_and_leaked_holdings() {
    let rig = Rig::new().await;
    let fail = json!({"fail": {"retryable": false}});
    for (last, kind) in [
        (json!("context"), None),
        (fail, Some(ErrorKind::Failed)),
        (json!("trap"), Some(ErrorKind::Trap)),
        (json!({"allocate": 300}), Some(ErrorKind::OutOfMemory)),
    ] {
        let script =
            json!([{"acquire": {"name": "own"}}, {"increment": {"name": "t"}}, {"drain": {"name": "d"}}, last]);
        assert_eq!(rig.call("locked", script).await.err().map(|error| error.kind()), kind);
        for lock in ["one", "own"] {
            assert_eq!(rig.lock(lock).status().await.unwrap().held, 0);
        }
        assert!(!rig.client.tracker("t").unwrap().is_blocked().await.unwrap());
        assert!(!rig.client.tracker("d").unwrap().status().await.unwrap().gate_closed);
    }
}

#[tokio::test]
async fn the_guest_sees_the_token_of_its_permit_and_status_sees_its_terms() {
    let rig = Rig::new().await;
    let go = rig.hold("go").await;
    let call = spawn(rig.call("heavy", json!(["context", {"pass": "go"}])));
    rig.until_lock("go", 1, 1).await;
    let holder = rig.lock("scale").status().await.unwrap().holders.remove(0);
    let second = spawn(rig.call("heavy", json!([])));
    rig.until_lock("scale", 2, 1).await;
    let waiter = rig.lock("scale").status().await.unwrap().waiters.remove(0);
    drop(go);

    let holder = json!(holder);
    assert_eq!(parsed(join(call).await)[0]["token"], holder["token"]);
    assert_eq!([&holder["weight"], &holder["key"], &holder["note"]], [&json!(2), &json!("k"), &json!("heavy")]);
    assert_eq!(waiter.priority, -7);
    join(second).await.unwrap();
}

#[tokio::test]
async fn a_key_from_the_input_gives_each_tenant_its_own_limit() {
    let rig = Rig::new().await;
    let _taken = rig.lock("accounts").key(Key::new("42").unwrap()).acquire().await.unwrap();
    let try_once = |id: Value| rig.call("by-pointer", json!({"account": {"id": id}})).lock_timeout(Duration::ZERO);
    fails(try_once(json!(42)).await, ErrorKind::WaitTimeout, "accounts");
    fails(try_once(json!("42")).await, ErrorKind::WaitTimeout, "accounts");
    try_once(json!("{42}: é")).await.unwrap();
    rig.ok("per_tenant", json!({"tenant": "a"})).await;
}

#[tokio::test]
async fn an_input_without_a_usable_key_is_refused() {
    let rig = Rig::new().await;
    for (input, part) in [
        (json!({}), "missing"),
        (json!([1]), "missing"),
        (json!({"tenant": null}), "a string or a whole number"),
        (json!({"tenant": 1.5}), "a string or a whole number"),
        (json!({"tenant": ""}), "512"),
        (json!({"tenant": "x".repeat(513)}), "512"),
    ] {
        let error = fails(rig.call("per_tenant", input).await, ErrorKind::Invalid, part);
        assert!(error.message().contains("\"tenant\"") && !error.is_retryable());
    }
}

#[tokio::test]
async fn a_calls_priority_moves_it_up_the_queue() {
    let rig = Rig::new().await;
    let held = rig.hold("one").await;
    let early = spawn(rig.call("locked", json!(["context"])));
    rig.until_lock("one", 1, 1).await;
    let urgent = spawn(rig.call("locked", json!(["context"])).priority(1));
    rig.until_lock("one", 1, 2).await;
    drop(held);
    let token = |result| parsed(result)[0]["token"].as_u64().unwrap();
    assert!(token(join(urgent).await) < token(join(early).await));
}

#[tokio::test]
async fn several_locks_are_all_held_or_none() {
    let rig = Rig::new().await;
    let tokens = rig.ok("several", json!({})).await;
    assert_eq!(tokens[0], tokens[1]);
    assert!(tokens[2].is_u64() && tokens[3].is_null());

    let _two = rig.hold("two").await;
    fails(rig.call("several", json!({})).lock_timeout(Duration::ZERO).await, ErrorKind::WaitTimeout, "two");
    let both = json!([{"acquire_all": [{"name": "two", "timeout_ms": 0}, {"name": "one"}]}]);
    fails(rig.call("steps", both).await, ErrorKind::WaitTimeout, "two");
    assert_eq!(rig.lock("one").status().await.unwrap().held, 0);
}

#[tokio::test]
async fn a_guest_uses_keys_weights_and_try_acquire() {
    let rig = Rig::new().await;
    let try_take =
        |key: &str, weight: u32| json!({"try_acquire": {"name": "l", "max_locks": 3, "key": key, "weight": weight}});
    let script =
        json!([try_take("a", 2), try_take("a", 2), try_take("a", 1), try_take("b", 3), "release", try_take("a", 3)]);
    assert_eq!(rig.ok("steps", script).await, json!([true, false, true, true, 4, true]));

    fails(rig.call("steps", json!([try_take("a", 4)])).await, ErrorKind::Invalid, "weight");
    fails(rig.call("steps", json!([{"acquire": {"name": "l", "max_locks": 0}}])).await, ErrorKind::Invalid, "100");
}

#[tokio::test]
async fn a_guest_cannot_hoard_permits() {
    let rig = Rig::new().await;
    let hoard = json!([{"repeat": [1025, {"acquire": {"name": "l", "max_locks": 5000}}]}]);
    fails(rig.call("steps", hoard).await, ErrorKind::Invalid, "at most 1024");
    rig.until_lock("l", 0, 0).await;
}

#[tokio::test]
async fn a_lock_timeout_fails_retryably_before_the_guest_starts() {
    let rig = Rig::new().await;
    let _held = rig.hold("one").await;
    let phases = Arc::new(Mutex::new(Vec::new()));
    let heard = phases.clone();
    let call = rig
        .call("locked", json!([]))
        .lock_timeout(Duration::from_millis(50))
        .queue_places()
        .on_phase(move |phase| heard.lock().push(phase));
    assert!(fails(call.await, ErrorKind::WaitTimeout, "one").is_retryable());
    assert_eq!(*phases.lock(), [Phase::Waiting, Phase::Queued { place: 1 }]);
    rig.until_lock("one", 1, 0).await;
}

#[tokio::test]
async fn is_locking_disabled_runs_activities_without_their_locks() {
    if !is_child() {
        rerun("", &[("IS_LOCKING_DISABLED", "True".as_ref())]);
        return;
    }
    let rig = Rig::with(|builder, _| builder.with_env().unwrap()).await;
    let _held = rig.hold("one").await;
    let results =
        rig.ok("locked", json!(["context", {"acquire": {"name": "one"}}, {"try_acquire": {"name": "one"}}])).await;
    assert_eq!([&results[0]["token"], &results[1], &results[2]], [&json!(0), &json!(0), &json!(true)]);
}
