//! `apply` and `delete`, and the YAML that they take.

use penstock_core::{Client, LockSpec, Owner};
use serde_json::json;

use crate::harness::{Launch, Site, encodings, lock_yaml, tracker_yaml};

#[test]
fn reports_what_each_apply_and_delete_did() {
    let site = Site::with_redis();
    let both = |limit| {
        lock_yaml("database", &format!("maxLocks: {limit}")) + "---\n" + &tracker_yaml("http", "busyThreshold: 4")
    };
    let says = |command: &str, limit: u32| site.penstock(command).feed(both(limit)).ok().stdout;
    assert_eq!(says("apply -f -", 3), "lock/database created\ntracker/http created\n");
    assert_eq!(says("apply -f -", 7), "lock/database configured\ntracker/http unchanged\n");
    assert_eq!(site.status_of("database")["maxLocks"], 7);
    assert_eq!(site.status_of("http")["busyThreshold"], 4);
    assert_eq!(says("delete -f -", 7), "lock/database deleted\ntracker/http deleted\n");
    assert_eq!(says("delete -f -", 7), "lock/database was not declared\ntracker/http was not declared\n");
    assert_eq!(site.status(), json!({"locks": [], "trackers": []}));
}

#[test]
fn a_dry_run_says_what_would_change_and_changes_nothing() {
    let site = Site::with_redis();
    let same = tracker_yaml("http", "busyThreshold: 4");
    site.apply(&format!("{same}---\n{}", lock_yaml("database", "maxLocks: 3")));
    let before = site.status();
    let yaml = [same, lock_yaml("database", "{maxLocks: 7, maxTotal: 9}"), lock_yaml("new", "{}")].join("---\n");
    assert_eq!(
        site.penstock("apply --dry-run -f -").feed(yaml).ok().stdout,
        "tracker/http unchanged\n\
         lock/database would be configured (maxLocks: 3 -> 7, maxTotal: none -> 9)\n\
         lock/new would be created\n"
    );
    assert_eq!(site.status(), before);
}

#[test]
fn deletes_by_kind_and_name() {
    let site = Site::with_redis();
    site.apply(&["a", "b", "c/d"].map(|name| lock_yaml(name, "{}")).join("---\n"));
    site.apply(&tracker_yaml("a", "{}"));
    for words in ["a", "lock", "lock/a b", "pod/a", "lock a -f locks.yaml", ""] {
        site.penstock(&format!("delete {words}")).run().exits(2);
    }
    let says = |words: &str| site.penstock(&format!("delete {words}")).run().ok().stdout;
    assert_eq!(says("-n other lock a"), "lock/a was not declared\n");
    assert_eq!(says("lock a b"), "lock/a deleted\nlock/b deleted\n");
    assert_eq!(says("plock/c/d Tracker/a"), "lock/c/d deleted\ntracker/a deleted\n");
    assert_eq!(site.status(), json!({"locks": [], "trackers": []}));
}

#[test]
fn a_name_that_comes_twice_is_changed_once() {
    let site = Site::with_redis();
    let yaml = ["a", "b", "a"].map(|name| lock_yaml(name, "{}")).join("---\n");
    assert_eq!(site.penstock("apply -f -").feed(yaml).ok().stdout, "lock/a created\nlock/b created\n");
    let ran = site.penstock("delete lock a a b").run().ok();
    assert_eq!(ran.stdout, "lock/a deleted\nlock/a was not declared\nlock/b deleted\n");
}

#[test]
fn a_failure_ends_apply_after_its_batch_and_every_change_is_reported() {
    let site = Site::with_redis();
    // A declaration with a feature from a later release is refused.
    site.apply(&lock_yaml("lock-1", "maxTotal: 9"));
    let key = "penstock:{0}:v1:lock:default/lock-1";
    let rename = "redis.call('HSET', KEYS[1], '.c', (redis.call('HGET', KEYS[1], '.c'):gsub('maxTotal', 'holidays')))";
    site.redis().run(&["EVAL", rename, "1", key]);
    let yaml: Vec<_> = (0..300).map(|number| lock_yaml(&format!("lock-{number}"), "{}")).collect();
    let ran =
        site.penstock("apply -f -").feed(yaml.join("---\n")).exits(69).says(&["cannot apply lock/lock-1:", "holidays"]);
    site.penstock("delete lock lock-1").run().ok();
    let made = (0..256).filter(|number| *number != 1);
    assert_eq!(ran.stdout, made.map(|number| format!("lock/lock-{number} created\n")).collect::<String>());
    assert_eq!(site.status()["locks"].as_array().unwrap().len(), 255);
}

