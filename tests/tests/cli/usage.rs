//! Help, completions, and what every command does with bad flags or no Redis.

use std::net::TcpListener;

use penstock_testkit::free_port;

use crate::harness::{Launch, Site, lock_yaml};

const NEED_REDIS: [&str; 10] = [
    "init",
    "status",
    "apply -f lock.yaml",
    "delete -f lock.yaml",
    "wait http",
    "revoke database --token 1",
    "back-off database 1s",
    "settle tokens=1 --lock database --token 1",
    "events",
    "exec --lock database -- touch ran",
];

#[test]
fn every_help_has_examples() {
    let site = Site::alone();
    let mut pending = vec![String::new()];
    let mut checked = 0;
    while let Some(command) = pending.pop() {
        let help = site.penstock(&format!("{command} --help")).run().ok();
        let help = help.prints(&["\nExamples:\n", &format!("penstock{command} ")]).stdout;
        // A line that had to be wrapped cannot be pasted into a shell.
        let examples = help.split("\nExamples:\n").nth(1).unwrap().lines().take_while(|line| !line.is_empty());
        examples.fold(false, |continued, line| {
            assert!(continued || line.contains("penstock ") || line.contains("export "), "{command}: {line}");
            line.ends_with('\\')
        });
        let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
        let listed = listed.take_while(|line| !line.is_empty()).filter(|line| !line.starts_with("   "));
        let names = listed.filter_map(|line| line.split_whitespace().next());
        pending.extend(names.filter(|name| *name != "help").map(|name| format!("{command} {name}")));
        checked += 1;
    }
    assert!(checked > 10, "only {checked} commands were found");
}

#[test]
fn bash_completes_commands_and_flags() {
    let script = "source <(penstock completions bash)
        COMP_WORDS=(penstock sta); COMP_CWORD=1; _penstock penstock sta penstock; echo ${COMPREPLY[@]}
        COMP_WORDS=(penstock exec --dr); COMP_CWORD=2; _penstock penstock --dr exec; echo ${COMPREPLY[@]}";
    let site = Site::alone();
    site.program("bash").args(["-c", script]).run().ok().prints(&["status", "--drain\n"]);
    for shell in ["zsh", "fish"] {
        site.penstock(&format!("completions {shell}")).run().ok().prints(&["max-locks"]);
    }
}

#[test]
fn commands_that_work_across_processes_refuse_to_start_without_redis() {
    let site = Site::alone();
    site.write("lock.yaml", lock_yaml("database", "maxLocks: 1"));
    for command in NEED_REDIS.iter().chain(&["doctor"]) {
        site.penstock(command).run().exits(2).says(&["--redis", "PENSTOCK_REDIS_URL"]);
    }
    assert!(!site.has("ran"));
}

#[test]
fn a_redis_that_refuses_or_stays_silent_gives_69_and_no_password() {
    let site = Site::alone();
    site.write("lock.yaml", lock_yaml("database", "maxLocks: 1"));
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut running = Vec::new();
    for port in [free_port(), silent.local_addr().unwrap().port()] {
        for command in NEED_REDIS {
            let command = format!("--redis redis://:hunter2@127.0.0.1:{port} {command}");
            running.push((port, site.penstock(&command).start()));
        }
    }
    for (port, running) in running {
        let ran = running.finish().exits(69).says(&[&format!("127.0.0.1:{port}")]);
        assert!(!ran.stderr.contains("hunter2"), "{ran:?}");
    }
    assert!(!site.has("ran"));
}

#[test]
fn help_never_shows_the_redis_url_of_the_environment() {
    let mut help = Site::alone().penstock("--help");
    let ran = help.current_dir("/").env("PENSTOCK_REDIS_URL", "redis://:hunter2@127.0.0.1").run().ok();
    assert!(!ran.stdout.contains("hunter2"));
}

#[test]
fn a_redis_url_without_its_flag_is_refused_and_not_shown() {
    let site = Site::alone();
    for command in ["doctor", "ui", "events"] {
        let ran = site.penstock(&format!("{command} redis://:hunter2@127.0.0.1")).run().exits(2).says(&["--redis"]);
        assert!(!ran.stderr.contains("hunter2"), "{ran:?}");
    }
}

#[test]
fn bad_flags_name_the_flag_and_the_range() {
    let site = Site::alone();
    let long = "k".repeat(513);
    for (flags, says) in [
        ("--lock a --max-locks 0", ["--max-locks", "1 to 100000"]),
        ("--lock a --max-locks -1", ["--max-locks", "1 to 100000"]),
        ("--lock a --weight 0", ["--weight", "1 to 100000"]),
        ("--lock a --lease 500ms", ["--lease", "1 second to 1 hour"]),
        ("--lock a --wait soon", ["--wait", "30s"]),
        (&format!("--lock a --key {long}"), ["--key", "512 bytes"]),
        (&format!("--lock {long}"), ["--lock", "253 bytes"]),
        ("--lock a --cost tokens", ["--cost", "tokens=1200"]),
        ("--lock a --cost tokens=-1", ["--cost", "0 to 1000000000"]),
        ("--lock a --cost tokens=1 --cost tokens=2", ["tokens", "twice"]),
        ("--lock a --lock a", ["twice", "--weight"]),
        ("--track a --drain a", ["--drain a", "drop --track"]),
        ("--track a --key k", ["required", "--lock"]),
        ("--lock a --allow-undeclared", ["required", "--drain"]),
        ("", ["required", "--lock"]),
    ] {
        let ran = site.exec(flags, "touch ran").run().exits(2).says(&says);
        assert!(!ran.stderr.contains(&long));
    }
    assert!(!site.has("ran"));
}

#[test]
fn a_refused_argument_cannot_steer_the_terminal() {
    let site = Site::alone();
    for argument in ["--weight=\u{1b}]0;owned\u{7}", "--weight=1\r\u{9b}2J", "--\u{9b}2J"] {
        let ran = site.penstock("exec --lock a").args([argument, "true"]).run().exits(2);
        assert!(!ran.stderr.contains(|c: char| c.is_control() && c != '\n'), "{ran:?}");
    }
}
