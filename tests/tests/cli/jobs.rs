//! What data jobs use: `state`, the built-in activities, grants, the output folder and `events`.

use std::{
    fs,
    io::{BufRead, BufReader, Write},
    net::TcpListener,
    os::unix::fs::PermissionsExt,
    thread,
};

use penstock_testkit::eventually;
use serde_json::json;

use crate::harness::{Launch, Site, json_lines};

const STORE: &str = "--state-store store --application shop";

#[test]
fn state_merges_at_the_top_level_and_keeps_numbers_as_written() {
    let site = Site::alone();
    let state = |command: &str| site.penstock(&format!("state {command} {STORE}")).run().ok().stdout;
    assert_eq!(state("get nightly"), "{}\n");
    assert_eq!(state("set nightly offset -5"), "{\"offset\":-5}\n");
    let big = "123456789012345678901234567890";
    assert_eq!(state(&format!("set nightly --object {{\"id\":{big}}}")), format!("{{\"offset\":-5,\"id\":{big}}}\n"));
    assert_eq!([state("get nightly id"), state("get nightly absent")], [format!("{big}\n"), "null\n".to_owned()]);
    assert!(site.read("store/persistent-artifacts/apps/shop/workflows/nightly/config.json").contains(big));

    let mut by_variables = site.penstock("state get nightly offset");
    by_variables.env("PENSTOCK_STATE_STORE", "store").env("APPLICATION_NAME", "shop");
    assert_eq!(by_variables.run().ok().stdout, "-5\n");
}

#[test]
fn state_refuses_bad_ids_and_values_and_never_overwrites_a_corrupt_file() {
    let site = Site::alone();
    let file = "store/persistent-artifacts/apps/shop/workflows/broken/config.json";
    site.write(file, "{oops");
    for (command, says) in [
        ("get ../other", "traversal"),
        ("get broken", "broken/config.json"),
        ("set broken key 1", "broken/config.json"),
        ("set nightly key hunter2", "double quotes"),
        ("set nightly --object [1]", "object"),
        ("get nightly --type secrets", "credentials"),
    ] {
        let ran = site.penstock(&format!("state {command} {STORE}")).run().exits(2).says(&[says]);
        assert!(!ran.stderr.contains("hunter2"));
    }
    assert_eq!(site.read(file), "{oops");
}

#[test]
fn credentials_come_from_stdin_stay_private_and_are_printed_only_by_get() {
    let site = Site::alone();
    let set = site
        .penstock(&format!("state set db --type credentials --object @- {STORE}"))
        .feed(r#"{"password": "hunter2"}"#);
    assert_eq!(set.ok().stdout, "");
    let file = site.path("store/persistent-artifacts/apps/shop/credentials/db/config.json");
    assert_eq!(fs::metadata(file).unwrap().permissions().mode() & 0o077, 0);
    site.penstock(&format!("state get db --type credentials {STORE}")).run().ok().prints(&["hunter2"]);
}

#[test]
fn a_run_gets_the_stored_arguments_of_its_workflow() {
    let site = Site::alone();
    site.penstock(&format!("state set nightly batch 500 {STORE}")).run().ok();
    let ran =
        site.penstock(&format!("run builtin get_workflow_args --workflow-id nightly --output-dir out {STORE}")).run();
    let arguments = &ran.ok().json()["ok"];
    assert_eq!([&arguments["batch"], &arguments["workflow_id"]], [&json!(500), &json!("nightly")]);
    let output = arguments["output_path"].as_str().unwrap();
    let run_id = arguments["workflow_run_id"].as_str().unwrap();
    assert!(
        output.starts_with(site.path("out").to_str().unwrap()) && output.ends_with(&format!("/nightly/{run_id}")),
        "{output}"
    );
}

#[test]
fn preflight_check_runs_the_checks_of_the_named_component() {
    let site = Site::alone();
    site.run("preflight_check").run().ok().prints(&["output_is_writable", "\"status\":\"success\""]);
    site.penstock("run builtin preflight_check").run().exits(1).prints(&["\"error\""]);
}

#[test]
fn convert_files_writes_only_where_writing_is_granted() {
    let site = Site::alone();
    site.write("in/codes.csv", "code,name\n007,one\n");
    let convert = |grant: &str| {
        let input = r#"{"input_files":["in/codes.csv"],"output_file_type":"jsonl"}"#;
        site.penstock(&format!("run builtin convert_files {grant} --input {input}")).run()
    };
    for grant in ["", "--dir-ro in"] {
        assert!(convert(grant).json()["error"].is_object());
        assert!(!site.has("in/codes.jsonl"));
    }
    convert("--dir in").ok();
    assert_eq!(json_lines(&site.read("in/codes.jsonl")), [json!({"code": "007", "name": "one"})]);
}

#[test]
fn fetch_reaches_only_an_allowed_host_and_its_file_outlives_the_run() {
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", server.local_addr().unwrap());
    thread::spawn(move || {
        for mut stream in server.incoming().map(Result::unwrap) {
            BufReader::new(&stream).lines().map_while(Result::ok).find(String::is_empty);
            stream.write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 5\r\nconnection: close\r\n\r\nhello").unwrap();
        }
    });
    let site = Site::alone();
    let fetch = format!(r#"fetch --output-dir out --input {{"url":"{url}/","save_as":"page.txt"}}"#);
    site.run(&fetch).run().exits(1).says(&["--allow-host"]);
    let ran = site.run(&format!("{fetch} --allow-host {url}")).run().ok().says(&["the run's output is in"]);
    assert_eq!(fs::read_to_string(ran.json()["ok"]["path"].as_str().unwrap()).unwrap(), "hello");
}

#[test]
fn events_follows_a_runs_start_and_end_and_carries_on_after_a_restart_of_redis() {
    let site = Site::with_redis();
    site.run("echo --workflow-id earlier").run().ok();
    let events = site.penstock("events").start();
    eventually("four events", || json_lines(&events.stdout()).len() == 4);
    let seen = json_lines(&events.stdout());
    let types: Vec<_> = seen.iter().map(|event| event["type"].as_str().unwrap()).collect();
    let ends = ["workflow.start", "activity.start", "activity.end", "workflow.end"];
    assert!(types.iter().zip(ends).all(|(kind, end)| kind.contains(end)), "{types:?}");
    assert!(seen.iter().all(|event| event["specversion"] == "1.0"));

    let from_now = site.penstock("events --from now").start();
    eventually("a new event is followed", || {
        site.penstock(r#"run builtin publish_event --input {"type":"shop.ping"}"#).run().ok();
        from_now.stdout().contains("shop.ping")
    });
    assert!(!from_now.stdout().contains("earlier"));

    site.redis().restart_with_data();
    site.run("echo --workflow-id later").run().ok();
    eventually("the later run is followed", || events.stdout().contains("later"));
    assert_eq!(events.stdout().lines().filter(|line| line.contains("earlier")).count(), 4);
}
