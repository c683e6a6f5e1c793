//! Slips that would leave work unprotected, or a fleet stuck, without a word.

use serde_json::json;

use crate::harness::{Launch, Site, is_alive, lock_yaml, tracker_yaml};

fn site_with_declarations() -> Site {
    let site = Site::with_redis();
    site.apply(&format!("{}---\n{}", lock_yaml("database", "maxLocks: 1"), tracker_yaml("uploads", "{}")));
    site
}

const SLIPS: [(&str, &str); 7] = [
    ("exec --lock databse -- touch ran", "lock default/database"),
    ("exec --lock database --lock databse -- touch ran", "lock default/database"),
    ("exec -n shop --lock database -- touch ran", "lock default/database"),
    ("exec --drain uplaods -- touch ran", "tracker default/uploads"),
    ("exec --track uplaods -- touch ran", "tracker default/uploads"),
    ("wait uplaods", "tracker default/uploads"),
    ("back-off databse 1ms", "lock default/database"),
];

/// What makes an undeclared name good, unless declarations are required.
const ON_PURPOSE: [(&str, &str); 5] = [
    ("exec --lock databse --max-locks 1 -- touch ran", "lock default/database"),
    ("exec --track uplaods --allow-undeclared -- touch ran", "tracker default/uploads"),
    ("exec --drain uplaods --allow-undeclared -- touch ran", "tracker default/uploads"),
    ("wait uplaods --allow-undeclared", "tracker default/uploads"),
    ("back-off databse 1ms --allow-undeclared", "lock default/database"),
];

#[test]
fn a_wrong_name_or_namespace_is_refused_in_one_line_with_the_nearest_declared_one() {
    let site = site_with_declarations();
    for (command, meant) in SLIPS {
        let ran = site.penstock(command).run().exits(2).says(&["is not declared", &format!("did you mean {meant}?")]);
        assert_eq!(ran.stderr.lines().count(), 1, "{ran:?}");
    }
    site.exec("--lock unheard-of", "touch ran").run().exits(2).says(&["--max-locks"]);
    site.penstock("wait unheard-of").run().exits(2).says(&["--allow-undeclared"]);
    assert!(!site.has("ran"));
    assert_eq!(site.exec("--lock database --track uploads", "true").run().ok().stderr, "");
    site.penstock("status databse").run().ok().says(&["Did you mean lock default/database?"]);
}

#[test]
fn a_misspelt_drain_is_refused_before_it_queues_for_its_locks() {
    let site = site_with_declarations();
    let _holder = site.hold("holder", "--lock database");
    site.exec("--lock database --drain uplaods", "true").run().exits(2).says(&["tracker default/uploads"]);
}

#[test]
fn an_undeclared_name_can_be_meant_unless_declarations_are_required() {
    let site = site_with_declarations();
    for (command, meant) in ON_PURPOSE {
        site.penstock(&format!("--require-declared {command}")).run().exits(2).says(&[meant]);
        site.penstock(command).env("PENSTOCK_REQUIRE_DECLARED", "true").run().exits(2).says(&[meant]);
    }
    assert!(!site.has("ran"));
    site.run("hold -n shop --require-declared").run().exits(2).prints(&["lock default/database"]);
    site.exec("--require-declared --lock database --track uploads", "true").run().ok();
    for (command, _) in ON_PURPOSE {
        assert_eq!(site.penstock(command).run().ok().stderr, "");
    }
    site.exec("--lock in-use --max-locks 1", "penstock back-off in-use 1ms").run().ok();
}

#[test]
fn a_key_is_refused_unless_the_declaration_takes_keys() {
    let site = site_with_declarations();
    let _holder = site.hold("holder", "--lock database");
    for command in ["exec --lock database --key x -- touch ran", "back-off database 1s --key x"] {
        site.penstock(command).run().exits(2).says(&["leave the key out", "perKey: true"]);
    }
    assert!(!site.has("ran"));
    site.apply(&lock_yaml("database", "{maxLocks: 1, perKey: true}"));
    site.exec("--lock database --key x --wait 0", "true").run().ok();
}