#[test]
fn reads_files_as_editors_and_windows_save_them() {
    let site = Site::with_redis();
    for (limit, name) in (10..).zip(encodings("").into_iter().map(|(name, _)| name)) {
        let yaml = format!("# größe\n---\n{}", lock_yaml("datenbänke", &format!("maxLocks: {limit}")));
        let (_, bytes) = encodings(&yaml).into_iter().find(|(each, _)| *each == name).unwrap();
        site.write("locks.yaml", bytes);
        site.penstock("apply -f locks.yaml").run().ok();
        assert_eq!(site.status_of("datenbänke")["maxLocks"], limit, "{name}");
    }
}

#[test]
fn reads_what_kubectl_get_prints_and_skips_other_kinds_with_a_notice() {
    let site = Site::with_redis();
    let yaml = r#"---
# Source: an empty template
---
apiVersion: v1
items:
- apiVersion: penstock.dev/v1alpha1
  kind: Lock
  metadata:
    annotations:
      kubectl.kubernetes.io/last-applied-configuration: |
        {"apiVersion":"penstock.dev/v1alpha1","kind":"Lock"}
    creationTimestamp: "2026-01-01T00:00:00Z"
    generation: 2
    managedFields:
    - fieldsV1: {f:spec: {.: {}}}
    name: database
    namespace: default
    resourceVersion: "812"
    uid: 0c6f1b0e-6d1c-4f0a-9d55-0a4a4f1f9c11
  spec: {leaseSeconds: 20, maxLocks: 1e+05, minReplicas: 0, suspend: no}
  status: {held: 2, conditions: [{type: Ready, status: "True"}]}
- {apiVersion: penstock.dev/v1alpha1, kind: Tracker, metadata: {name: http, namespace: shop}}
kind: List
metadata: {resourceVersion: ""}
---
apiVersion: v1
kind: Secret
metadata: {name: login}
stringData: {password: hunter2, 8080: .inf, blob: !!binary /w==}
---
apiVersion: pkg.crossplane.io/v1beta1
kind: Lock
metadata: {name: packages}
"#;
    let ran = site.penstock("apply -f -").feed(yaml).ok();
    assert_eq!(ran.stdout, "lock/database created\ntracker/http created in namespace shop\n");
    let ran = ran.says(&["skipped Secret login", "skipped Lock packages (pkg.crossplane.io/v1beta1)"]);
    assert!(!ran.stderr.contains("hunter2"));
    let spec = json!({"maxLocks": 100_000, "leaseSeconds": 20, "suspend": false, "minReplicas": 0});
    assert_eq!(site.status_of("database")["spec"], spec);
    assert_eq!(site.status_of("packages"), json!(null));
    site.penstock("status -n shop").run().ok().prints(&["http"]);
}

#[test]
fn reads_a_folder_json_and_anchors() {
    let site = Site::with_redis();
    let lock = |name: &str| json!({"apiVersion": "penstock.dev/v1alpha1", "kind": "Lock", "metadata": {"name": name}});
    site.write("limits/a.json", lock("a").to_string());
    site.write("limits/notes.txt", "not yaml: [");
    let shared = "kind: List\nitems:\n- &base {apiVersion: penstock.dev/v1alpha1, kind: Lock, \
                  metadata: {name: b}, spec: {maxLocks: 2}}\n- {<<: *base, metadata: {name: c}}\n";
    site.write("limits/b.yml", shared);
    let ran = site.penstock("apply -f limits").run().ok();
    assert_eq!(ran.stdout, "lock/a created\nlock/b created\nlock/c created\n");
    assert_eq!(site.status_of("a")["maxLocks"], 5);
    assert_eq!(site.status_of("c")["maxLocks"], 2);
}

