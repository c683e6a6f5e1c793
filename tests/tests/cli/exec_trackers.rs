//! `exec --track`, `exec --drain` and `wait`.

use penstock_testkit::{Signal, eventually};

use crate::harness::{Launch, Site, most_at_once, tracker_yaml, until_go};

#[test]
fn wait_returns_when_the_tracked_command_ends_and_names_it_until_then() {
    let site = Site::with_tracker("http");
    site.penstock("wait http --wait 0").run().ok();
    let _worker = site.hold("worker", "--track http --note upload");
    site.penstock("wait http --wait 0").run().exits(75).says(&["tracker http is busy", "worker (upload) has 1"]);
    site.penstock("wait http --wait 200ms").run().exits(75).says(&["still busy after 200ms"]);
    let waiting = site.program("sh").args(["-c", "penstock wait http && test -e worker.go"]).start();
    site.go("worker");
    waiting.finish().ok();
}

#[test]
fn wait_never_says_idle_when_redis_goes_away_or_the_tracker_is_blocked() {
    let site = Site::with_redis();
    site.apply(&tracker_yaml("http", "blocked: true"));
    site.penstock("wait http --wait 0").run().exits(75).says(&["set to blocked"]);
    let waiting = site.penstock("wait http --wait 5s").start();
    site.redis().stop();
    waiting.finish().exits(69);
}

#[test]
fn a_drain_completes_under_constant_overlapping_traffic_and_nothing_overlaps_it() {
    let site = Site::with_tracker("http");
    let traffic = "until [ -e stop ]; do \
        penstock exec --track http -- sh -c 'echo + >> log; sleep 0.2; echo - >> log' || exit; done";
    let workers: Vec<_> = (0..4).map(|_| site.program("sh").args(["-c", traffic]).start()).collect();
    eventually("traffic overlaps", || most_at_once(&site.read("log")) > 1);
    let drain = || site.exec("--drain http", "echo begin >> log; sleep 0.3; echo end >> log").start();
    for drainer in [drain(), drain()] {
        drainer.finish().ok();
    }
    eventually("traffic resumes", || site.read("log").ends_with("+\n"));
    site.write("stop", "");
    workers.into_iter().for_each(|worker| drop(worker.finish().ok()));

    let log = site.read("log");
    assert_eq!(log.matches("begin\nend\n").count(), 2, "{log}");
    for (at, _) in log.match_indices("begin") {
        assert_eq!(log[..at].matches('+').count(), log[..at].matches('-').count(), "{log}");
    }
}

#[test]
fn a_drain_that_times_out_or_is_interrupted_reopens_the_gate() {
    let site = Site::with_redis();
    let _worker = site.hold("worker", "--track http");
    let ran = site.exec("--drain http --allow-undeclared --wait 300ms --lease 1h", "touch ran").run();
    ran.exits(75).says(&["could not drain", "worker (sh) has 1 in flight"]);
    site.exec("--track http --wait 0", "true").run().ok();

    let mut drainer = site.exec("--drain http --allow-undeclared --lease 1h", "touch ran").start();
    site.until("http", "gateClosed", true);
    site.exec("--track http --wait 0", "touch ran").run().exits(75).says(&["gate of tracker http", "to drain it"]);
    drainer.signal(Signal::SIGTERM);
    drainer.finish().exits(143);
    site.exec("--track http --wait 0", "true").run().ok();
    assert!(!site.has("ran"));
}

#[test]
fn a_killed_drainer_reopens_the_gate_within_its_lease() {
    let site = Site::with_redis();
    let mut drainer = site.hold("drainer", "--drain http --allow-undeclared --lease 3s");
    drainer.signal(Signal::SIGKILL);
    site.exec("--track http", "! kill -0 $(cat drainer.pid)").run().ok();
}

#[test]
fn work_nested_in_a_tracked_command_passes_the_closed_gate() {
    let site = Site::with_tracker("http");
    let nested = "penstock exec --track other -- penstock exec --track http --wait 0 -- touch nested";
    let outer = site.exec("--track http", &format!("{}; {nested}", until_go("outer"))).start();
    site.started("outer");
    let drainer = site.exec("--drain http", "test -e nested").start();
    site.until("http", "gateClosed", true);
    site.go("outer");
    outer.finish().ok();
    drainer.finish().ok();
}

#[test]
fn work_nested_in_a_drain_passes_its_gate_but_not_once_the_drain_is_over() {
    let site = Site::with_tracker("http");
    let script = "penstock exec --track http --wait 0 -- true && printf %s \"$PENSTOCK_GUARDS\"";
    let stale = site.exec("--drain http", script).run().ok().stdout;
    let _drainer = site.hold("drainer", "--drain http");
    site.exec("--track http --wait 0", "true").env("PENSTOCK_GUARDS", stale).run().exits(75);
}

#[test]
fn a_drain_inside_a_command_of_the_same_tracker_is_refused_instead_of_hanging() {
    let site = Site::with_tracker("http");
    for outer in ["--track http", "--drain http"] {
        let ran = site.exec(outer, "penstock exec --drain http -- true").run();
        ran.exits(2).says(&["would wait for the `penstock exec` that it runs inside"]);
    }
    site.exec("--track http", "penstock exec -n other --drain http --allow-undeclared -- true").run().ok();
}

#[test]
fn a_command_in_a_locks_queue_is_not_in_flight() {
    let site = Site::with_tracker("http");
    let _holder = site.hold("holder", "--lock database --max-locks 1");
    let _queued = site.exec("--lock database --max-locks 1 --track http", "true").start();
    let _drainer = site.exec("--lock database --max-locks 1 --drain http", "true").start();
    site.until("database", "waiting", 2);
    site.penstock("wait http --wait 0").run().ok();
    site.exec("--track http --wait 0", "true").run().ok();
}

#[test]
fn a_command_at_a_closed_gate_holds_no_permit_that_the_drainer_needs() {
    let site = Site::with_tracker("http");
    let one = "--lock database --max-locks 1";
    let script = format!("{}; penstock exec {one} --wait 30s -- touch migrated", until_go("drainer"));
    let drainer = site.exec("--drain http", &script).start();
    site.started("drainer");
    let worker = site.exec(&format!("{one} --track http"), "test -e migrated && penstock status -o json").start();
    site.until("http", "waiting", 1);
    site.go("drainer");
    drainer.finish().ok();
    let inside = worker.finish().ok().json();
    assert_eq!((&inside["locks"][0]["held"], &inside["trackers"][0]["count"]), (&1.into(), &1.into()));
}

#[test]
fn a_locked_command_runs_between_two_drains() {
    let site = Site::with_tracker("http");
    let first = site.exec("--drain http", &until_go("first")).start();
    site.started("first");
    let worker = site.exec("--lock database --max-locks 1 --track http", "touch worked").start();
    site.until("http", "waiting", 1);
    let second = site.exec("--drain http", "test -e worked").start();
    let queued = || site.redis().query::<u64>(&["ZCARD", "penstock:{0}:v1:tracker:default/http:queue"]);
    penstock_testkit::eventually("the second drain queues", || queued() == 2);
    site.go("first");
    for command in [first, worker, second] {
        command.finish().ok();
    }
}
