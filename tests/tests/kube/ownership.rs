//! The operator removes its own declarations, and nobody else's.

use penstock_core::{LockSpec, MaxLocks, Name, Namespace, Owner, Spec, Undeclare};
use penstock_testkit::eventually;
use serde_json::{Value, json};

use crate::harness::{Stack, condition, text, wait};

fn limit(max_locks: u32) -> Spec {
    let mut spec = LockSpec::default();
    spec.max_locks = MaxLocks::new(max_locks).unwrap();
    spec.into()
}

fn declare(stack: &Stack, name: &str, max_locks: u32, owner: Option<Owner>) {
    wait(stack.client.declare(&Name::new(name).unwrap(), limit(max_locks), owner)).unwrap();
}

fn owner_of(stack: &Stack, name: &str) -> Owner {
    wait(stack.client.lock(name).unwrap().status()).unwrap().owner.unwrap()
}

#[test]
fn deleting_a_lock_removes_its_declaration_and_spares_its_holder() {
    let stack = Stack::start();
    stack.declare("Lock", "database", json!({"maxLocks": 1}));
    assert_eq!(stack.get("locks/database")["metadata"]["finalizers"], Value::Null);
    let lock = stack.client.lock("database").unwrap();
    let permit = wait(lock.acquire()).unwrap();

    stack.kubectl("delete plock/database");
    eventually("the declaration is gone", || stack.declared_limit("database").is_none());
    assert_eq!(wait(lock.status()).unwrap().holders[0].token, permit.token());
    assert!(permit.is_valid());
    eventually("its metrics are gone", || !stack.operator.metrics().contains("database"));
}

#[test]
fn the_sweep_removes_only_what_this_cluster_deleted() {
    let mut stack = Stack::start();
    for name in ["deleted", "kept", "recreated"] {
        stack.declare("Lock", name, json!({"maxLocks": 2}));
    }
    stack.declare("Tracker", "deleted", Value::Null);
    stack.kubectl("scale plock/recreated --replicas=3");
    eventually("generation 2 is declared", || stack.declared_limit("recreated") == Some(3));
    let ours = owner_of(&stack, "kept");
    assert_eq!(stack.plane.get("/api/v1/namespaces/kube-system")["metadata"]["uid"], ours.id);

    stack.operator.terminate();
    stack.kubectl("delete plock/deleted ptracker/deleted plock/recreated");
    stack.apply("Lock", "recreated", json!({"maxLocks": 9}));
    declare(&stack, "applied", 4, None);
    declare(&stack, "another-clusters", 6, Some(Owner::new("another", "uid", 1, 1)));
    // Another release in this cluster watches that namespace.
    let unwatched = stack.client.in_namespace(Namespace::new("unwatched").unwrap());
    wait(unwatched.declare(&Name::new("theirs").unwrap(), limit(8), Some(ours))).unwrap();

    stack.operator.restart();
    stack.await_condition("locks/recreated", "Ready", "True/Enforced");
    eventually("both deleted resources are swept", || {
        wait(stack.client.list()).unwrap().iter().all(|id| id.name.as_str() != "deleted")
    });
    let limits = ["kept", "recreated", "applied", "another-clusters"].map(|name| stack.declared_limit(name));
    assert_eq!(limits, [Some(2), Some(9), Some(4), Some(6)]);
    assert_eq!(wait(unwatched.list()).unwrap().len(), 1);
    assert!(!stack.operator.log().contains("WARN"), "it did not even try");
}

#[test]
fn a_lock_adopts_an_applied_declaration_but_not_another_clusters() {
    let stack = Stack::start();
    declare(&stack, "applied", 4, None);
    stack.declare("Lock", "applied", json!({"maxLocks": 2}));
    assert_eq!(stack.declared_limit("applied"), Some(2));

    declare(&stack, "shared", 6, Some(Owner::new("cluster-west", "uid", 1, 1)));
    stack.apply("Lock", "shared", json!({"maxLocks": 2}));
    let lock = stack.await_condition("locks/shared", "Ready", "False/Conflict");
    assert!(text(&lock["status"]["conditions"][0]["message"]).contains("cluster-west"), "{lock}");
    assert_eq!(condition(&lock, "Available"), "Unknown/Conflict");
    assert_eq!(stack.declared_limit("shared"), Some(6));

    let name = Name::new("shared").unwrap();
    wait(stack.client.undeclare(penstock_core::Kind::Lock, &name, Undeclare::Any)).unwrap();
    stack.await_condition("locks/shared", "Ready", "True/Enforced");
    assert_eq!(stack.declared_limit("shared"), Some(2));
}

#[test]
fn an_old_generation_never_overwrites_a_newer_one() {
    let mut stack = Stack::start();
    stack.declare("Lock", "database", json!({"maxLocks": 2}));
    // What a second leader would have written, had it seen edits that this one has not.
    let mut ahead = owner_of(&stack, "database");
    ahead.generation = 5;
    declare(&stack, "database", 1, Some(ahead));
    stack.await_condition("locks/database", "Ready", "False/Superseded");
    stack.operator.terminate();
    stack.operator.restart();
    stack.kubectl("scale plock/database --replicas=50");
    stack.await_condition("locks/database", "Ready", "False/Superseded");
    assert_eq!(stack.declared_limit("database"), Some(1));

    // The way out that the condition names.
    stack.kubectl("delete plock/database");
    stack.declare("Lock", "database", json!({"maxLocks": 3}));
    assert_eq!(stack.declared_limit("database"), Some(3));
}
