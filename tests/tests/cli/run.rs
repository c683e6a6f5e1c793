//! `run` and `inspect`: inputs, results, the terminal, and interruption.

use std::{io::Write, process::Stdio};

use penstock_testkit::{Signal, eventually, free_port};
use serde_json::json;

use crate::{
    harness::{Launch, Site, encodings, json_lines, lock_yaml},
    terminal::Terminal,
};

#[test]
fn runs_one_input_with_no_server_and_says_that_limits_are_local() {
    let site = Site::alone();
    site.write("data/abc.txt", "abc");
    let ran = site.run(r#"digest --dir-ro data::/in --input {"path":"/in/abc.txt"}"#).run().ok();
    let sha256 = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
    assert_eq!(ran.stdout, format!("{{\"ok\":{{\"sha256\":\"{sha256}\"}}}}\n"));
    assert_eq!(ran.says(&["within this process only"]).stderr.lines().count(), 1);
}

#[test]
fn a_failed_activity_exits_1_with_its_error_on_both_streams() {
    let site = Site::alone();
    site.write("abc.txt", "abc");
    let ran = site.run(r#"digest --input {"path":"abc.txt"}"#).run().exits(1).says(&["cannot read abc.txt"]);
    assert_eq!(ran.stderr.matches("cannot read abc.txt").count(), 1, "{ran:?}");
    let error = &ran.json()["error"];
    assert!(error["kind"].is_string() && error["message"].as_str().unwrap().contains("--dir"), "{error}");
}

#[test]
fn results_come_in_input_order_and_a_slow_call_holds_up_no_other() {
    let site = Site::with_redis();
    let blocker = site.hold("blocker", "--lock tenants --key slow --weight 2 --max-locks 2");
    let events = site.penstock("events").start();
    let inputs = "{\"tenant\":\"slow\"}\n".to_owned() + &"{\"tenant\":\"quick\"}\n".repeat(20);
    site.write("inputs.jsonl", inputs);
    let run = site.run("per_tenant --inputs inputs.jsonl --parallel 2").start();
    eventually("the quick calls end", || events.stdout().matches("activity.end").count() >= 20);
    assert_eq!(run.stdout(), "");
    site.go("blocker");
    blocker.finish().ok();
    let started: Vec<_> =
        run.finish().ok().lines().iter().map(|line| line["ok"]["started_ms"].as_u64().unwrap()).collect();
    assert_eq!(started.len(), 21);
    assert!(started[1..].is_sorted() && started[0] >= started[20], "{started:?}");
}

#[test]
fn stdin_streams_so_each_result_comes_before_the_next_input() {
    let site = Site::alone();
    let mut run = site.run("echo --inputs - --parallel 4").stdin(Stdio::piped()).start();
    let mut stdin = run.process.stdin.take().unwrap();
    for number in 1..=3 {
        writeln!(stdin, "{number}").unwrap();
        eventually("the result is printed", || json_lines(&run.stdout()).len() == number);
    }
    drop(stdin);
    assert_eq!(run.finish().ok().stdout, "{\"ok\":1}\n{\"ok\":2}\n{\"ok\":3}\n");
}

#[test]
fn reads_json_lines_as_editors_and_windows_save_them() {
    let site = Site::alone();
    let mut files = encodings("{\"city\": \"Zürich 🚂\"}\n[1, 2]\n");
    files.push(("joined files", "\u{feff}{\"city\": \"Zürich 🚂\"}\n\u{feff}[1, 2]\n".into()));
    for (name, bytes) in files {
        site.write("inputs.jsonl", bytes);
        let lines = site.run("echo --inputs inputs.jsonl").run().ok().lines();
        assert_eq!(lines, [json!({"ok": {"city": "Zürich 🚂"}}), json!({"ok": [1, 2]})], "{name}");
    }
    assert_eq!(site.run("echo --inputs -").feed("").ok().says(&["0 inputs"]).stdout, "");
}

#[test]
fn a_bad_line_fails_that_line_only_and_is_named() {
    let site = Site::alone();
    let huge = format!("\"{}\"", "x".repeat(16 << 20));
    let lines: [&[u8]; 7] = [b"1", b"", b"{oops}", b"\"caf\xe9\"", huge.as_bytes(), b"{\"a\": 1},", b"2"];
    site.write("inputs.jsonl", lines.join(&b"\r\n"[..]));
    let ran = site.run("echo --inputs inputs.jsonl --parallel 3").run().exits(2);
    let results = ran.lines();
    assert_eq!((results.len(), &results[0], &results[5]), (6, &json!({"ok": 1}), &json!({"ok": 2})));
    for (result, (line, says)) in results[1..].iter().zip([(3, "not JSON"), (4, "UTF-8"), (5, "16 MiB"), (6, "jq -c")])
    {
        let message = result["error"]["message"].as_str().unwrap();
        assert_eq!(result["error"]["kind"], "invalid");
        assert!(message.starts_with(&format!("inputs.jsonl, line {line}: ")) && message.contains(says), "{message}");
        assert!(ran.stderr.contains(message), "{}", ran.stderr);
    }
    ran.says(&["6 inputs", "2 ok, 4 failed"]);
}

#[test]
fn bad_input_exits_2_and_names_the_cause() {
    let site = Site::alone();
    site.write("huge.json", format!("\"{}\"", "x".repeat(16 << 20)));
    site.write("zero.yaml", lock_yaml("database", "maxLocks: 0"));
    for (arguments, says) in [
        ("hodl", &["hodl", "digest", "hold", "manual"][..]),
        ("echo --input {ms:1}", &["--input is not JSON", "column 2"]),
        ("echo --input @huge.json", &["huge.json", "16 MiB"]),
        ("echo --inputs absent.jsonl", &["cannot read absent.jsonl"]),
        ("echo --inputs .", &["is a folder"]),
        ("echo --inputs - -f -", &["stdin cannot hold both"]),
        ("hold -f zero.yaml", &["zero.yaml, line 6", "spec.maxLocks"]),
        ("echo --parallel 0", &["--parallel", "1..=100000"]),
        ("echo --timeout 0", &["--timeout", "30s"]),
        ("echo --memory 5", &["--memory", "512MiB"]),
        ("echo --dir absent", &["absent"]),
        ("echo --allow-host example.com", &["--allow-host", "https://"]),
        ("echo --env NO_SUCH_VARIABLE", &["NO_SUCH_VARIABLE=VALUE"]),
    ] {
        assert_eq!(site.run(arguments).run().exits(2).says(says).stdout, "", "{arguments}");
    }
}

#[test]
fn a_file_that_is_no_activity_component_exits_2_and_says_what_it_is() {
    let site = Site::alone();
    site.write("module.wasm", b"\0asm\x01\0\0\0");
    site.write("other.wasm", b"\0asm\x0d\0\x01\0");
    site.write("text.wasm", "hello");
    for (file, says) in [
        ("module.wasm", "core module"),
        ("other.wasm", "penstock:activity"),
        ("text.wasm", "WebAssembly"),
        ("absent.wasm", "No such file"),
    ] {
        for command in [format!("run {file} hold"), format!("inspect {file}")] {
            site.penstock(&command).run().exits(2).says(&[file, says]);
        }
    }
}

#[test]
fn an_unreachable_redis_exits_69_and_the_activity_does_not_run() {
    let site = Site::alone();
    let ran = site.run(&format!("echo --redis redis://127.0.0.1:{}", free_port())).run();
    assert_eq!(ran.exits(69).stdout, "");
}

#[test]
fn a_batch_stops_when_redis_stays_away_instead_of_failing_every_line_slowly() {
    let site = Site::with_redis();
    site.write("inputs.jsonl", "{\"ms\": 20}\n".repeat(100_000));
    let run = site.run("hold --inputs inputs.jsonl --attempts 1 --timeout 10s").start();
    eventually("the first result", || !run.stdout().is_empty());
    site.redis().stop();
    let lines = run.finish().exits(69).says(&["no further input was started"]).lines();
    assert_eq!(lines.last().unwrap()["error"]["kind"], "unavailable");
}

#[test]
fn a_wait_that_times_out_exits_75_and_a_lost_permit_74() {
    let site = Site::with_redis();
    site.apply(&lock_yaml("database", "maxLocks: 1"));
    let holder = site.run(r#"hold --input {"ms":600000} --attempts 1"#).start();
    site.until("database", "held", 1);
    assert_eq!(site.run("hold --timeout 500ms").run().exits(75).json()["error"]["kind"], "wait_timeout");
    let token = &site.status_of("database")["holders"][0]["token"];
    site.penstock(&format!("revoke database --token {token}")).run().ok();
    assert_eq!(holder.finish().exits(74).json()["error"]["kind"], "lost");
}

#[test]
fn ctrl_c_and_sigterm_release_every_permit_and_place_at_once() {
    let site = Site::with_redis();
    site.apply(&lock_yaml("database", "{maxLocks: 3, leaseSeconds: 3600}"));
    site.write("inputs.jsonl", "{\"ms\": 600000}\n".repeat(50));
    for (activity, signal, code) in [("hold", Signal::SIGINT, 130), ("manual", Signal::SIGTERM, 143)] {
        let mut run = site.run(&format!("{activity} --inputs inputs.jsonl --parallel 10")).start();
        site.until("database", "waiting", 7);
        run.signal(signal);
        let lines = run.finish().exits(code).says(&["10 cancelled"]).lines();
        assert_eq!(lines.iter().filter(|line| line["error"]["kind"] == "cancelled").count(), 10);
        let status = site.status();
        assert_eq!([&status["locks"][0]["held"], &status["locks"][0]["waiting"]], [0, 0]);
        assert_eq!(status["trackers"], json!([]));
    }
}

#[test]
fn a_reader_that_has_seen_enough_ends_an_endless_run_quietly() {
    let site = Site::with_redis();
    site.add_examples();
    let script = "yes {} | penstock run examples.wasm hold --inputs - --parallel 8 | head -n 2; echo ${PIPESTATUS[1]}";
    let ran = site.program("bash").args(["-c", script]).run().ok();
    assert_eq!((ran.stdout.lines().nth(2), &*ran.stderr), (Some("141"), ""));
    assert_eq!(site.status()["locks"], json!([]));
}

#[test]
fn a_full_disk_is_an_error() {
    let site = Site::alone();
    site.add_examples();
    let ran = site.program("sh").args(["-c", "penstock run examples.wasm echo > /dev/full"]).run();
    ran.exits(2).says(&["cannot write to stdout", "No space left"]);
}

#[test]
fn results_cannot_steer_the_terminal() {
    let site = Site::alone();
    let text = "\u{1b}[2J\u{9b}\u{7f}\u{202e} \\\" é";
    let ran = site.run("echo --inputs -").feed(json!(text).to_string()).ok();
    assert_eq!(ran.json()["ok"], text);
    assert_eq!(ran.stdout, "{\"ok\":\"\\u001b[2J\\u009b\\u007f\\u202e \\\\\\\" é\"}\n");
}

#[test]
fn a_batch_on_a_terminal_shows_a_bar_with_its_total() {
    let site = Site::alone();
    site.write("inputs.jsonl", "{}\n\n{}\n{\"ms\": 600000}\n");
    let mut terminal = Terminal::run(&mut site.run("hold --inputs inputs.jsonl"));
    terminal.expect("2/3");
    terminal.press("\x03");
    terminal.expect("2 ok, 1 cancelled");
    assert_eq!(terminal.process.wait_for_exit().code(), Some(130));
}

#[test]
fn inspect_lists_activities_with_their_locks() {
    let site = Site::alone();
    site.add_examples();
    let text = ["digest", "disk (max 3)", "tenants (max 2 per tenant)", "Gives the SHA-256", "output_is_writable"];
    assert_eq!(site.penstock("inspect examples.wasm").run().ok().prints(&text).stderr, "");
    let report = site.penstock("inspect examples.wasm -o json").run().ok().json();
    let hold = report["activities"].as_array().unwrap().iter().find(|each| each["name"] == "hold").unwrap();
    assert_eq!([&hold["locks"][0]["name"], &hold["locks"][0]["maxLocks"]], [&json!("database"), &json!(3)]);
    site.penstock("inspect builtin").run().ok().prints(&["convert_files", "preflight_check"]);
}
