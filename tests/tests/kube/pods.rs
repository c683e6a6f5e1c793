//! Jobs, CronJobs and bare pods under a Lock.

use std::fs;
use std::process::Stdio;

use penstock_testkit::{Process, binary, eventually, isolated};
use reqwest::Method;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::gated::{Gated, LOCK, is_gated, name_of, pod, template, token_of};
use crate::harness::{items, run, text};

fn batch_path(gated: &Gated, resource: &str) -> String {
    format!("/apis/batch/v1/namespaces/{}/{resource}", gated.namespace)
}

fn await_started(gated: &Gated) -> String {
    eventually("a pod starts", || !gated.started().is_empty());
    let [name] = gated.started().try_into().unwrap();
    name
}

#[test]
fn a_job_of_twenty_and_exec_users_never_pass_a_limit_of_three_and_start_in_order() {
    let gated = Gated::start(json!({"maxLocks": 3, "suspend": true}));
    let at_work = TempDir::new().unwrap();
    let penstock = |instance: &str| {
        let mut command = isolated(binary("penstock"));
        command.env("PENSTOCK_REDIS_URL", gated.redis.url()).env("PENSTOCK_INSTANCE", instance);
        command.args(["-n", &gated.namespace]).current_dir(at_work.path());
        command
    };
    // Each has a file from its start until its stdin closes.
    let exec = |name: &'static str, place| {
        let mut command = penstock(name);
        command.args(["exec", "--lock", "database", "--", "sh", "-c", "touch $0; cat; rm $0", name]);
        let process = Process::spawn(command.stdin(Stdio::piped()).stderr(Stdio::null()));
        eventually("exec is queued", || gated.status().waiting == place);
        (name, process)
    };

    let mut users = vec![exec("exec-1", 1), exec("exec-2", 2)];
    let spec = json!({"parallelism": 20, "completions": 20, "template": template(json!({}))});
    gated.plane.create(&batch_path(&gated, "jobs"), &json!({"metadata": {"name": "load"}, "spec": spec}));
    eventually("every pod is queued", || gated.status().waiting == 22);
    let mut pods = gated.pods();
    pods.sort_by_key(|pod| text(&pod["metadata"]["resourceVersion"]).parse::<u64>().unwrap());
    users.push(exec("exec-3", 23));
    gated.create("last", json!({}));
    let mut order = vec!["exec-1".to_owned(), "exec-2".to_owned()];
    order.extend(pods.iter().map(name_of).chain(["exec-3".to_owned(), "last".to_owned()]));

    gated.apply("Lock", "database", json!({"maxLocks": 3, "suspend": false}));
    for next in 0..order.len() {
        let mut expected = order[next..order.len().min(next + 3)].to_vec();
        expected.sort();
        eventually("the next three are at work", || {
            let (line, mut running) = (gated.line().unwrap(), gated.started());
            let files = fs::read_dir(at_work.path()).unwrap();
            running.extend(files.map(|file| file.unwrap().file_name().into_string().unwrap()));
            running.sort();
            assert!(running.iter().all(|name| expected.contains(name)), "{running:?} run, and not {expected:?}");
            running == expected && line.0 == expected && line.1 == order[next + expected.len()..]
        });
        if next == 0 {
            gated.await_object("locks/database", |lock| lock["status"]["held"] == 3 && lock["status"]["waiting"] == 21);
            for shown in [
                gated.kubectl("describe plock/database"),
                run(penstock("me").args(["status", "database"]), "").unwrap(),
            ] {
                assert!(shown.contains(&order[2]) && shown.contains(&order[3]), "a holder and a waiter: {shown}");
            }
        }
        match users.iter_mut().find(|(name, _)| *name == order[next]) {
            Some((_, process)) => {
                drop(process.stdin.take());
                assert!(process.wait_for_exit().success());
            }
            None => gated.report(&order[next], "Succeeded"),
        }
    }
    gated.await_line(&[], &[]);
    gated.kubectl("wait job/load --for=condition=Complete --timeout=60s");
    assert!(pods.iter().map(|pod| token_of(&gated.pod(&name_of(pod)))).is_sorted());
    assert_eq!(gated.operator.metric("pods_admitted_total"), 21);
}

