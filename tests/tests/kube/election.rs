//! Several replicas, and the operator as a process.

use penstock_testkit::{Signal, binary, eventually, isolated};
use serde_json::{Value, json};

use crate::harness::{Pod, Stack, condition};

fn await_leader(pod: &Pod, leads: bool) {
    eventually("the replica has its role", || pod.metric("leader") == u64::from(leads));
}

#[test]
fn on_sigterm_the_leader_hands_over_and_has_logged_only_json() {
    let mut stack = Stack::start();
    stack.declare("Lock", "database", json!({"maxLocks": 2}));
    let standby = stack.start("operator");
    assert_eq!((stack.operator.metric("leader"), standby.metric("leader")), (1, 0));
    assert!(!standby.metrics().contains("database"));
    let path = format!("/apis/coordination.k8s.io/v1/namespaces/{}/leases/penstock-operator", stack.namespace);
    let holder = |stack: &Stack| stack.plane.get(&path)["spec"]["holderIdentity"].clone();
    let first = holder(&stack);

    stack.operator.terminate();
    assert_ne!(holder(&stack), first, "it gave the Lease up before it ended");
    await_leader(&standby, true);
    stack.declare("Lock", "database", json!({"maxLocks": 4}));

    let log = stack.operator.log();
    let lines: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(lines.last().unwrap()["message"], "stopped");
}

#[test]
fn a_frozen_leader_is_replaced_and_does_no_harm_when_it_wakes() {
    let mut stack = Stack::start();
    stack.declare("Lock", "database", json!({"maxLocks": 10}));
    stack.declare("Lock", "deleted", json!({"maxLocks": 10}));
    let standby = stack.start("operator");

    stack.operator.process.signal(Signal::SIGSTOP);
    stack.kubectl("scale plock/database --replicas=50");
    stack.kubectl("scale plock/deleted --replicas=50");
    await_leader(&standby, true);
    stack.declare("Lock", "database", json!({"maxLocks": 1}));
    stack.kubectl("delete plock/deleted");
    eventually("the declaration is gone", || stack.declared_limit("deleted").is_none());

    // It wakes believing that it leads, with the older edits waiting in its watch.
    stack.operator.process.signal(Signal::SIGCONT);
    eventually("it steps down", || {
        assert_eq!(stack.declared_limit("database"), Some(1));
        stack.operator.metric("leader") == 0
    });
    eventually("nothing deleted stays declared", || stack.declared_limit("deleted").is_none());
    assert_eq!(stack.declared_limit("database"), Some(1));
    assert_eq!(condition(&stack.get("locks/database"), "Ready"), "True/Enforced");
}

#[test]
fn a_deleted_lease_is_created_again() {
    let stack = Stack::start();
    stack.kubectl("delete lease/penstock-operator --wait=false");
    let path = format!("/apis/coordination.k8s.io/v1/namespaces/{}/leases/penstock-operator", stack.namespace);
    eventually("the Lease is held again", || stack.plane.get(&path)["spec"]["holderIdentity"].is_string());
    stack.declare("Lock", "database", Value::Null);
}

#[test]
fn bad_settings_end_it_with_code_2_and_name_the_fix() {
    let redis = Some("redis://127.0.0.1:1");
    for (args, url, expected) in [
        (&[][..], None, "set PENSTOCK_REDIS_URL"),
        (&[], redis, "set KUBECONFIG"),
        (&["--watch-namespace", "Team/A"], redis, "lower-case letters"),
        (&["--cluster-id", ""], redis, "1 to 63"),
    ] {
        let mut command = isolated(binary("penstock-operator"));
        command.args(args).env("KUBECONFIG", "/dev/null").envs(url.map(|url| ("PENSTOCK_REDIS_URL", url)));
        let output = command.output().unwrap();
        let stderr = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(2) && stderr.contains(expected), "{stderr}");
    }
}
