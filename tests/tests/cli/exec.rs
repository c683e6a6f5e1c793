//! `exec` as a wrapper: what it passes on, and how it queues.

use nix::sys::signal::killpg;
use penstock_testkit::{Signal, eventually};
use serde_json::json;

use crate::harness::{Launch, Site, is_alive, lock_yaml, most_at_once, until_go};

const ONE: &str = "--lock database --max-locks 1";

#[test]
fn passes_on_stdin_stdout_stderr_and_the_exit_code_and_then_releases() {
    let site = Site::with_redis();
    let ran = site.exec(ONE, "cat; echo complaint >&2; exit 42").feed("some input").exits(42);
    assert_eq!((&*ran.stdout, &*ran.stderr), ("some input", "complaint\n"));
    assert_eq!(site.status()["locks"], json!([]));
    site.exec(ONE, "kill -KILL $$").run().exits(137);
    site.exec(ONE, "kill -35 $$").run().exits(163);
}

#[test]
fn arguments_reach_the_command_untouched() {
    let site = Site::with_redis();
    let arguments = ["%s|", "$HOME; rm x", "--lock", "-n", "", "--help"];
    let ran = site.penstock("exec --lock a --max-locks 1 printf").args(arguments).run().ok();
    assert_eq!(ran.stdout, "$HOME; rm x|--lock|-n||--help|");
}

#[test]
fn the_command_inherits_open_files_and_signal_settings_and_nothing_of_penstocks() {
    let site = Site::with_redis();
    let probe = "sh -c 'ls /proc/$$/fd; exec grep -E \"^Sig(Blk|Ign)\" /proc/self/status'";
    let run = |wrapper: &str| {
        let script = format!("trap '' HUP; exec 7</dev/null; {wrapper} {probe}");
        site.program("sh").args(["-c", &script]).run().ok().stdout
    };
    assert_eq!(run("penstock exec --lock a --max-locks 1 --"), run(""));
}

#[test]
fn a_command_that_cannot_start_gives_the_shells_codes_and_releases() {
    let site = Site::with_redis();
    site.write("plain", "");
    site.penstock("exec --lock a --max-locks 1 -- no-such-command")
        .run()
        .exits(127)
        .says(&["no-such-command", "not found"]);
    site.penstock("exec --lock a --max-locks 1 -- ./plain").run().exits(126).says(&["./plain", "Permission denied"]);
    assert_eq!(site.status()["locks"], json!([]));
}

#[test]
fn commands_never_exceed_the_declared_limit_and_tokens_rise() {
    let site = Site::with_redis();
    site.apply(&lock_yaml("database", "maxLocks: 2"));
    let script = "echo + $PENSTOCK_TOKEN >> log; until [ -e go ]; do sleep 0.02; done; sleep 0.05; echo - >> log";
    let commands: Vec<_> = (0..8).map(|_| site.exec("--lock database --max-locks 8", script).start()).collect();
    site.until("database", "waiting", 6);
    eventually("two have started", || site.read("log").lines().count() == 2);
    site.write("go", "");
    commands.into_iter().for_each(|command| drop(command.finish().ok()));
    let log = site.read("log");
    assert_eq!((most_at_once(&log), log.lines().count()), (2, 16));

    let last: u64 = site.exec("--lock database", "echo $PENSTOCK_TOKEN").run().ok().stdout.trim().parse().unwrap();
    let earlier = log.lines().filter_map(|line| line.strip_prefix("+ "));
    assert!(earlier.map(|token| token.parse::<u64>().unwrap()).all(|token| token < last));
}

#[test]
fn a_timeout_exits_75_and_names_the_holders() {
    let site = Site::with_redis();
    let _holder = site.hold("web-1", &format!("{ONE} --note backup"));
    let token = site.status_of("database")["holders"][0]["token"].to_string();
    for (wait, says) in [("0", "without waiting"), ("300ms", "within 300ms")] {
        let ran = site.exec(&format!("{ONE} --wait {wait}"), "touch ran").run();
        ran.exits(75).says(&["lock database", says, "held by web-1 (backup)", &token]);
    }
    assert!(!site.has("ran"));
    assert_eq!(site.status_of("database")["waiting"], 0);
}