#[test]
fn a_cron_jobs_pod_waits_and_so_does_its_retry() {
    let gated = Gated::start(json!({"maxLocks": 1}));
    let job = json!({"spec": {"backoffLimit": 1, "template": template(json!({}))}});
    let spec = json!({"schedule": "0 0 1 1 *", "suspend": true, "jobTemplate": job});
    gated.plane.create(&batch_path(&gated, "cronjobs"), &json!({"metadata": {"name": "yearly"}, "spec": spec}));
    // Having missed a run, it is due at once.
    let patch = |path, patch| gated.plane.send(Method::PATCH, &batch_path(&gated, path), &patch).unwrap();
    patch("cronjobs/yearly/status", json!({"status": {"lastScheduleTime": "2020-01-01T00:00:00Z"}}));
    patch("cronjobs/yearly", json!({"spec": {"suspend": false}}));

    let first = await_started(&gated);
    gated.create("other", json!({}));
    gated.await_line(&[&first], &["other"]);
    gated.report(&first, "Failed");
    eventually("the Job makes another pod", || gated.pods().len() == 3);
    let retry = gated.pods().iter().map(name_of).find(|name| *name != first && name != "other").unwrap();
    gated.await_line(&["other"], &[&retry]);

    gated.report("other", "Succeeded");
    gated.await_line(&[&retry], &[]);
    assert!(token_of(&gated.pod(&retry)) > token_of(&gated.pod(&first)));
    gated.report(&retry, "Succeeded");
    gated.kubectl("wait jobs --all --for=condition=Complete --timeout=60s");
    gated.await_line(&[], &[]);
}

#[test]
fn a_deleted_waiter_leaves_the_queue_and_a_terminating_holder_keeps_its_permit() {
    let gated = Gated::start(json!({"maxLocks": 1}));
    gated.create_all(&["a", "b", "c", "d"]);
    gated.await_line(&["a"], &["b", "c", "d"]);
    assert!(gated.await_event("c", "WaitingForPermit").contains("Lock database, and joined its queue as number 2"));
    assert!(gated.await_event("a", "PermitGranted").contains(&token_of(&gated.pod("a")).to_string()));
    assert_eq!(gated.status().holders[0].token.get(), token_of(&gated.pod("a")));

    gated.run("a");
    gated.delete("a", 3600);
    assert!(gated.pod("a")["metadata"]["deletionTimestamp"].is_string());
    // The operator learns of these after the deletion above. The new `b` is another pod, and queues anew.
    gated.delete("b", 30);
    gated.create("b", json!({}));
    gated.await_line(&["a"], &["c", "d", "b"]);

    gated.report("a", "Failed");
    gated.await_line(&["c"], &["d", "b"]);
    gated.run("c");
    gated.delete("c", 0);
    gated.await_line(&["d"], &["b"]);
}

#[test]
fn a_larger_limit_admits_pods_and_a_smaller_one_evicts_none() {
    let gated = Gated::start(json!({"maxLocks": 1}));
    gated.create_all(&["a", "b", "c", "d"]);
    gated.await_line(&["a"], &["b", "c", "d"]);
    gated.declare("Lock", "database", json!({"maxLocks": 3}));
    gated.await_line(&["a", "b", "c"], &["d"]);

    gated.declare("Lock", "database", json!({"maxLocks": 1}));
    gated.report("a", "Succeeded");
    gated.report("b", "Succeeded");
    gated.await_line(&["c"], &["d"]);
    gated.report("c", "Succeeded");
    gated.await_line(&["d"], &[]);
}

#[test]
fn keys_weights_and_priorities_come_from_annotations() {
    let gated = Gated::start(json!({"maxLocks": 2, "perKey": true}));
    gated.create("heavy", json!({"weight": "2"}));
    gated.await_line(&["heavy"], &[]);
    gated.create("keyed", json!({"key": "tenant {42}/é", "weight": "2"}));
    gated.create("low", json!({"priority": "-1"}));
    gated.create("urgent", json!({"priority": "10", "weight": "2"}));
    gated.await_line(&["heavy", "keyed"], &["urgent", "low"]);
    assert_eq!(gated.status().holders[1].key.as_ref().unwrap().as_str(), "tenant {42}/é");

    gated.report("keyed", "Succeeded");
    gated.report("heavy", "Succeeded");
    gated.await_line(&["urgent"], &["low"]);
}

