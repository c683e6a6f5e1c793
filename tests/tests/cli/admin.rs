//! `doctor` and `revoke`.

use penstock_testkit::{Redis, free_port};

use crate::harness::{Launch, Site, is_alive};

#[test]
fn doctor_checks_everything_and_passes_a_sound_redis() {
    let site = Site::with(Some(Redis::builder().config("appendonly yes").start()));
    let text = site.penstock("doctor").run().ok().prints(&["0 problems"]).stdout.to_lowercase();
    for check in ["connection", "version", "eviction", "persistence", "replica"] {
        assert!(text.contains(check), "no {check} in:\n{text}");
    }
}

#[test]
fn doctor_says_how_to_fix_missing_persistence() {
    let site = Site::with_redis();
    site.penstock("doctor").run().ok().prints(&["warning", "fix:", "appendonly"]);
    let report = site.penstock("doctor -o json").run().ok().json();
    let findings = report["findings"].as_array().unwrap();
    assert!(findings.iter().all(|finding| finding["severity"] == "ok" || finding["fix"].is_string()), "{report}");
}

#[test]
fn a_redis_that_may_evict_or_denies_info_is_refused_and_doctor_has_the_fix() {
    for (setting, says) in [
        ("maxmemory 64mb\nmaxmemory-policy allkeys-lru", ["allkeys-lru", "maxmemory-policy noeviction"]),
        ("user default on nopass ~* &* +@all -info", ["INFO", "+info"]),
    ] {
        let site = Site::with(Some(Redis::builder().config(setting).start()));
        site.penstock("doctor").run().exits(69).prints(&says).prints(&["1 problem"]);
        site.exec("--lock database --max-locks 1", "touch ran").run().exits(69).says(&says);
        assert!(!site.has("ran"));
    }
}

#[test]
fn doctor_reports_missing_rights() {
    let site = Site::with_redis();
    site.redis().run(&["ACL", "SETUSER", "default", "-evalsha", "-eval"]);
    let ran = site.penstock("doctor").run().prints(&["problem ", "fix:"]);
    assert!(matches!(ran.code, Some(1 | 69)), "{ran:?}");
    assert!(ran.stdout.to_lowercase().contains("eval"), "{ran:?}");
}

#[test]
fn doctor_explains_a_redis_that_is_absent_or_wants_a_password() {
    let site = Site::with(Some(Redis::builder().config("requirepass right").start()));
    let absent = format!("doctor --redis redis://127.0.0.1:{}", free_port());
    site.penstock(&absent).run().exits(69).prints(&["connection", "fix: Check that Redis runs"]);
    let ran = site.penstock("doctor").env("PENSTOCK_REDIS_PASSWORD", "hunter2").run().exits(69);
    assert!(!ran.prints(&["password"]).stdout.contains("hunter2"));
    site.write("password", "right\n");
    site.penstock("doctor").env("PENSTOCK_REDIS_PASSWORD_FILE", "password").run().ok();
}

#[test]
fn doctor_tells_a_redis_that_refuses_from_one_that_is_absent() {
    let replica = format!("replicaof 127.0.0.1 {}", free_port());
    for (setting, named) in [
        (&*replica, "it is a replica"),
        (r#"rename-command HELLO """#, "has no HELLO"),
        ("user default on nopass ~* &* +@all -time", "allow +time"),
    ] {
        let site = Site::with(Some(Redis::builder().config(setting).without_init().start()));
        let ran = site.penstock("doctor").run().exits(69).prints(&[named]);
        assert!(!ran.stdout.contains("cannot reach") && !ran.stdout.contains("password"), "{ran:?}");
    }
}

#[test]
fn revoke_ends_a_stuck_holder_without_waiting_for_its_lease() {
    let site = Site::with_redis();
    let flags = "--lock database --max-locks 1 --lease 1h";
    let stuck = "trap '' TERM; echo $PENSTOCK_TOKEN > token; echo $$ > stuck.pid; sleep 600";
    let holder = site.exec(flags, stuck).start();
    let command = site.started("stuck");
    let waiter = site.exec(flags, "true").start();
    site.until("database", "waiting", 1);

    site.penstock("revoke database --token 1").run().exits(2).says(&["no holder with token 1", "penstock status"]);
    assert!(is_alive(command));
    site.penstock(&format!("revoke database --token {}", site.read("token"))).run().ok().prints(&["revoked"]);
    let stopped = holder.finish().exits(74).says(&["revoked"]);
    assert_eq!(stopped.stderr.matches("lost the permit").count(), 1, "{stopped:?}");
    assert!(!is_alive(command));
    waiter.finish().ok();
}
