//! `make cluster`.

use std::path::Path;

use penstock_testkit::{binary, free_port, isolated, repo_root};
use tempfile::TempDir;

use crate::harness::run;

struct Running<'a>(&'a Path);

impl Drop for Running<'_> {
    fn drop(&mut self) {
        let _ = run(isolated(repo_root().join("scripts/cluster.sh")).arg("down").arg(self.0), "");
    }
}

#[test]
fn its_two_export_lines_lead_to_a_working_cluster() {
    let parent = TempDir::with_prefix("penstock cluster ").unwrap();
    let dir = parent.path().join("cluster");
    let api_port = free_port();
    let up = || {
        let mut script = isolated(repo_root().join("scripts/cluster.sh"));
        script.env("CONTROL_PLANE_PORTS", format!("{api_port} {} {}", free_port(), free_port()));
        run(script.arg("up").arg(binary("penstock-operator")).arg(&dir), "").unwrap()
    };
    let running = Running(&dir);
    let exports = up();
    assert_eq!(exports.lines().map(|line| &line[..7]).collect::<Vec<_>>(), ["export "; 2]);
    assert_eq!(up(), exports, "a second start finds the first");

    let session = r#"
        echo '{"apiVersion": "penstock.dev/v1alpha1", "kind": "Lock", "metadata": {"name": "database"}}' | kubectl apply -f -
        kubectl wait plock/database --for=condition=Ready --timeout=60s
        kubectl wait plock/database --for=condition=Available --timeout=0
        kubectl run job --image=none --labels=penstock.dev/lock=database
        kubectl wait pod/job '--for=jsonpath={.metadata.annotations.penstock\.dev/token}' --timeout=60s
        redis-cli -u "$PENSTOCK_REDIS_URL" keys '*'
    "#;
    let mut shell = isolated("bash");
    shell.env("KUBECACHEDIR", dir.join("cache")).args(["-ec", &format!("{exports}{session}")]);
    assert!(run(&mut shell, "").unwrap().contains("default/database"));

    drop(running);
    assert!(!dir.exists());
    assert!(std::net::TcpStream::connect(("127.0.0.1", api_port)).is_err());
}