#[test]
fn a_timeout_says_when_the_lock_is_suspended() {
    let site = Site::with_redis();
    site.apply(&lock_yaml("database", "suspend: true"));
    site.exec("--lock database --wait 0", "true").run().exits(75).says(&["lock database without waiting: suspended"]);
}

#[test]
fn the_default_note_is_the_commands_name_without_its_arguments() {
    let site = Site::with_redis();
    let _holder =
        site.penstock("exec --lock a --max-locks 1 -- /bin/sh -c").args([&until_go("holder"), "hunter2"]).start();
    site.started("holder");
    assert_eq!(site.status_of("a")["holders"][0]["note"], "sh");
}

#[test]
fn priority_goes_first_and_then_arrival() {
    let site = Site::with_redis();
    let _holder = site.hold("holder", ONE);
    let mut waiters = Vec::new();
    for (name, priority) in [("low", -1), ("first", 0), ("second", 0), ("high", 5)] {
        waiters.push(site.exec(&format!("{ONE} --priority {priority}"), &format!("echo {name} >> log")).start());
        site.until("database", "waiting", waiters.len());
    }
    site.go("holder");
    waiters.into_iter().for_each(|waiter| drop(waiter.finish().ok()));
    assert_eq!(site.read("log"), "high\nfirst\nsecond\nlow\n");
}

#[test]
fn weights_share_the_limit_and_one_above_it_is_refused() {
    let site = Site::with_redis();
    site.apply(&lock_yaml("database", "maxLocks: 3"));
    let _holder = site.hold("holder", "--lock database --weight 2");
    site.exec("--lock database --weight 1 --wait 0", "true").run().ok();
    site.exec("--lock database --weight 2 --wait 0", "true").run().exits(75);
    site.exec("--lock database --weight 4", "true").run().exits(2).says(&["4", "3"]);
}

#[test]
fn each_key_and_namespace_has_its_own_limit_whatever_its_characters() {
    let site = Site::with_redis();
    let _holder = site.hold("holder", "-n a --lock b:c --key {d} --max-locks 1");
    let try_once = |namespace, lock, key| {
        let flags = ["-n", namespace, "--lock", lock, "--key", key, "true"];
        site.penstock("exec --max-locks 1 --wait 0").args(flags).run()
    };
    try_once("a", "b:c", "{d}").exits(75);
    for (namespace, lock, key) in [("a", "b:c", "d"), ("a", "b", "c:{d}"), ("a:b", "c", "{d}"), ("a", "b:c", "{d} ü")]
    {
        try_once(namespace, lock, key).ok();
    }
}

#[test]
fn several_locks_in_opposite_orders_never_deadlock() {
    let site = Site::with_redis();
    let script = "echo + >> log; sleep 0.03; echo - >> log";
    let start = |locks| site.exec(&format!("{locks} --max-locks 1"), script).start();
    let commands: Vec<_> = ["--lock a --lock b", "--lock b --lock a"].repeat(4).into_iter().map(start).collect();
    commands.into_iter().for_each(|command| drop(command.finish().ok()));
    assert_eq!(most_at_once(&site.read("log")), 1);
}

#[test]
fn several_locks_give_a_token_each_and_none_stays_held_on_a_timeout() {
    let site = Site::with_redis();
    let script = format!("echo $PENSTOCK_TOKEN $PENSTOCK_TOKENS > tokens; {}", until_go("holder"));
    let _holder = site.exec("--lock c --lock b --max-locks 1", &script).start();
    site.started("holder");
    let [b, c] = ["b", "c"].map(|lock| site.status_of(lock)["holders"][0]["token"].clone());
    assert_eq!(site.read("tokens"), format!("{c} {c} {b}\n"));
    site.exec("--lock a --lock b --max-locks 1 --wait 200ms", "true")
        .run()
        .exits(75)
        .says(&["lock default/b had no permit free", "ms: held by"]);
    assert_eq!(site.status_of("a"), json!(null));
}

