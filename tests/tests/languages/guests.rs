//! The example components, through the real binary.

use std::collections::HashSet;
use std::fs;
use std::io::read_to_string;
use std::process::Stdio;
use std::time::Duration;

use penstock_core::Client;
use penstock_testkit::{Process, Redis, eventually_within};
use serde_json::{Value, json};

use crate::harness::Language::{Python, Rust, TypeScript};
use crate::harness::Sandbox;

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