#[test]
fn the_lowest_limit_that_callers_bring_applies_until_the_line_is_empty() {
    let site = Site::with_redis();
    let strict = site.hold("strict", "--lock database --max-locks 1");
    let lax = site.exec("--lock database --max-locks 5", "true").start();
    site.until("database", "waiting", 1);
    site.penstock("status").run().ok().prints(&["1/1", "callers disagree: 1, 5"]);
    site.go("strict");
    strict.finish().ok();
    lax.finish().ok();
    site.exec("--lock database --max-locks 5", "penstock exec --lock database --max-locks 5 --wait 0 true").run().ok();
}

#[test]
fn a_try_after_a_clean_restart_of_redis_does_not_say_that_the_lock_is_taken() {
    let site = Site::with_redis();
    site.apply(&lock_yaml("paused", "{suspend: true, leaseSeconds: 3600}"));
    site.apply(&tracker_yaml("jobs", "leaseSeconds: 3600"));
    site.apply(&lock_yaml("database", "leaseSeconds: 3600"));
    site.exec("--lock migrations --max-locks 1 --lease 1h", "true").run().ok();
    site.redis().restart_with_data();
    let lock = "--lock migrations --max-locks 1";
    for flags in [&*format!("{lock} --wait 0"), &format!("{lock} --wait 200ms"), "--drain jobs --wait 0"] {
        site.exec(&format!("{flags} --lease 1h"), "touch ran").run().exits(69).says(&["held back", "restarted"]);
    }
    site.penstock("wait jobs --wait 0").run().exits(69);
    site.run("hold --timeout 2s").run().exits(69).says(&["held back"]);
    site.exec("--lock paused --wait 0", "touch ran").run().exits(75).says(&["suspended"]);
    assert!(!site.has("ran"));
}

#[test]
fn a_hold_back_shows_no_tracker_beside_the_lock_that_was_named() {
    let site = Site::with_redis();
    site.apply(&lock_yaml("database", "leaseSeconds: 3600"));
    site.redis().restart_with_data();
    let ran = site.penstock("status database").run().ok().prints(&["database", "recovering"]);
    assert_eq!(ran.stdout.matches("recovering").count(), 1, "{}", ran.stdout);
}

#[test]
fn a_hung_drainer_is_named_and_can_be_revoked() {
    let site = Site::with_redis();
    let drainer = site.hold("ci-7", "--drain jobs --allow-undeclared --note deploy --lease 1h");
    let token = site.status_of("jobs")["drainers"][0]["token"].to_string();
    site.penstock("status").run().ok().prints(&["drainer", "ci-7", "deploy", &token]);
    for flags in ["--track jobs --wait 0", "--drain jobs --allow-undeclared --wait 100ms"] {
        site.exec(flags, "true").run().exits(75).says(&["drained by ci-7 (deploy)", &token]);
    }
    let job = site.exec("--track jobs", "true").start();
    site.until("jobs", "waiting", 1);

    site.penstock(&format!("revoke jobs --token {token}")).run().ok().prints(&["tracker/jobs", "revoked"]);
    drainer.finish().exits(74).says(&["revoked"]);
    assert!(!is_alive(site.started("ci-7")));
    job.finish().ok();
}

#[test]
fn a_hung_guard_can_be_revoked() {
    let site = Site::with_redis();
    let worker = site.hold("worker", "--track jobs --lease 1h");
    let token = site.status_of("jobs")["guards"][0]["token"].to_string();
    site.penstock("status").run().ok().prints(&[&token]);
    site.penstock(&format!("revoke jobs --token {token}")).run().ok();
    worker.finish().exits(74);
    assert_eq!(site.status()["trackers"], json!([]));
}

#[test]
fn waiting_for_a_lock_as_if_it_were_a_tracker_is_always_refused() {
    let site = site_with_declarations();
    let _holder = site.hold("holder", "--lock undeclared --max-locks 1 --track undeclared");
    for (name, flag) in [("database", ""), ("database", "--allow-undeclared"), ("undeclared", "--allow-undeclared")] {
        for command in [format!("wait {name} {flag}"), format!("exec --drain {name} {flag} -- touch ran")] {
            site.penstock(&command).run().exits(2).says(&["is a lock", &format!("exec --lock {name}")]);
        }
    }
    let own = "--lock own --max-locks 1 --drain own --allow-undeclared";
    site.exec(own, "touch ran").run().exits(2).says(&["is a lock"]);
    assert!(!site.has("ran"));

    site.apply(&tracker_yaml("database", "{}"));
    site.penstock("wait database").run().ok();
    assert_eq!(site.exec("--drain database", "true").run().ok().stderr, "");
}
