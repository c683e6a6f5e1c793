//! A Lock's total, rates and back-off, as kubectl sets and shows them.

use penstock_core::{Key, Lock};
use serde_json::{Value, json};

use crate::harness::{RUNTIME, Stack, text, wait};

#[test]
fn a_total_bounds_all_keys_and_the_status_says_so_until_it_is_removed() {
    let stack = Stack::start();
    stack.declare("Lock", "database", json!({"maxLocks": 2, "maxTotal": 1}));
    let keyed = |key| stack.client.lock("database").unwrap().key(Key::new(key).unwrap());
    let _first = wait(keyed("a").acquire()).unwrap();
    let lock = stack.await_condition("locks/database", "Available", "False/TotalInUse");
    assert_eq!(lock["status"]["waitingFor"], Value::Null);

    let waiter = RUNTIME.spawn(keyed("b").acquire().into_future());
    stack.await_object("locks/database", |lock| lock["status"]["waitingFor"] == "total");
    let table = stack.kubectl("get plock -o wide").split_whitespace().collect::<Vec<_>>().join(" ");
    assert!(table.contains("LIMIT TOTAL") && table.contains("database 2 1 "), "{table}");
    assert!(table.contains("REASON WAITING-FOR") && table.ends_with("TotalInUse total"), "{table}");

    stack.declare("Lock", "database", json!({"maxLocks": 2, "perKey": true}));
    let _second = wait(waiter).unwrap().unwrap();
    let lock = stack.await_condition("locks/database", "Available", "True/PermitFree");
    assert_eq!(lock["status"]["waitingFor"], Value::Null);
}

#[test]
fn the_status_names_the_rate_that_is_used_up() {
    let stack = Stack::start();
    let rates = json!([
        {"name": "requests", "limit": 600, "periodSeconds": 60, "burst": 10},
        {"name": "tokens", "limit": 100, "periodSeconds": 86_400, "perKey": true},
    ]);
    stack.declare("Lock", "llm", json!({"rates": rates}));
    let lock = stack.client.lock("llm").unwrap().cost("tokens", 100).unwrap();
    let mut declared = serde_json::to_value(wait(lock.declaration()).unwrap()).unwrap();
    assert_eq!(declared["rates"].take(), stack.get("locks/llm")["spec"]["rates"], "with the same defaults");

    drop(wait(lock.acquire()).unwrap());
    let _waiter = RUNTIME.spawn(lock.acquire().into_future());
    stack.await_object("locks/llm", |lock| lock["status"]["waitingFor"] == "rate tokens");
    stack.await_condition("locks/llm", "Available", "False/RateLimited");
}

#[test]
fn a_rate_that_comes_back_with_nobody_waiting_makes_the_lock_available_again() {
    let stack = Stack::start();
    stack.declare("Lock", "api", json!({"rates": [{"name": "requests", "limit": 1, "periodSeconds": 10}]}));
    drop(wait(stack.client.lock("api").unwrap().acquire()).unwrap());
    stack.await_condition("locks/api", "Available", "False/RateLimited");
    stack.await_condition("locks/api", "Available", "True/PermitFree");
}

#[test]
fn a_lock_with_rate_to_spare_is_full_also_with_more_holders_than_a_status_lists() {
    let stack = Stack::start();
    let rates = json!([{"name": "requests", "limit": 1000, "periodSeconds": 1, "burst": 1000}]);
    stack.declare("Lock", "api", json!({"maxLocks": 101, "rates": rates}));
    let lock = stack.client.lock("api").unwrap();
    let _permits: Vec<_> = (0..101).map(|_| wait(lock.acquire()).unwrap()).collect();
    stack.await_condition("locks/api", "Available", "False/Full");
}

#[test]
fn a_back_off_shows_with_its_end_and_outlasts_an_edit() {
    let stack = Stack::start();
    stack.declare("Lock", "api", json!({"maxLocks": 1}));
    let lock = stack.client.lock("api").unwrap();
    wait(lock.back_off(Lock::LONGEST_BACK_OFF)).unwrap();
    let object = stack.await_condition("locks/api", "Available", "False/BackOff");
    let second_of_day =
        |time: &Value| text(time)[11..19].split(':').fold(0, |sum, part| sum * 60 + part.parse::<i64>().unwrap());
    let lasts =
        second_of_day(&object["status"]["backOffUntil"]) - second_of_day(&object["metadata"]["creationTimestamp"]);
    assert!((3599..3800).contains(&lasts.rem_euclid(86_400)), "an hour from about its creation: {object}");

    stack.declare("Lock", "api", json!({"maxLocks": 2}));
    assert!(wait(lock.try_acquire()).unwrap().is_none());
    wait(lock.clear_back_off()).unwrap();
    let object = stack.await_condition("locks/api", "Available", "True/PermitFree");
    assert_eq!(object["status"]["backOffUntil"], Value::Null);
}
