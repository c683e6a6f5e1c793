//! No process of a command may run without the command's permit, whatever happens to `penstock`.

use nix::{
    sys::signal::{kill, killpg},
    unistd::Pid,
};
use penstock_testkit::{Proxy, Signal, eventually};

use crate::harness::{Launch, Running, Site, is_alive, lock_yaml, state_of, until_go};

const ONE: &str = "--lock database --max-locks 1 --lease 4s";
/// The last twelfth of a lease is the time to kill in, which must do on a busy machine too.
const ROOMY: u32 = 12;
const FAMILY: [&str; 4] = ["command", "child", "orphan", "daemon"];

/// Starts a command with a child, an orphan and a daemon, all of which note SIGTERM and carry on.
fn stubborn_family(site: &Site, flags: &str) -> (Running, [Pid; 4]) {
    let stubborn = "trap \": > $1.term\" TERM; echo $$ > $1.pid; while [ -e stubborn ]; do sleep 0.05; done";
    site.write("stubborn", stubborn);
    let script = "sh stubborn child & (sh stubborn orphan &); (setsid sh stubborn daemon &); \
                  echo $PPID > warden.pid; exec sh stubborn command";
    let running = site.exec(flags, script).start();
    let family = FAMILY.map(|name| site.started(name));
    successor(site, "--lock unrelated --max-locks 1").finish().exits(1).prints(&FAMILY);
    (running, family)
}

/// Queues a command that fails if any of the family is alive when it is let in.
fn successor(site: &Site, flags: &str) -> Running {
    let alive = "for f in command child orphan daemon; do \
                 grep -qs '^State:.[^Z]' /proc/$(cat $f.pid)/status && echo $f && code=1; done; exit ${code:-0}";
    site.exec(flags, alive).start()
}

fn assert_all_got_sigterm(site: &Site) {
    for name in FAMILY {
        assert!(site.has(&format!("{name}.term")), "the {name} got no SIGTERM");
    }
}

#[test]
fn cut_off_from_redis_the_whole_family_is_dead_before_the_next_grant() {
    let site = Site::with_redis();
    let proxy = Proxy::to(site.redis().port());
    let (holder, _) =
        stubborn_family(&site, &format!("--lock database --max-locks 1 --lease {ROOMY}s --redis {}", proxy.url()));
    let next = successor(&site, ONE);
    site.until("database", "waiting", 1);
    proxy.stall();
    next.finish().ok();
    holder.finish().exits(74).says(&["lock default/database", "was stopped"]);
    assert_all_got_sigterm(&site);
}

#[test]
fn while_penstock_is_stopped_the_whole_family_is_dead_before_the_next_grant() {
    let site = Site::with_redis();
    // The declared lease is the one that counts, not the far longer one that the command asks for.
    site.apply(&lock_yaml("database", &format!("{{maxLocks: 1, leaseSeconds: {ROOMY}}}")));
    let (mut holder, _) = stubborn_family(&site, "--lock database --lease 1h");
    let next = successor(&site, ONE);
    site.until("database", "waiting", 1);
    holder.signal(Signal::SIGSTOP);
    next.finish().ok();
    assert_all_got_sigterm(&site);
    holder.signal(Signal::SIGCONT);
    holder.finish().exits(74).says(&["lock default/database", "suspended"]);
}

#[test]
fn a_tracked_family_is_dead_before_a_drain_sees_idle() {
    let site = Site::with_redis();
    let (mut holder, _) = stubborn_family(&site, &format!("--track http --lease {ROOMY}s"));
    holder.signal(Signal::SIGSTOP);
    successor(&site, "--drain http --allow-undeclared").finish().ok();
    holder.signal(Signal::SIGCONT);
    holder.finish().exits(74);
}

/// A holder that is killed with no other traffic: the waiter is granted when its lease ends.
#[test]
fn sigkill_of_penstock_or_its_group_kills_the_whole_family() {
    for send in [|pid| kill(pid, Signal::SIGKILL), |pid| killpg(pid, Signal::SIGKILL)] {
        let site = Site::with_redis();
        let (holder, _) = stubborn_family(&site, ONE);
        let next = successor(&site, ONE);
        site.until("database", "waiting", 1);
        send(holder.pid()).unwrap();
        next.finish().ok();
    }
}

