//! What the API server does by itself, from the CRDs.

use std::fs;

use penstock_testkit::{binary, eventually, isolated, repo_root};
use serde_json::{Value, json};

use crate::harness::{Plane, Release, Stack, chart, documents, run};

#[test]
fn the_crd_files_match_the_rust_types() {
    for kind in ["lock", "tracker"] {
        let generated = run(isolated(binary("penstock-operator")).args(["crds", kind]), "").unwrap();
        for folder in [repo_root().join("crds"), chart().join("files/crds")] {
            let path = folder.join(format!("{kind}s.penstock.dev.yaml"));
            assert!(fs::read_to_string(&path).unwrap() == generated, "{} is stale: run `make crds`", path.display());
        }
    }
}

#[test]
fn rejects_bad_specs_with_a_readable_message() {
    let release = Release::on(Plane::shared());
    for (kind, spec, expected) in [
        ("Lock", json!({"maxLocks": 0}), "to admit nobody, set spec.suspend"),
        ("Lock", json!({"maxLocks": 100_001}), "less than or equal to 100000"),
        ("Lock", json!({"maxLocks": "three"}), "must be of type integer"),
        ("Lock", json!({"maxlocks": 3}), "unknown field \"spec.maxlocks\""),
        ("Lock", json!({"leaseSeconds": 0}), "greater than or equal to 1"),
        ("Lock", json!({"minReplicas": -1}), "greater than or equal to 0"),
        ("Tracker", json!({"busyThreshold": 0}), "set spec.blocked"),
        ("Tracker", json!({"busyThreshold": 100_001}), "less than or equal to 100000"),
        ("Tracker", json!({"leaseSeconds": 3601}), "less than or equal to 3600"),
    ] {
        let refusal = release.try_apply(kind, "bad", spec).unwrap_err();
        assert!(refusal.contains(expected), "{refusal}");
    }
    release.apply("Lock", "database", Value::Null);
    let refusal = release.try_kubectl("scale plock/database --replicas=0", "").unwrap_err();
    assert!(refusal.contains("set spec.suspend"), "{refusal}");
}

#[test]
fn a_resource_without_a_spec_gets_every_default() {
    let release = Release::on(Plane::shared());
    release.apply("Lock", "database", Value::Null);
    release.apply("Tracker", "http", Value::Null);
    assert_eq!(
        release.get("locks/database")["spec"],
        json!({"maxLocks": 5, "leaseSeconds": 15, "suspend": false, "minReplicas": 0})
    );
    assert_eq!(
        release.get("trackers/http")["spec"],
        json!({"busyThreshold": 1, "leaseSeconds": 15, "blocked": false, "suspend": false})
    );
}

#[test]
fn the_extremes_that_the_schema_allows_are_enforced() {
    let stack = Stack::start();
    let longest = ["a".repeat(63), "b".repeat(63), "c".repeat(63), "d".repeat(61)].join(".");
    stack.declare("Lock", &longest, json!({"maxLocks": 100_000, "leaseSeconds": 3600, "minReplicas": 255}));
    stack.declare("Tracker", "0", json!({"busyThreshold": 100_000, "leaseSeconds": 1}));
    assert_eq!(stack.declared_limit(&longest), Some(100_000));
    eventually("the long name gets its event", || stack.events(&longest) == ["Declared"]);
}

#[test]
fn kubectl_explain_documents_every_field() {
    fn check(path: &str, schema: &Value) {
        let fields = schema.get("items").unwrap_or(schema)["properties"].as_object();
        for (name, field) in fields.into_iter().flatten() {
            assert!(
                field["description"].as_str().is_some_and(|text| text.len() > 10),
                "{path}.{name} is not described"
            );
            check(&format!("{path}.{name}"), field);
        }
    }
    for crd in documents(&run(isolated(binary("penstock-operator")).arg("crds"), "").unwrap()) {
        check(&crd["spec"]["names"]["kind"].to_string(), &crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]);
    }
    let plane = Plane::shared();
    eventually("kubectl explains a field", || {
        plane.try_kubectl("explain plock.spec.maxLocks", "").is_ok_and(|text| text.contains("The most weight"))
    });
}