#[test]
fn each_signal_reaches_the_command_once_also_when_sent_to_the_whole_group() {
    let site = Site::with_redis();
    let signals = [Signal::SIGHUP, Signal::SIGINT, Signal::SIGQUIT, Signal::SIGTERM, Signal::SIGUSR1, Signal::SIGUSR2];
    let traps = signals.map(|signal| format!("trap 'echo {signal} >> log' {};", &signal.as_str()[3..])).concat();
    let mut holder = site.exec(ONE, &format!("ulimit -c 0; {traps} {}; exit 3", until_go("holder"))).start();
    site.started("holder");
    let mut expected = String::new();
    for (signal, to_group) in signals.into_iter().flat_map(|signal| [(signal, false), (signal, true)]) {
        match to_group {
            true => killpg(holder.pid(), signal).unwrap(),
            false => holder.signal(signal),
        }
        expected += &format!("{signal}\n");
        eventually("the trap runs", || site.read("log").len() >= expected.len());
    }
    assert_eq!(site.status_of("database")["held"], 1, "the permit lasts as long as the command");
    site.go("holder");
    holder.finish().exits(3);
    assert_eq!(site.read("log"), expected);
}

#[test]
fn sigterm_ends_a_whole_pipeline_and_releases() {
    let site = Site::with_redis();
    let mut holder = site.exec(ONE, "sh -c 'echo $$ > inner.pid; exec sleep 600' | cat").start();
    let inner = site.started("inner");
    holder.signal(Signal::SIGTERM);
    assert_eq!(holder.finish().exits(143).stderr, "");
    assert!(!is_alive(inner));
    assert_eq!(site.status()["locks"], json!([]));
}

#[test]
fn sigterm_can_go_to_a_supervisor_alone_which_lets_its_workers_finish() {
    let site = Site::with_redis();
    site.write("worker", until_go("worker") + "; touch finished");
    let supervisor = "trap 'touch worker.go' TERM; sh worker & wait; wait; test -e finished";
    let mut holder = site.exec(&format!("{ONE} --signal-command-only"), supervisor).start();
    site.started("worker");
    holder.signal(Signal::SIGTERM);
    holder.finish().ok();
}

#[test]
fn a_signal_in_the_queue_gives_up_the_place_at_once() {
    let site = Site::with_redis();
    let _holder = site.hold("holder", ONE);
    let mut waiter = site.exec(&format!("{ONE} --lease 1h"), "touch ran").start();
    site.until("database", "waiting", 1);
    waiter.signal(Signal::SIGINT);
    waiter.finish().exits(130);
    assert_eq!(site.status_of("database")["waiting"], 0);
    assert!(!site.has("ran"));
}

#[test]
fn a_waiter_under_nohup_survives_a_hang_up() {
    let site = Site::with_redis();
    let _holder = site.hold("holder", ONE);
    let mut waiter = site.program("nohup").args(format!("penstock exec {ONE} true").split(' ')).start();
    site.until("database", "waiting", 1);
    waiter.signal(Signal::SIGHUP);
    site.go("holder");
    waiter.finish().ok();
}

#[test]
fn disabled_locking_runs_the_command_with_a_warning_and_needs_no_redis() {
    let site = Site::alone();
    let ran = site.exec(ONE, "echo $PENSTOCK_TOKEN").env("IS_LOCKING_DISABLED", "TRUE").run();
    assert_eq!(ran.ok().says(&["warning", "IS_LOCKING_DISABLED"]).stdout, "0\n");
    site.exec(ONE, "true").env("IS_LOCKING_DISABLED", "maybe").run().exits(2);
}