#[test]
fn sigkill_of_the_warden_kills_the_whole_family() {
    let site = Site::with_redis();
    let (holder, _) = stubborn_family(&site, ONE);
    let next = successor(&site, ONE);
    site.until("database", "waiting", 1);
    kill(site.started("warden"), Signal::SIGKILL).unwrap();
    next.finish().ok();
    holder.finish().exits(137).says(&["warden"]);
}

#[test]
fn the_warden_is_not_named_penstock_so_that_killing_by_name_spares_it() {
    let site = Site::with_redis();
    let ran = site.exec(ONE, "cat /proc/$PPID/comm /proc/$PPID/cmdline").run().ok();
    assert_eq!(ran.stdout.trim_end_matches('\0'), "exec-warden\nexec-warden");
}

#[test]
fn no_zombie_is_left_for_a_containers_first_process() {
    let site = Site::with_redis();
    site.exec(ONE, "echo $PPID > warden.pid").run().ok();
    assert_eq!(state_of(site.started("warden")), None);
}

#[test]
fn a_command_that_keeps_forking_leaves_no_process_behind() {
    let site = Site::with_redis();
    let script = "echo $$ > command.pid; while [ -e command.pid ]; do sleep 30 & echo $! >> pids; sleep 0.005; done";
    let mut holder = site.exec(ONE, script).start();
    eventually("it has forked", || site.read("pids").lines().count() > 20);
    holder.signal(Signal::SIGKILL);
    let pids = || site.read("pids").lines().map(|pid| Pid::from_raw(pid.parse().unwrap())).collect::<Vec<_>>();
    site.exec(ONE, "true").run().ok();
    assert_eq!(pids().into_iter().filter(|pid| is_alive(*pid)).count(), 0);
}

#[test]
fn a_command_outlives_many_leases_and_a_short_pause() {
    let site = Site::with_redis();
    let flags = "--lock database --max-locks 1 --lease 3s";
    let mut holder = site.hold("holder", flags);
    holder.signal(Signal::SIGSTOP);
    holder.signal(Signal::SIGCONT);
    site.exec(&format!("{flags} --wait 7s"), "true").run().exits(75);
    site.go("holder");
    holder.finish().ok();
}

/// A waiter is stopped, its grant arrives and expires, and it is resumed.
#[test]
fn a_grant_that_expired_during_a_pause_never_starts_the_command() {
    let site = Site::with_redis();
    let first = site.hold("first", ONE);
    let mut paused = site.exec(ONE, "[ -e second.go ] || touch overlapped").start();
    site.until("database", "waiting", 1);
    paused.signal(Signal::SIGSTOP);
    site.go("first");
    first.finish().ok();
    let second = site.hold("second", ONE);
    paused.signal(Signal::SIGCONT);
    eventually("it gives up or queues again", || {
        !paused.process.is_running() || site.status_of("database")["waiting"] == 1
    });
    site.go("second");
    second.finish().ok();
    assert!(matches!(paused.finish().code, Some(0 | 74)));
    assert!(!site.has("overlapped"));
}

#[test]
fn background_work_keeps_the_permit_until_it_ends() {
    let site = Site::with_redis();
    site.exec(ONE, "(sleep 0.3; touch finished) & exit 5").run().exits(5);
    assert!(site.has("finished"));
}

#[test]
fn background_work_that_lingers_is_ended_but_a_daemon_is_left_running() {
    let site = Site::with_redis();
    site.write("daemon", until_go("daemon"));
    let script = "setsid sh daemon & trap '' TERM; sleep 600 & echo $! > lingerer.pid";
    site.exec("--lock database --max-locks 1", script)
        .run()
        .ok()
        .says(&["terminated 1 process that outlived `sh`", "setsid"]);
    let daemon = site.started("daemon");
    let alive = (is_alive(site.started("lingerer")), is_alive(daemon));
    site.go("daemon");
    eventually("the daemon ends", || !is_alive(daemon));
    assert_eq!(alive, (false, true));
}
