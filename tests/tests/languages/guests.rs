//! The example components, through the real binary.

use std::collections::HashSet;
use std::fs;
use std::io::read_to_string;
use std::process::Stdio;
use std::time::Duration;

use penstock_core::{Client, Name, Spec};
use penstock_testkit::{Process, Redis, eventually_within};
use serde_json::{Value, json};

use crate::harness::Language::{Python, Rust, TypeScript};
use crate::harness::{Sandbox, result_of};

#[test]
fn three_languages_share_one_lock() {
    const LIMIT: usize = 3;
    let sandbox = Sandbox::new();
    let mut commands = Vec::new();
    for language in [Rust, Python, TypeScript] {
        commands.extend(["hold", "manual"].map(|activity| sandbox.run(language, activity)));
    }
    let inputs = sandbox.path("inputs.jsonl");
    fs::write(&inputs, "{\"ms\": 1000}\n".repeat(2)).unwrap();
    let calls = commands.len() * 2;

    // With every permit held here, all the calls queue, however slowly their processes start.
    let redis = Redis::start();
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let client = runtime.block_on(Client::connect(&redis.url())).unwrap();
    let lock = client.lock("database").unwrap().max_locks("3".parse().unwrap());
    let whole = lock.clone().weight("3".parse().unwrap());
    let permit = runtime.block_on(async { whole.acquire().await }).unwrap();
    let mut processes = Vec::new();
    for command in &mut commands {
        command.args(["--redis", &redis.url(), "--parallel", "2", "--inputs"]).arg(&inputs);
        processes.push(Process::spawn(command.stdout(Stdio::piped())));
    }
    eventually_within(Duration::from_secs(300), "every call waits for the one lock", || {
        assert!(processes.iter_mut().all(Process::is_running));
        runtime.block_on(lock.status()).unwrap().waiting == calls as u64
    });
    runtime.block_on(permit.release()).unwrap();

    let mut held = Vec::new();
    for mut process in processes {
        for line in read_to_string(process.stdout.take().unwrap()).unwrap().lines() {
            let result: Value = serde_json::from_str(line).unwrap();
            let number = |field| result["ok"][field].as_u64().unwrap_or_else(|| panic!("{line}"));
            held.push((number("token"), number("started_ms")..number("ended_ms")));
        }
        assert!(process.wait_for_exit().success());
    }
    let tokens: HashSet<_> = held.iter().map(|(token, _)| token).collect();
    assert_eq!(tokens.len(), calls);
    let running_at = |ms| held.iter().filter(|(_, span)| span.contains(&ms)).count();
    let most = held.iter().map(|(_, span)| running_at(span.start)).max();
    assert_eq!(most, Some(LIMIT), "{held:?}");
    assert_eq!(runtime.block_on(lock.status()).unwrap().held, 0);
}

#[test]
fn python_and_typescript_merge_into_one_state() {
    let sandbox = Sandbox::new();
    sandbox.call(Python, "remember", json!({"id": "notes", "text": "né 😀"}));
    let result = sandbox.call(TypeScript, "remember", json!({"id": "notes", "text": "\"2\""}));
    assert_eq!(result, json!({"ok": {"python": "né 😀", "typescript": "\"2\""}}));
}

