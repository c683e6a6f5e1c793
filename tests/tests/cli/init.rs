//! `init`, and the hold-back that it ends.

use std::{fs, time::UNIX_EPOCH};

use penstock_testkit::{Clock, Redis, eventually, repo_root};

use crate::{
    harness::{Launch, Site, lock_yaml},
    terminal::Terminal,
};

/// Its lease makes the hold-back outlast the test.
const PATIENT: &str = "--lock database --max-locks 1 --lease 1h";

fn site_with_empty_redis() -> Site {
    Site::with(Some(Redis::builder().without_init().start()))
}

#[test]
fn an_empty_redis_holds_grants_back_and_says_why_until_init() {
    let site = site_with_empty_redis();
    site.penstock("status").run().ok().says(&["held back for", "penstock init"]);
    site.exec(&format!("{PATIENT} --wait 0"), "touch ran").run().exits(69).says(&["held back", "penstock init"]);
    // Shorter than any other wait that gets a line.
    site.exec(&format!("{PATIENT} --wait 2500ms"), "touch ran").run().exits(69).says(&["so far", "Redis was empty"]);
    let waiter = site.exec(PATIENT, "touch ran").start();
    eventually("it says why it waits", || waiter.stderr().contains("penstock init"));
    assert!(!site.has("ran"));

    site.penstock("init").run().ok().says(&["waiting up to 4 seconds"]).prints(&["marked as new"]);
    waiter.finish().ok().says(&["starting the command"]);
    site.penstock("init").run().ok().prints(&["already set up"]);
    site.exec(&format!("{PATIENT} --wait 0"), "true").run().ok();
}

#[test]
fn every_view_of_a_hold_back_has_what_is_left_and_the_way_out() {
    let site = site_with_empty_redis();
    site.apply(&lock_yaml("database", "leaseSeconds: 3600"));
    let ran = site.penstock("status").run().ok().prints(&["recovering ", "held back for ", "penstock init"]);
    assert!(!ran.stdout.contains("free"), "{ran:?}");
    let status = site.status_of("database");
    assert!(status["foundEmpty"] == true && status["heldBackMs"].as_u64() > Some(3_000_000), "{status}");
    Terminal::run(&mut site.penstock("status --watch")).expect("init`");
    Terminal::run(&mut site.penstock("exec --lock database -- true")).expect("penstock init");
}

#[test]
fn init_refuses_a_redis_that_is_recovering() {
    let site = Site::with_redis();
    site.apply(&lock_yaml("database", "leaseSeconds: 3600"));
    site.redis().restart_with_data();
    site.penstock("init").run().exits(69).says(&["not new", "held back"]);
    site.exec("--lock database --wait 0", "true").run().exits(69).says(&["held back"]);
}

#[test]
fn init_upgrades_format_1_under_its_clients_only_on_request() {
    const SAVED_AT: i64 = 1_798_907_851;
    let clock = Clock::ahead_by(SAVED_AT + 1 - UNIX_EPOCH.elapsed().unwrap().as_secs().cast_signed());
    let snapshot = fs::read(repo_root().join("core/tests/fixtures/f35cc3e.rdb")).unwrap();
    let site = Site::with(Some(Redis::builder().snapshot(snapshot).clock(&clock).start()));
    // As if this very server had written it, with a client of that version still listening.
    site.redis().run(&["SETRANGE", "penstock:{0}:root", "27", &site.redis().info("run_id").unwrap()]);
    let mut listener = site.redis().connection().unwrap();
    redis::cmd("SSUBSCRIBE").arg("penstock:{0}:v1:db0:all").exec(&mut listener).unwrap();

    for command in ["init", "status", "exec --lock plain -- true"] {
        site.penstock(command).run().exits(69).says(&["Penstock 0.1", "penstock init --upgrade"]);
    }
    site.penstock("doctor").run().exits(69).prints(&["Penstock 0.1", "penstock init --upgrade"]);
    site.penstock("init --upgrade").run().ok().prints(&["upgraded", "shut out"]);
    site.penstock("init --upgrade").run().ok().prints(&["already set up"]);

    let plain = site.status_of("plain");
    assert_eq!([&plain["maxLocks"], &plain["held"], &plain["waiting"]], [3, 3, 3]);
    assert_eq!(plain["holders"][0]["token"], 1_798_907_847_904_298_u64);
    site.exec("--lock plain --wait 0", "true").run().exits(75).says(&["held by a (nightly export)"]);
}
