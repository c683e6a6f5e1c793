//! What a worker does around a workflow run: cleanup, events and traces.

use std::fs;
use std::iter::repeat_n;
use std::path::Path;

use futures::StreamExt;
use penstock_core::{Client, EventsFrom};
use penstock_testkit::{Redis, eventually, isolated, tool, within};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::{Serve, Temporal, Web, call};

/// Every event so far.
fn events(redis: &Redis) -> Vec<Value> {
    const LAST: &str = r#"{"last":true}"#;
    tokio::runtime::Runtime::new().expect("a runtime").block_on(within("the events are read", async {
        let client = Client::connect(&redis.url()).await.expect("a client");
        client.publish_event("last", LAST).await.expect("a last event");
        let events = client.events(EventsFrom::Oldest).await.expect("the stream").map(Result::unwrap);
        let before = events.take_while(|event| std::future::ready(event != LAST));
        before.map(|event| serde_json::from_str(&event).expect("JSON")).collect().await
    }))
}

#[test]
fn each_worker_cleans_up_when_a_run_closes_and_the_end_is_published_once() {
    let (redis, temporal) = (Redis::start(), Temporal::start());
    let folder = TempDir::new().unwrap();
    let scratch = ["a", "b"].map(|name| folder.path().join(name));
    let mut workers = scratch.each_ref().map(|path| {
        let serve = Serve::new().redis(&redis).temporal(&temporal).env("CLEANUP_BASE_PATHS", path);
        serve.args(["--parallel", "1", "--output-dir"]).args([folder.path().join("output")]).start()
    });

    let workflows = [temporal.workflow(), temporal.workflow()];
    for (index, workflow) in workflows.iter().enumerate() {
        let files = scratch.each_ref().map(|path| path.join("left-over"));
        for (path, file) in scratch.iter().zip(&files) {
            fs::create_dir_all(path).unwrap();
            fs::write(file, "").unwrap();
        }
        let mut arguments = Vec::new();
        eventually("both workers have served the run", || {
            workflow.begin(repeat_n(call("get_workflow_args", json!({})), 8));
            arguments.extend(workflow.results());
            workers.iter().all(|worker| worker.metric("penstock_serve_runs") == 1.0)
        });
        assert!(arguments.iter().all(|each| each["output_path"] == arguments[0]["output_path"]));
        assert_eq!(arguments[0]["workflow_run_id"], workflow.run_id);
        assert!(files.iter().all(|file| file.exists()), "nothing is cleaned while the run is open");

        if index == 0 {
            workflow.finish()
        } else {
            workflow.terminate()
        }
        eventually("both workers clean up", || files.iter().all(|file| !file.exists()));
        workers.iter().for_each(|worker| worker.await_metric("penstock_serve_runs", 0));
    }

    let open = temporal.workflow();
    open.result(call("echo", json!(1)));
    for worker in &mut workers {
        worker.process.signal(penstock_testkit::Signal::SIGTERM);
        assert!(worker.process.wait_for_exit().success());
    }
    let events = events(&redis);
    let of_run = |run_id: &str, suffix: &str| -> Vec<String> {
        let typed = events.iter().filter(|event| event["type"].as_str().unwrap().ends_with(suffix));
        typed.map(Value::to_string).filter(|event| event.contains(run_id)).collect()
    };
    for (workflow, outcome) in workflows.iter().zip(["completed", "cancelled"]) {
        assert_eq!(of_run(&workflow.run_id, "workflow.started").len(), 1, "{events:?}");
        let ends = of_run(&workflow.run_id, "workflow.ended");
        assert!(ends.len() == 1 && ends[0].contains(outcome), "{ends:?}");
    }
    assert_eq!(of_run(&open.run_id, "workflow.ended"), [""; 0], "a worker's exit does not end a run");
}

/// The run that a reset makes has a random id, as all runs have on older servers, so its start time must be asked for.
#[test]
fn a_reset_workflow_is_a_new_run_and_the_old_one_is_closed() {
    let temporal = Temporal::start();
    let worker = Serve::bare().temporal(&temporal).start();
    let workflow = temporal.workflow();
    let before = workflow.result(call("get_workflow_args", json!({})));

    let reset = isolated(tool("temporal"))
        .args(["workflow", "reset", "--type", "FirstWorkflowTask", "--reason", "test"])
        .args(["--disable-config-file", "--address", temporal.address(), "--workflow-id", &workflow.id])
        .output()
        .unwrap();
    assert!(reset.status.success(), "{reset:?}");

    let after = workflow.result(call("get_workflow_args", json!({})));
    assert_ne!(after["workflow_run_id"], before["workflow_run_id"]);
    worker.await_metric("penstock_serve_runs", 1);
    // The folders begin with the date, so they sort by it.
    let minute = |arguments: &Value| {
        Path::new(arguments["output_path"].as_str().unwrap()).ancestors().nth(2).unwrap().to_owned()
    };
    assert!(minute(&after) >= minute(&before), "{before} {after}");
}

#[test]
fn an_activity_continues_the_trace_of_its_workflow_or_request() {
    const REQUEST_TRACE: &str = "4bf92f3577b34da6a3ce929d0e0e4736";
    let (temporal, collector) = (Temporal::start(), Web::answering("{}"));
    let worker = Serve::new()
        .temporal(&temporal)
        .env("OTEL_EXPORTER_OTLP_ENDPOINT", &collector.url)
        .env("OTEL_EXPORTER_OTLP_PROTOCOL", "http/json")
        .env("OTEL_BSP_SCHEDULE_DELAY", "50")
        .start();

    let workflow = temporal.workflow();
    workflow.result(call("hold", json!({})));
    let traced = worker.post("echo").header("traceparent", format!("00-{REQUEST_TRACE}-00f067aa0ba902b7-01"));
    assert!(traced.send().unwrap().status().is_success());

    for (trace_id, activity) in [(workflow.trace_id.as_str(), "hold"), (REQUEST_TRACE, "echo")] {
        eventually(&format!("the span of {activity} arrives, in its caller's trace"), || {
            let exports = collector.bodies().into_iter().map(|body| serde_json::from_str::<Value>(&body).unwrap());
            let list = |value: &Value| value.as_array().cloned().unwrap_or_default();
            exports
                .flat_map(|export| list(&export["resourceSpans"][0]["scopeSpans"]))
                .flat_map(|scope| list(&scope["spans"]))
                .any(|span| span["traceId"] == trace_id && span.to_string().contains(&format!("\"{activity}\"")))
        });
    }
}