#[test]
fn every_log_line_of_a_call_has_its_trace_id_and_the_stored_arguments_as_fields() {
    let sandbox = Sandbox::new();
    let stored = json!({"atlan-tenant": "acme", "table": "orders"}).to_string();
    assert!(sandbox.penstock().args(["state", "set", "wf", "--object", &stored]).output().unwrap().status.success());
    for (language, activity, input, message) in
        [(Rust, "count", r#"{"to": 1}"#, "counting"), (Python, "hold", "{}", "function ended")]
    {
        let arguments = ["--workflow-id", "wf", "-v", "--log-format", "json", "--input", input];
        let stderr =
            String::from_utf8(sandbox.run(language, activity).args(arguments).output().unwrap().stderr).unwrap();
        let lines = stderr.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
        let lines: Vec<_> = lines.filter(|line| line["activity"] == activity).collect();
        assert!(lines.iter().any(|line| line["message"] == message), "{stderr}");
        for line in &lines {
            assert!(line["trace_id"].is_string() && line["trace_id"] == lines[0]["trace_id"], "{line}");
            assert_eq!([&line["atlan-tenant"], &line["table"]], [&json!("acme"), &Value::Null], "{line}");
        }
    }
}

#[test]
fn exceptions_become_failures_and_not_traps() {
    let sandbox = Sandbox::new();
    for language in [Python, TypeScript] {
        for (activity, input, kind, message) in [
            // The guest's own, the host's, and one that nobody expected.
            ("manual", json!({"ms": -1}), "invalid", "ms must be"),
            ("remember", json!({"id": "../x", "text": ""}), "invalid", "path traversal"),
            ("remember", json!(null), "failed", "TypeError"),
        ] {
            let error = &sandbox.call(language, activity, input)["error"];
            assert_eq!(error["kind"], kind, "{language:?}: {error}");
            assert!(error["message"].as_str().unwrap().contains(message), "{language:?}: {error}");
        }
    }
}

/// Answers `/echo` with the request's body, and `/busy` with 429.
fn start_api(runtime: &tokio::runtime::Runtime) -> String {
    use axum::http::StatusCode;
    use axum::routing::any;
    let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let origin = format!("http://{}", listener.local_addr().unwrap());
    let busy = async || (StatusCode::TOO_MANY_REQUESTS, [("retry-after", "600")]);
    let routes = axum::Router::new().route("/echo", any(async |body: String| body)).route("/busy", any(busy));
    runtime.spawn(axum::serve(listener, routes).into_future());
    origin
}

#[test]
fn python_makes_http_calls_to_granted_hosts_only() {
    let (sandbox, runtime) = (Sandbox::new(), tokio::runtime::Runtime::new().unwrap());
    let origin = start_api(&runtime);
    let fetch = |input: Value| {
        let arguments = ["--allow-host", &origin, "--attempts", "1", "--input", &input.to_string()];
        result_of(sandbox.run(Python, "fetch").args(arguments))
    };
    let (echo, body) = (format!("{origin}/echo?a=1"), "é".repeat(20_000));
    assert_eq!(fetch(json!({"url": echo})), json!({"ok": {"status": 200, "body": ""}}));
    assert_eq!(fetch(json!({"url": echo, "body": body}))["ok"]["body"], body);
    assert_eq!(fetch(json!({"url": format!("{origin}/missing")}))["error"]["kind"], "http_status");
    assert_eq!(sandbox.call(Python, "fetch", json!({"url": echo}))["error"]["kind"], "denied");
}

#[test]
fn a_python_fetch_backs_the_fleet_off_after_a_429() {
    let (sandbox, redis, runtime) = (Sandbox::new(), Redis::start(), tokio::runtime::Runtime::new().unwrap());
    let origin = start_api(&runtime);
    let input = json!({"url": format!("{origin}/busy")}).to_string();
    let arguments = ["--redis", &redis.url(), "--allow-host", &origin, "--attempts", "1", "--input", &input];
    assert_eq!(result_of(sandbox.run(Python, "fetch").args(arguments))["error"]["kind"], "http_status");
    let lock = runtime.block_on(Client::connect(&redis.url())).unwrap().lock("fetch").unwrap();
    assert!(matches!(runtime.block_on(lock.status()).unwrap().back_off_ms, Some(500_000..=600_000)));
}

#[test]
fn three_languages_are_charged_settle_and_back_off() {
    let (sandbox, redis, runtime) = (Sandbox::new(), Redis::start(), tokio::runtime::Runtime::new().unwrap());
    let client = runtime.block_on(Client::connect(&redis.url())).unwrap();
    let declare = |limit: u32| {
        let spec = json!({"rates": [{"name": "tokens", "limit": limit, "burst": limit, "periodSeconds": 86_400}]});
        let spec = Spec::Lock(serde_json::from_value(spec).unwrap());
        runtime.block_on(client.declare(&Name::new("llm").unwrap(), spec, None)).unwrap();
    };
    declare(2000);
    let lock = client.lock("llm").unwrap();
    let fits = async |cost| {
        let Some(permit) = lock.clone().cost("tokens", cost).unwrap().try_acquire().await.unwrap() else {
            return false;
        };
        permit.refund().await.unwrap();
        true
    };

    let activities =
        [(Rust, "metered"), (Python, "metered"), (Python, "spend"), (TypeScript, "metered"), (TypeScript, "spend")];
    let call = |(language, activity), input: Value| {
        let arguments = ["--redis", &redis.url(), "--timeout", "60s", "--input", &input.to_string()];
        result_of(sandbox.run(language, activity).args(arguments))
    };
    let mut left = 2000;
    for activity in activities {
        let result = call(activity, json!({"max_tokens": 1000, "used_tokens": 200, "back_off_ms": 600_000}));
        assert_eq!(result, json!({"ok": 200}), "{activity:?}");
        assert!(runtime.block_on(lock.status()).unwrap().back_off_ms.is_some(), "{activity:?}");
        runtime.block_on(lock.clear_back_off()).unwrap();
        left -= 200;
        assert!(runtime.block_on(fits(left)) && !runtime.block_on(fits(left + 100)), "{activity:?}");
    }

    // Each one's own cost is what a smaller rate refuses.
    declare(999);
    for activity in activities {
        let refused = call(activity, json!({"max_tokens": 1000, "used_tokens": 0}));
        assert!(refused["error"]["message"].as_str().unwrap().contains("a cost of 1000"), "{activity:?}: {refused}");
    }
}

#[test]
fn python_and_typescript_fill_in_no_limit_for_a_permit_of_their_own() {
    for language in [Python, TypeScript] {
        let error = &Sandbox::new().call(language, "spend", json!({"used_tokens": 1}))["error"];
        assert_eq!(error["kind"], "invalid", "{language:?}: {error}");
        assert!(error["message"].as_str().unwrap().contains("names no limit"), "{language:?}: {error}");
    }
}

#[test]
fn a_python_lock_without_a_name_has_the_activitys() {
    let output = Sandbox::new().run(Python, "fetch").args(["--only-lock", "other"]).output().unwrap();
    assert!(String::from_utf8_lossy(&output.stdout).contains(r#"the lock \"fetch\""#), "{output:?}");
}
