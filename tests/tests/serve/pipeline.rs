//! The documented example, run as the manual says.

use std::fs;
use std::path::Path;
use std::process::Stdio;

use penstock_testkit::{Process, Redis, isolated, repo_root};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::{Serve, Temporal, Web, guest, penstock, python};

#[test]
fn the_example_pipeline_fetches_and_converts_on_two_workers() {
    let (redis, temporal) = (Redis::start(), Temporal::start());
    let api = Web::answering("id,zip\n1,01234\n2,99999\n");
    let shared = TempDir::new().unwrap();
    let (state, output) = (shared.path().join("state"), shared.path().join("output"));
    let stored = penstock(shared.path())
        .args(["state", "set", "orders", "--object", &json!({ "url": api.url }).to_string(), "--state-store"])
        .arg(&state)
        .output()
        .unwrap();
    assert!(stored.status.success(), "{stored:?}");
    let workers = [(); 2].map(|()| {
        let serve = Serve::bare().args([guest("examples")]).redis(&redis).temporal(&temporal);
        let serve = serve.args(["--allow-host", &api.url]).args([Path::new("--state-store"), &state]);
        serve.args([Path::new("--output-dir"), &output]).start()
    });

    let command = |id: &str| {
        let mut command = isolated(python());
        command.arg(repo_root().join("examples/pipeline.py")).arg(id).env("TEMPORAL_ADDRESS", temporal.address());
        command
    };
    let mut unprepared = Process::spawn(command("other").stderr(Stdio::piped()));
    assert!(!unprepared.wait_for_exit().success());
    assert!(std::io::read_to_string(unprepared.stderr.take().unwrap()).unwrap().contains("penstock state set other"));

    let mut example = Process::spawn(command("orders").stdout(Stdio::piped()));
    assert!(example.wait_for_exit().success());
    let printed = std::io::read_to_string(example.stdout.take().unwrap()).unwrap();
    let result: Value = serde_json::from_str(printed.lines().last().unwrap()).unwrap();

    assert_eq!(result["status"], "success", "{result}");
    assert_eq!(api.bodies().len(), 1);
    let scheduled = temporal.ask(json!(["activity_events", "orders"]));
    let names: Vec<_> =
        scheduled.as_array().unwrap().iter().map(|event| &event["name"]).filter(|name| *name != "").collect();
    assert_eq!(names, ["get_workflow_args", "preflight_check", "fetch", "convert_files", "cleanup"]);

    // The result survives both the workflow's cleanup and each worker's own.
    workers.iter().for_each(|worker| worker.await_metric("penstock_serve_runs", 0));
    let parquet = Path::new(result["metadata"]["files"][0]["output"].as_str().unwrap());
    assert!(parquet.starts_with(&output));
    let folder = parquet.parent().unwrap().to_str().unwrap();
    let reader = Serve::bare().args(["--dir", folder]).start();
    let back = reader.call("convert_files", json!({ "input_files": [parquet], "output_file_type": "jsonl" })).ok();
    let rows = fs::read_to_string(back["metadata"]["files"][0]["output"].as_str().unwrap()).unwrap();
    assert_eq!(rows, "{\"id\":1,\"zip\":\"01234\"}\n{\"id\":2,\"zip\":\"99999\"}\n");
}
