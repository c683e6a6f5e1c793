//! `helm upgrade` from 0.1, as docs/reference/chart.md gives it.

use std::fs;

use penstock_testkit::{Redis, isolated, repo_root};
use serde_json::json;
use tempfile::TempDir;

use crate::harness::{Plane, Pod, Release, chart, run};

/// This chart, with the labels of 0.1.1.
fn old_chart() -> TempDir {
    let copy = TempDir::new().unwrap();
    run(isolated("cp").arg("-R").arg(chart().join(".")).arg(copy.path()), "").unwrap();
    let metadata = "{apiVersion: v2, name: penstock, version: 0.1.1, appVersion: 0.1.1}";
    fs::write(copy.path().join("Chart.yaml"), metadata).unwrap();
    copy
}

#[test]
fn old_workers_must_stop_first_and_the_operator_waits_ready_for_the_last_old_client() {
    let snapshot = fs::read(repo_root().join("core/tests/fixtures/f35cc3e.rdb")).unwrap();
    let (release, redis) = (Release::on(Plane::shared()), Redis::builder().snapshot(snapshot).start());
    // Every client of 0.1 listens here, which is all that a newer one knows of it.
    let mut old_client = redis.connection().unwrap();
    redis::cmd("SSUBSCRIBE").arg("penstock:{0}:v1:db0:all").exec(&mut old_client).unwrap();
    let values = |replicas: u32| {
        json!({
            "crds": {"install": false},
            "rbac": {"aggregate": false},
            "operator": {"watchNamespaces": [release.namespace]},
            "redis": {"url": redis.url()},
            "worker": {"enabled": true, "replicas": replicas},
        })
    };
    release.install_chart(old_chart().path(), &values(1));
    let mut early = Pod::start(&release, "worker", &[]);
    assert!(!early.process.wait_for_exit().success(), "so a rolling update would never end");
    assert!(early.log().contains("in use by Penstock 0.1"), "{}", early.log());

    let refusal = release.try_install_chart(&chart(), &values(1)).unwrap_err();
    assert!(refusal.contains("--set worker.replicas=0"), "{refusal}");
    release.install_chart(&chart(), &values(0));
    let _operator = release.start("operator");
    release.apply("Lock", "tenants", json!({"perKey": true}));
    let lock = release.await_condition("locks/tenants", "Ready", "False/RedisRejected");
    assert!(lock["status"]["conditions"].to_string().contains("penstock init --upgrade"), "{lock}");

    drop(old_client);
    release.await_condition("locks/tenants", "Ready", "True/Enforced");
    release.install_chart(&chart(), &values(1));
    release.start("worker").terminate();
}
