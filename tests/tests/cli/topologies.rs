//! The commands on Redis as production runs it, set up through the environment alone.

use penstock_testkit::Topology;
use serde_json::Value;

use crate::harness::{Site, lock_yaml};

fn a_declared_lock_is_obeyed_on(topology: &Topology) {
    let site = Site::alone();
    site.add_examples();
    site.write("lock.yaml", lock_yaml("database", "maxLocks: 1"));
    let run = |arguments: &str| site.penstock(arguments).envs(topology.env()).output().unwrap();
    let succeed = |arguments: &str| {
        let output = run(arguments);
        assert!(output.status.success(), "{arguments}: {}", String::from_utf8_lossy(&output.stderr));
        output.stdout
    };

    succeed("doctor");
    succeed("apply -f lock.yaml");
    succeed(r#"run examples.wasm hold --input {"ms":1}"#);
    let status: Value = serde_json::from_slice(&succeed("exec --lock database -- penstock status -o json")).unwrap();
    assert_eq!((&status["locks"][0]["maxLocks"], &status["locks"][0]["held"]), (&1.into(), &1.into()));
    let second = run("exec --lock database -- penstock exec --lock database --wait 0 -- true");
    assert_eq!(second.status.code(), Some(75));
}

#[test]
fn works_with_sentinel_and_any_password() {
    a_declared_lock_is_obeyed_on(&Topology::builder().password("p@ss: /%#\"é").sentinel_password("other").sentinel());
}

#[test]
fn works_with_a_cluster_and_an_acl_user() {
    a_declared_lock_is_obeyed_on(&Topology::builder().user("penstock", "~penstock:* &penstock:* +@all").cluster());
}

#[test]
fn works_with_valkey_and_client_certificates() {
    a_declared_lock_is_obeyed_on(&Topology::builder().valkey().tls().single());
}
