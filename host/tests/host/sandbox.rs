//! What a guest can and cannot reach.

use std::time::{Duration, SystemTime};

use penstock_host::{DirGrant, ErrorKind, MAX_PAYLOAD};
use serde_json::json;

use crate::rig::{Rig, fails, is_child, parsed, put, rerun};

#[tokio::test]
async fn without_a_grant_there_is_no_file_environment_or_socket() {
    let rig = Rig::with(|builder, _| builder.env("GIVEN", "yes")).await;
    put(&rig.path("secret"), "x");
    fails(rig.call("digest", json!({"path": rig.path("secret")})).await, ErrorKind::Failed, "--dir");

    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let script = json!([{"env": "PATH"}, {"env": "GIVEN"}, {"connect": listener.local_addr().unwrap()}]);
    assert_eq!(rig.ok("steps", script).await, json!([null, "yes", false]));
}

#[tokio::test]
async fn a_grant_covers_its_folder_and_no_more() {
    let rig = Rig::with(|builder, folder| {
        put(&folder.join("in/abc"), "abc");
        put(&folder.join("out/old"), "");
        put(&folder.join("secret"), "x");
        std::os::unix::fs::symlink("../secret", folder.join("in/link")).unwrap();
        let out = format!("{}::out", folder.join("out").display());
        builder.dir(DirGrant::new(folder.join("in"), "/in").read_only()).dir(out.parse().unwrap())
    })
    .await;
    let sha256 = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
    assert_eq!(rig.ok("digest", json!({"path": "/in/abc"})).await, json!({"sha256": sha256}));
    rig.ok("steps", json!([{"write": ["out/new", "text"]}])).await;
    assert_eq!(std::fs::read_to_string(rig.path("out/new")).unwrap(), "text");

    for step in [json!({"write": ["/in/abc", ""]}), json!({"read": "/in/../secret"}), json!({"read": "/in/link"})] {
        fails(rig.call("steps", json!([step])).await, ErrorKind::Failed, "not permitted");
    }
}

#[test]
fn bad_settings_are_refused_at_the_start() {
    let builder = || penstock_host::Host::builder(penstock_core::Client::memory());
    fails(builder().dir("no/such/folder".parse().unwrap()).build(), ErrorKind::Invalid, "no/such/folder");
    fails(builder().max_instances(0).build(), ErrorKind::Invalid, "from 1");
    fails(builder().memory_limit(256).build(), ErrorKind::Invalid, "bytes");
    fails("::guest".parse::<DirGrant>(), ErrorKind::Invalid, "HOST::GUEST");
    fails(builder().build().unwrap().run().workflow_id("").start(), ErrorKind::Invalid, "1 to 1000");
}

#[tokio::test]
async fn memory_is_capped_for_each_call() {
    let rig = Rig::with(|builder, _| builder.memory_limit(32 << 20)).await;
    for _ in 0..2 {
        rig.ok("steps", json!([{"allocate": 24}])).await;
    }
    assert!(
        !fails(rig.call("steps", json!([{"allocate": 32}])).await, ErrorKind::OutOfMemory, "32 MiB").is_retryable()
    );
}

#[tokio::test]
async fn a_panic_is_reported_with_its_reason() {
    let rig = Rig::new().await;
    assert!(!fails(rig.call("trap", json!({})).await, ErrorKind::Trap, "trapped on purpose").is_retryable());
}

#[tokio::test]
async fn payloads_must_be_json_of_a_bounded_size_and_the_right_shape() {
    let rig = Rig::new().await;
    let echo = rig.activity("echo");
    fails(rig.run.call(&echo, "{\"a\": ").await, ErrorKind::Invalid, "not valid JSON");
    fails(rig.run.call(&echo, format!("\"{}\"", "x".repeat(MAX_PAYLOAD - 1))).await, ErrorKind::Invalid, "16 MiB");
    assert_eq!(rig.run.call(&echo, format!("\"{}\"", "x".repeat(MAX_PAYLOAD - 2))).await.unwrap().len(), MAX_PAYLOAD);
    fails(rig.call("steps", json!([{"text": MAX_PAYLOAD}])).await, ErrorKind::Failed, "16 MiB");
    fails(rig.call("digest", json!({"pth": "x"})).await, ErrorKind::Invalid, "unknown field `pth`, expected `path`");
}

#[tokio::test]
async fn what_a_guest_prints_goes_to_stderr_without_control_characters() {
    if !is_child() {
        let stderr = rerun("", &[]);
        assert!(
            stderr.contains("é\tplain\n") && stderr.contains("[2Jcleared") && !stderr.contains('\u{1b}'),
            "{stderr:?}"
        );
        return;
    }
    Rig::new().await.ok("steps", json!([{"print": "é\tplain\n\u{1b}[2Jcleared"}])).await;
}

#[tokio::test]
async fn the_output_folder_is_dated_and_made_only_when_used() {
    let rig = Rig::new().await;
    rig.ok("hold", json!({})).await;
    assert!(!rig.path("output").exists());

    let started = SystemTime::UNIX_EPOCH + Duration::from_secs(1_709_251_140);
    let run = rig.host.run().workflow_id("wf").run_id("r").started_at(started).start().unwrap();
    let written = parsed(run.call(&rig.activity("steps"), r#"[{"write_output": ["a", "text"]}]"#).await);
    let expected = rig.path("output/2024/02/29/23/59/wf/r/a");
    assert_eq!(written, json!([expected]));
    assert_eq!(std::fs::read_to_string(&expected).unwrap(), "text");
    fails(rig.call("steps", json!([{"read": expected}])).await, ErrorKind::Failed, "");
}

#[tokio::test]
async fn any_id_gives_an_output_folder_of_its_own_inside_the_root() {
    let rig = Rig::new().await;
    let long = "é".repeat(400);
    let ids = ["..", ".", "%2E.", "../../x", "/abs", "a/b", "a%2Fb", "nul\0", &long, &format!("{long}x")];
    let mut folders = std::collections::HashSet::new();
    for id in ids {
        let run = rig.host.run().workflow_id(id).run_id(id).started_at(SystemTime::UNIX_EPOCH).start().unwrap();
        run.call(&rig.activity("steps"), r#"[{"write_output": ["a", ""]}]"#).await.unwrap();
        let folder = run.output_path().canonicalize().unwrap();
        assert_eq!(folder.ancestors().nth(7).unwrap(), rig.path("output").canonicalize().unwrap(), "{id}");
        assert!(folders.insert(folder), "{id}");
    }
}
