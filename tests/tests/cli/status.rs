//! `status`, in each of its forms.

use penstock_testkit::eventually;
use serde_json::json;

use crate::{
    harness::{Launch, Site, json_lines, lock_yaml, tracker_yaml, until_go},
    terminal::Terminal,
};

/// Asserts that one line has each of `words`, between spaces.
#[track_caller]
fn assert_row(text: &str, words: &[&str]) {
    let row = |line: &str| words.iter().all(|word| format!(" {line} ").contains(&format!(" {word} ")));
    assert!(text.lines().any(row), "no row of {words:?} in:\n{text}");
}

#[test]
fn shows_holders_waiters_and_tracker_counts() {
    let site = Site::with_redis();
    site.apply(&lock_yaml("database", "maxLocks: 2"));
    let _holder = site.hold("web-1", "--lock database --weight 2 --track http --note backup");
    let _waiter = site.exec("--lock database --priority 7", "true").env("PENSTOCK_INSTANCE", "web-2").start();
    site.until("database", "waiting", 1);

    let status = site.status();
    let (lock, tracker) = (&status["locks"][0], &status["trackers"][0]);
    assert_eq!([&lock["name"], &lock["maxLocks"], &lock["held"]], [&json!("database"), &json!(2), &json!(2)]);
    assert_eq!(lock["holders"][0]["instance"], "web-1");
    assert_eq!(lock["waiters"][0]["instance"], "web-2");
    assert_eq!([&tracker["name"], &tracker["count"], &tracker["idle"]], [&json!("http"), &json!(1), &json!(false)]);

    let token = lock["holders"][0]["token"].as_u64().unwrap().to_string();
    let text = site.penstock("status").run().ok().stdout;
    let has_row = |words: &[&str]| assert_row(&text, words);
    has_row(&["database", "2/2", "1", "full", "declared"]);
    has_row(&["holder", "web-1", &token, "backup"]);
    has_row(&["waiter", "web-2", "7", "full"]);
    has_row(&["http", "1", "busy", "open"]);

    let named = site.penstock("status http -o json").run().ok().json();
    assert_eq!((&named["locks"], &named["trackers"][0]["name"]), (&json!([]), &json!("http")));
    site.penstock("status databse").run().ok().says(&["no lock or tracker named databse", "namespace default"]);
}

#[test]
fn each_waiter_has_the_cause_of_its_own_key() {
    let site = Site::with_redis();
    let rates = "rates: [{name: calls, limit: 1, periodSeconds: 86400, perKey: true}]";
    site.apply(&lock_yaml("api", &format!("{{maxLocks: 1, {rates}}}")));
    site.exec("--lock api --key spent", "true").run().ok();
    site.penstock("back-off api 30m --key paused").run().ok();
    let _holder = site.hold("holder", "--lock api --key taken");
    let keys = ["taken", "spent", "paused"];
    let _waiters = keys.map(|key| site.exec(&format!("--lock api --key {key}"), "true").start());
    site.until("api", "waiting", 3);

    let (lock, text) = (site.status_of("api"), site.penstock("status").run().ok().stdout);
    for (key, cause) in keys.into_iter().zip(["full", "rate calls", "back-off"]) {
        let waiter = lock["waiters"].as_array().unwrap().iter().find(|waiter| waiter["key"] == key).unwrap();
        assert_eq!([&waiter["waitingFor"], &waiter["blockedKey"]], [cause, key]);
        assert_row(&text, &["waiter", key, cause]);
    }
}

#[test]
fn a_keys_back_off_shows_with_its_time_left_though_nobody_waits() {
    let site = Site::with_redis();
    site.apply(&lock_yaml("declared", "perKey: true"));
    for name in ["declared", "undeclared"] {
        site.penstock(&format!("back-off {name} 30m --key acme --allow-undeclared")).run().ok();
        let back_off = &site.status_of(name)["keyBackOffs"][0];
        assert_eq!(back_off["key"], "acme", "{name}");
        assert!(matches!(back_off["leftMs"].as_u64(), Some(1_500_000..=1_800_000)), "{back_off}");
        assert_row(&site.penstock(&format!("status {name}")).run().ok().stdout, &["back-off", "more", "acme"]);
    }
}

#[test]
fn a_waiter_with_a_long_lease_is_still_held_back_when_others_are_not() {
    let site = Site::with_redis();
    site.exec("--lock database --max-locks 1", "true").run().ok();
    site.redis().restart_with_data();
    let _waiter = site.exec("--lock database --max-locks 1 --lease 1h", "true").start();
    site.until("database", "waiting", 1);
    site.exec("--lock other --max-locks 1", "true").run().ok();

    let status = site.status_of("database");
    assert!(status["waiters"][0]["waitingFor"] == "recovering" && status["recovering"] == true, "{status}");
    let text = site.penstock("status").run().ok().prints(&["Grants are held back for up to 5"]).stdout;
    assert_row(&text, &["database", "0/1", "recovering"]);
    assert_row(&text, &["waiter", "recovering"]);
}

