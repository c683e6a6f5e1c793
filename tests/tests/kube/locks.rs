//! Steering a Lock with kubectl.

use std::time::{Duration, Instant};

use penstock_core::{Key, Note, RedisConfig};
use penstock_testkit::{Proxy, eventually};
use serde_json::{Value, json};

use crate::harness::{RUNTIME, Stack, condition, connect, items, text, wait};

#[test]
fn kubectl_shows_the_limit_and_who_holds_and_waits() {
    let stack = Stack::start();
    stack.declare("Lock", "database", json!({"maxLocks": 1}));
    stack.declare("Tracker", "http", Value::Null);
    let lock = stack.client.lock("database").unwrap().note(Note::new("vacuum \u{1b}[2J").unwrap());
    let permit = wait(lock.acquire()).unwrap();
    let waiter = RUNTIME.spawn(lock.acquire().into_future());
    let object = stack.await_object("locks/database", |lock| lock["status"]["waiting"] == 1);
    assert_eq!(object["status"]["holders"][0]["token"], permit.token().get());

    let table = stack.kubectl("get penstock").split_whitespace().collect::<Vec<_>>().join(" ");
    for expected in [
        "NAME LIMIT TOTAL HELD WAITING AVAILABLE READY AGE lock.penstock.dev/database 1 1 1 1 False True",
        "NAME COUNT IDLE SUSPEND READY AGE tracker.penstock.dev/http 0 True false True",
    ] {
        assert!(table.contains(expected), "{table}");
    }
    let description = stack.kubectl("describe plock/database");
    for expected in ["tester", text(&object["status"]["holders"][0]["since"]), r"vacuum \u{1b}[2J", "Declared"] {
        assert!(description.contains(expected), "{description}");
    }
    let labels = format!(r#"{{kind="Lock",namespace="{}",name="database"}}"#, stack.namespace);
    for gauge in ["lock_limit", "lock_total_limit", "lock_held", "lock_waiting", "resource_ready"] {
        assert_eq!(stack.operator.metric(&format!("{gauge}{labels}")), 1, "{gauge}");
    }

    drop(permit);
    drop(wait(waiter).unwrap().unwrap());
    stack.kubectl("wait plock/database --for=condition=Available --timeout=60s");
}

#[test]
fn scaling_up_admits_a_waiter_and_suspending_admits_nobody() {
    let stack = Stack::start();
    stack.declare("Lock", "database", json!({"maxLocks": 1}));
    let lock = stack.client.lock("database").unwrap();
    let first = wait(lock.acquire()).unwrap();
    let waiter = RUNTIME.spawn(lock.acquire().into_future());
    stack.await_object("locks/database", |lock| lock["status"]["waiting"] == 1);

    stack.kubectl("scale plock/database --replicas=10");
    let _second = wait(waiter).unwrap().unwrap();
    stack.await_condition("locks/database", "Available", "True/PermitFree");

    stack.declare("Lock", "database", json!({"maxLocks": 10, "suspend": true}));
    assert_eq!(condition(&stack.get("locks/database"), "Available"), "False/Suspended");
    assert!(wait(lock.try_acquire()).unwrap().is_none());
    assert!(first.is_valid());
    eventually("each generation has its event", || {
        stack.events("database") == ["Declared", "Configured", "Configured"]
    });
}

#[test]
fn status_lists_twenty_holders_and_counts_them_all() {
    let stack = Stack::start();
    stack.declare("Lock", "tenants", json!({"maxLocks": 2, "perKey": true}));
    let keyed = |tenant| stack.client.lock("tenants").unwrap().key(Key::new(format!("tenant-{tenant}")).unwrap());
    let _permits: Vec<_> = (0..25).map(|tenant| wait(keyed(tenant).acquire()).unwrap()).collect();

    let lock = stack.await_object("locks/tenants", |lock| lock["status"]["held"] == 25);
    assert_eq!(items(&lock["status"]["holders"]).len(), 20);
    assert_eq!(lock["status"]["holders"][0]["key"], "tenant-0");
}

#[test]
fn a_lock_takes_keys_only_once_its_spec_says_so_and_then_shows_that_it_has_no_total() {
    let stack = Stack::start();
    stack.declare("Lock", "tenants", json!({"maxLocks": 1}));
    let keyed = |key| stack.client.lock("tenants").unwrap().key(Key::new(key).unwrap());
    assert!(wait(keyed("a").acquire()).unwrap_err().to_string().contains("perKey: true"));

    stack.declare("Lock", "tenants", json!({"maxLocks": 1, "perKey": true}));
    let _permits = ["a", "b"].map(|key| wait(keyed(key).acquire()).unwrap());
    let table = stack.kubectl("get plock").split_whitespace().collect::<Vec<_>>().join(" ");
    assert!(table.contains("tenants 1 none (per key)"), "{table}");
    let metrics = stack.operator.metrics();
    assert!(metrics.contains("lock_limit{") && !metrics.contains("lock_total_limit{"), "{metrics}");
}

#[test]
fn a_holder_that_vanishes_leaves_the_status_when_its_lease_ends() {
    let stack = Stack::start();
    stack.declare("Lock", "database", json!({"maxLocks": 1, "leaseSeconds": 3}));
    let proxy = Proxy::to(stack.redis.port());
    let client = connect(RedisConfig::new(proxy.url()).unwrap(), &stack.namespace);
    let _permit = wait(client.lock("database").unwrap().acquire()).unwrap();
    stack.await_condition("locks/database", "Available", "False/Full");

    proxy.stall();
    let lock = stack.await_condition("locks/database", "Available", "True/PermitFree");
    assert_eq!((&lock["status"]["held"], &lock["status"]["holders"]), (&json!(0), &Value::Null));
}

#[test]
fn a_busy_lock_is_written_at_most_once_a_second_and_makes_no_events() {
    let stack = Stack::start();
    let began = Instant::now();
    stack.declare("Lock", "database", json!({"maxLocks": 1}));
    let lock = stack.client.lock("database").unwrap();
    let writes = || stack.operator.metric(r#"status_writes_total{outcome="ok"}"#);
    let mut held = None;
    eventually("the status is written five times", || {
        drop(held.take());
        held = Some(wait(lock.acquire()).unwrap());
        writes() >= 5
    });
    assert!(writes() <= began.elapsed().as_secs() + 1, "{} writes in {:?}", writes(), began.elapsed());
    assert_eq!(stack.events("database"), ["Declared"]);
}

/// One of them is held throughout, so its lease is renewed and read again many times.
#[test]
fn two_hundred_idle_locks_are_never_written_even_across_a_restart() {
    let mut stack = Stack::start();
    stack.declare_locks(200);
    stack.declare("Lock", "lock-0", json!({"leaseSeconds": 4}));
    let lock = stack.client.lock("lock-0").unwrap();
    let _permit = wait(lock.acquire()).unwrap();
    stack.await_object("locks/lock-0", |lock| lock["status"]["held"] == 1);
    let versions = |stack: &Stack| -> Vec<Value> {
        items(&stack.get("locks")["items"]).iter().map(|lock| lock["metadata"]["resourceVersion"].clone()).collect()
    };
    let before = versions(&stack);

    stack.operator.terminate();
    stack.operator.restart();
    eventually("every lock is read, and the held one again and again", || {
        stack.operator.metric(r#"syncs_total{outcome="ok"}"#) >= 203
    });
    std::thread::sleep(Duration::from_secs(3));
    assert_eq!(versions(&stack), before);
    assert!(!stack.operator.metrics().contains("status_writes_total{"), "not even a write that changes nothing");
}

#[test]
fn kubectl_wait_after_an_edit_waits_for_the_new_generation() {
    let mut stack = Stack::start();
    stack.declare("Lock", "database", json!({"maxLocks": 3}));
    stack.operator.terminate();
    stack.apply("Lock", "database", json!({"maxLocks": 1}));
    let refusal = stack.try_kubectl("wait plock/database --for=condition=Ready --timeout=2s", "").unwrap_err();
    assert!(refusal.contains("timed out") || refusal.contains("deadline"), "{refusal}");
    assert_eq!(stack.declared_limit("database"), Some(3));

    stack.operator.restart();
    stack.kubectl("wait plock/database --for=condition=Ready --timeout=60s");
    assert_eq!(stack.declared_limit("database"), Some(1));
}

#[test]
fn applying_again_or_restarting_the_operator_while_full_keeps_holders_order_and_tokens() {
    let mut stack = Stack::start();
    stack.declare("Lock", "database", json!({"maxLocks": 1}));
    let lock = stack.client.lock("database").unwrap();
    let holder = wait(lock.acquire()).unwrap();
    let mut waiters = Vec::new();
    for (note, waiting) in [("first", 1), ("second", 2)] {
        waiters.push(RUNTIME.spawn(lock.clone().note(Note::new(note).unwrap()).acquire().into_future()));
        eventually("it is queued", || wait(lock.status()).unwrap().waiting == waiting);
    }
    let state = || {
        let status = wait(lock.status()).unwrap();
        let tokens: Vec<_> = status.holders.iter().map(|holder| holder.token).collect();
        (tokens, status.waiters.into_iter().map(|waiter| (waiter.note, waiter.since_ms)).collect::<Vec<_>>())
    };
    let before = state();

    stack.declare("Lock", "database", json!({"maxLocks": 1}));
    stack.operator.terminate();
    stack.operator.restart();
    eventually("the new operator has synced", || stack.operator.metric(r#"syncs_total{outcome="ok"}"#) > 0);
    // A new generation, which does reach Redis, with the same limit.
    stack.declare("Lock", "database", json!({"maxLocks": 1, "leaseSeconds": 20}));
    assert_eq!(state(), before);
    assert!(holder.is_valid());

    drop(holder);
    let _next = wait(waiters.remove(0)).unwrap().unwrap();
    assert!(!waiters[0].is_finished());
}