#[test]
fn a_weight_that_can_never_fit_blocks_nobody_and_starts_once_the_limit_is_raised() {
    let gated = Gated::start(json!({"maxLocks": 2}));
    gated.create("huge", json!({"weight": "3"}));
    gated.create("small", json!({}));
    assert!(gated.await_event("huge", "RequestRefused").contains("a weight of 3 can never fit"));
    gated.await_line(&["small"], &[]);

    gated.declare("Lock", "database", json!({"maxLocks": 3}));
    gated.await_line(&["small"], &["huge"]);
    gated.report("small", "Succeeded");
    gated.await_line(&["huge"], &[]);
}

#[test]
fn pods_stay_gated_until_their_lock_is_declared_and_again_once_it_is_deleted() {
    let gated = Gated::start(Value::Null);
    gated.create_all(&["a", "b"]);
    assert!(gated.await_event("b", "LockNotDeclared").contains("a Lock named database"));
    gated.await_line(&[], &[]);
    gated.declare("Lock", "database", json!({"maxLocks": 1}));
    gated.await_line(&["a"], &["b"]);

    gated.kubectl("delete plock/database");
    eventually("the declaration is gone", || gated.declared_limit("database").is_none());
    gated.report("a", "Succeeded");
    gated.await_line(&[], &[]);
    assert_eq!(gated.status().max_locks, 0, "no pod brings a limit of its own");
    gated.declare("Lock", "database", json!({"maxLocks": 1}));
    gated.await_line(&["b"], &[]);
}

#[test]
fn another_controllers_gate_is_left_in_place() {
    let gated = Gated::start(json!({"maxLocks": 1}));
    let mut pod = pod("a", json!({}));
    pod["spec"]["schedulingGates"] = json!([{"name": "example.com/quota"}]);
    let created = gated.plane.create(&gated.core_path("pods"), &pod);
    assert!(is_gated(&created) && items(&created["spec"]["schedulingGates"]).len() == 2);
    gated.await_line(&["a"], &[]);
    assert_eq!(gated.pod("a")["spec"]["schedulingGates"], pod["spec"]["schedulingGates"]);
}

#[test]
fn without_the_policies_a_pod_that_never_waited_or_lost_its_label_still_counts() {
    let gated = Gated::start(json!({"maxLocks": 1}));
    let names = ["add-gate", "new-pods", "changed-pods"].map(|name| format!("{name}.penstock.{}", gated.namespace));
    gated.kubectl(&format!("delete mutatingadmissionpolicybinding {}", names[0]));
    gated.kubectl(&format!("delete validatingadmissionpolicybinding {} {}", names[1], names[2]));
    let dry_run = || gated.plane.send(Method::POST, &gated.core_path("pods?dryRun=All"), &pod("probe", json!({})));
    eventually("the policies are off", || dry_run().is_ok_and(|pod| !is_gated(&pod)));

    gated.create("early", json!({}));
    for (name, annotations) in [("bad", json!({"weight": "many"})), ("next", json!({}))] {
        let mut pod = pod(name, annotations);
        pod["spec"]["schedulingGates"] = json!([{"name": LOCK}]);
        gated.plane.create(&gated.core_path("pods"), &pod);
    }
    gated.await_line(&["early"], &["next"]);
    assert!(gated.await_event("bad", "RequestRefused").contains("penstock.dev/weight must be a whole number"));

    eventually("the label comes off", || gated.try_kubectl(&format!("label pod/early {LOCK}-"), "").is_ok());
    gated.delete("next", 0);
    eventually("the operator has seen both", || gated.line().unwrap().1.is_empty());
    assert_eq!(gated.line().unwrap().0, ["early"]);
    gated.report("early", "Succeeded");
    gated.await_line(&[], &[]);
}