#[test]
fn a_drain_says_whether_it_waits_for_work_a_block_or_a_hold_back() {
    let site = Site::with_redis();
    site.apply(&tracker_yaml("jobs", "leaseSeconds: 3600"));
    let worker = site.hold("worker", "--track jobs");
    let _drain = site.exec("--drain jobs", "true").start();
    let waits_for = |cause: &str| {
        eventually(cause, || site.status_of("jobs")["drainers"][0]["waitingFor"] == cause);
        assert_row(&site.penstock("status").run().ok().stdout, &["drainer, waiting", cause]);
    };
    waits_for("work");
    site.apply(&tracker_yaml("jobs", "{leaseSeconds: 3600, blocked: true}"));
    site.go("worker");
    worker.finish().ok();
    waits_for("blocked");
    site.redis().restart_with_data();
    site.apply(&tracker_yaml("jobs", "leaseSeconds: 3600"));
    waits_for("recovering");
}

#[test]
fn a_limit_for_each_key_is_shown_with_its_total_or_the_lack_of_one() {
    let site = Site::with_redis();
    site.apply(&lock_yaml("tenants", "{maxLocks: 2, perKey: true}"));
    site.penstock("status").run().ok().prints(&["0 (2 per key, no total)"]);
    let _holder = site.hold("web-1", "--lock undeclared --max-locks 3 --key acme");
    site.penstock("status").run().ok().prints(&["1 (3 per key, no total)"]);
}

#[test]
fn a_lock_that_is_deleted_under_its_holder_has_no_limit() {
    let site = Site::with_redis();
    site.apply(&lock_yaml("database", "maxLocks: 2"));
    let _holder = site.hold("web-1", "--lock database");
    site.penstock("delete lock database").run().ok();
    site.penstock("status").run().ok().prints(&["1 (no limit)", "not declared"]);
    site.exec("--lock database", "touch ran").run().exits(2).says(&["not declared", "--max-locks"]);
    assert!(!site.has("ran"));
}

#[test]
fn shows_every_namespace_on_request() {
    let site = Site::with_redis();
    site.apply(&lock_yaml("database", "maxLocks: 2"));
    let _holder = site.hold("web-1", "-n shop --lock database --max-locks 5 --track http");
    let text = site.penstock("status -A").run().ok();
    text.prints(&["NAMESPACE  LOCK", "default    database  0/2", "shop       database  1/5", "Tracker shop/http"]);
    let named = site.penstock("status database -A -o json").run().ok().json();
    assert_eq!([&named["locks"][0]["namespace"], &named["locks"][1]["namespace"]], ["default", "shop"]);
    assert_eq!(named["trackers"], json!([]));
    assert!(!site.penstock("status").run().ok().stdout.contains("NAMESPACE"));
}

#[test]
fn control_characters_in_names_keys_and_notes_never_reach_the_terminal() {
    let site = Site::with_redis();
    let hostile = "a\u{1b}[2J\u{9b}1m\u{7f}\u{202e}\r\nb";
    let flags = ["--lock", hostile, "--key", hostile, "--note", hostile, "--track", hostile, "--max-locks", "1"];
    let exec = |wait: &str| {
        let mut command = site.penstock(&format!("exec --wait {wait}"));
        command.args(flags).args(["--", "sh", "-c", &until_go("holder")]).env("PENSTOCK_INSTANCE", hostile);
        command
    };
    let _holder = exec("1m").start();
    site.started("holder");

    let json = site.penstock("status -o json").run().ok();
    assert_eq!(json.json()["locks"][0]["holders"][0]["key"], hostile);
    let text = site.penstock("status").run().ok().prints(&["a\\u{1b}[2J"]);
    let refusal = exec("0").run().exits(75).says(&["a\\u{1b}[2J"]);
    for output in [json.stdout, text.stdout, refusal.stderr] {
        let steers = |c: char| c.is_control() && c != '\n' || c == '\u{202e}';
        assert!(!output.contains(steers) && !output.contains("\nb"), "{output:?}");
    }
}

#[test]
fn watching_through_a_pipe_reports_each_change_once() {
    let site = Site::with_redis();
    site.apply(&lock_yaml("database", "maxLocks: 2"));
    site.penstock("back-off llm 1h --allow-undeclared").run().ok();
    site.penstock("back-off llm 1h --key acme --allow-undeclared").run().ok();
    let watch = site.penstock("status --watch -o json").start();
    let held = || {
        json_lines(&watch.stdout()).iter().map(|line| line["locks"][0]["held"].as_u64().unwrap()).collect::<Vec<_>>()
    };
    eventually("the first report", || held() == [0]);
    let holder = site.hold("holder", "--lock database");
    eventually("the grant is reported", || held() == [0, 1]);
    // Time passes here, and the holder's age with it, which is no change.
    site.penstock("exec -n other --lock pause --max-locks 1 -- sleep 1.2").run().ok();
    site.go("holder");
    holder.finish().ok();
    eventually("the release is reported", || held().last() == Some(&0));
    assert_eq!(held(), [0, 1, 0]);
}

#[test]
fn the_live_view_follows_the_fleet_marks_an_outage_and_restores_the_terminal() {
    let site = Site::with_redis();
    site.apply(&lock_yaml("database", "maxLocks: 1"));
    let mut terminal = Terminal::run(&mut site.penstock("status --watch"));
    terminal.expect("\x1b[?1049h");
    terminal.expect("0/1");
    let _holder = site.hold("web-1", "--lock database --track http --note nightly");
    terminal.expect("nightly");
    terminal.press("j");
    terminal.expect("Tracker");
    site.redis().stop();
    terminal.expect("STALE");
    terminal.press("q");
    terminal.expect("\x1b[?1049l");
    assert!(terminal.process.wait_for_exit().success());
}