#[test]
fn a_bad_file_names_the_line_and_the_fix_and_changes_nothing() {
    let site = Site::with_redis();
    let lock = lock_yaml("database", "maxLocks: 3");
    let with = |from: &str, to: &str| lock.replace(from, to);
    for (bad, line, says) in [
        (with("3", "0"), 6, "spec.maxLocks: the limit must be a whole number from 1 to 100000, not 0"),
        (with("3", "-2"), 6, "from 1 to 100000, not -2"),
        (with("3", "100001"), 6, "from 1 to 100000"),
        (with("3", "2.5"), 6, "write a whole number"),
        (with("3", "'3'"), 6, "without quotes"),
        (with("3", ""), 6, "it has no value"),
        (with("maxLocks: 3", "leaseSeconds: 0"), 6, "1 second to 1 hour"),
        (with("maxLocks: 3", "suspend: 1"), 6, "true or false"),
        (with("maxLocks", "maxlocks"), 6, "`spec.maxlocks`; did you mean `maxLocks`?"),
        (with("maxLocks", "max_locks"), 6, "did you mean `maxLocks`?"),
        (with("maxLocks", "limit"), 6, "the fields here are maxLocks, leaseSeconds"),
        (with("  maxLocks", "maxLocks"), 6, "unknown field `maxLocks`"),
        (with("maxLocks: 3", "maxLocks: 3\n  maxLocks: 4"), 7, "maxLocks"),
        (with("spec", "sepc"), 5, "did you mean `spec`?"),
        (with("database", "a\n  namespce: shop"), 5, "did you mean `namespace`?"),
        (with("database", "007"), 4, "put it in quotes"),
        (with("database", &"n".repeat(254)), 4, "253 bytes"),
        (with("name: database", "labels: {}"), 3, "metadata.name is missing"),
        (with("kind: Lock", "kind: lock"), 2, "write Lock or Tracker"),
        (with("kind", "Kind"), 2, "did you mean `kind`?"),
        (with("v1alpha1", "v2"), 1, "write penstock.dev/v1alpha1"),
        (with("penstock.dev", "penstock.io"), 1, "write penstock.dev/v1alpha1"),
        (with("penstock.dev/v1alpha1", "v1"), 1, "write penstock.dev/v1alpha1"),
        (with("apiVersion: ", "apiVersion:\u{a0}"), 2, "Line 8 has a no-break space"),
        (with("  name", "\tname"), 4, "not valid YAML"),
        (with("database", "good"), 1, "already declared with another spec"),
        ("just words".to_owned(), 1, "this is no resource"),
    ] {
        site.write("locks.yaml", lock_yaml("good", "maxLocks: 1") + "---\n" + &bad);
        let place = format!("locks.yaml, line {}: ", line + 7);
        site.penstock("apply -f locks.yaml").run().exits(2).says(&[&place, says]);
    }
    assert_eq!(site.status()["locks"], json!([]));
}

#[test]
fn refuses_files_that_are_missing_empty_or_in_a_code_page() {
    let site = Site::with_redis();
    site.write("empty.yaml", "# nothing yet\n");
    site.write("latin.yaml", b"kind: Lock\nmetadata: {name: caf\xe9}\n");
    site.penstock("apply -f absent.yaml").run().exits(2).says(&["cannot read absent.yaml"]);
    site.penstock("apply -f empty.yaml").run().exits(2).says(&["empty.yaml holds no Lock or Tracker"]);
    site.penstock("apply -f latin.yaml").run().exits(2).says(&["latin.yaml, line 2", "save the file as UTF-8"]);
    site.penstock("apply -f /dev/zero").run().exits(2).says(&["/dev/zero", "not text"]);
}

#[test]
fn refuses_yaml_that_expands_without_bound() {
    let site = Site::with_redis();
    let nested = |first: &str| {
        let level = |n: u32| format!("a{n}: &a{n} [{}]\n", vec![format!("*a{}", n - 1); 10].join(", "));
        format!("a0: &a0 {first}\n") + &(1..12).map(level).collect::<String>()
    };
    let deep = format!("a: {}{}", "[".repeat(200), "]".repeat(200));
    for bomb in [nested("x"), nested(&"x".repeat(1 << 20)), deep] {
        site.write("bomb.yaml", bomb);
        site.penstock("apply -f bomb.yaml").run().exits(2).says(&["bomb.yaml", "expands beyond the limit"]);
    }
}

#[test]
fn a_file_may_not_contradict_the_namespace_flag() {
    let site = Site::with_redis();
    let yaml = lock_yaml("database\n  namespace: shop", "maxLocks: 1");
    site.penstock("apply -n billing -f -").feed(&yaml).exits(2).says(&["namespace shop", "billing"]);
    site.penstock("apply -f -").env("PENSTOCK_NAMESPACE", "billing").feed(lock_yaml("own", "{}")).ok();
    site.penstock("status -n billing").run().ok().prints(&["own"]);
    assert_eq!(site.status()["locks"], json!([]));
}

#[tokio::test]
async fn leaves_a_clusters_declaration_alone_unless_forced() {
    let site = Site::with_redis();
    let client = Client::connect(site.redis().url()).await.unwrap();
    let owner = Owner::new("production", "uid", 1, 1);
    client.declare(&"database".parse().unwrap(), LockSpec::default().into(), Some(owner)).await.unwrap();
    site.write("locks.yaml", lock_yaml("database", "maxLocks: 9") + "---\n" + &lock_yaml("other", "maxLocks: 2"));

    site.penstock("apply --dry-run -f locks.yaml").run().exits(2).says(&["production", "kubectl"]);
    site.penstock("delete lock database").run().exits(2).says(&["production", "--force"]);
    let ran = site.penstock("apply -f locks.yaml").run().exits(2).says(&["production", "kubectl"]);
    assert_eq!(ran.stdout, "lock/other created\n");
    site.penstock("delete -f locks.yaml").run().exits(2).says(&["--force"]);
    assert_eq!(site.status_of("database")["maxLocks"], 5);
    site.penstock("delete -f locks.yaml --force").run().ok().prints(&["lock/database deleted"]);
}
