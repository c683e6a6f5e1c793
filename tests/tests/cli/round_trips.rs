//! How often a command turns to Redis, which decides how long it takes over a slow link.

use std::{
    io::{BufRead, BufReader, Write},
    net::{Ipv4Addr, TcpStream},
};

use crate::harness::{Launch, Site, lock_yaml, tracker_yaml};

/// The script calls that reach Redis while `command` runs, as `MONITOR` shows them.
fn calls(site: &Site, command: impl FnOnce()) -> Vec<String> {
    let mut monitor = TcpStream::connect((Ipv4Addr::LOCALHOST, site.redis().port())).unwrap();
    monitor.write_all(b"MONITOR\r\n").unwrap();
    let mut lines = BufReader::new(monitor).lines().map(Result::unwrap);
    assert_eq!(lines.next().unwrap(), "+OK");
    command();
    site.redis().run(&["ECHO", "the end"]);
    let is_a_call = |line: &String| line.contains("] \"FCALL") || line.contains("] \"EVAL");
    lines.take_while(|line| !line.contains("\"the end\"")).filter(is_a_call).collect()
}

fn first_naming(calls: &[String], key: &str) -> usize {
    calls.iter().position(|call| call.contains(key)).unwrap_or_else(|| panic!("no call names {key}: {calls:#?}"))
}

#[test]
fn a_thousand_locks_take_few_calls_and_are_reported_in_order() {
    let site = Site::with_redis();
    let names: Vec<_> = (0..1000).rev().map(|number| format!("lock-{number}")).collect();
    site.write("locks.yaml", names.iter().map(|name| lock_yaml(name, "{}")).collect::<Vec<_>>().join("---\n"));
    for (command, verb) in
        [("apply --dry-run", "would be created"), ("apply", "created"), ("apply", "unchanged"), ("delete", "deleted")]
    {
        let expected: String = names.iter().map(|name| format!("lock/{name} {verb}\n")).collect();
        let run = || assert_eq!(site.penstock(&format!("{command} -f locks.yaml")).run().ok().stdout, expected);
        let count = calls(&site, run).len();
        assert!((1..=50).contains(&count), "`{command}` made {count} calls");
    }
}

#[test]
fn exec_asks_for_its_permit_as_soon_as_it_has_connected() {
    let site = Site::with_redis();
    site.apply(&lock_yaml("database", "{}"));
    let apply = calls(&site, || site.apply(&lock_yaml("database", "{}")));
    let exec = calls(&site, || drop(site.exec("--lock database", "true").run().ok()));
    assert_eq!(first_naming(&exec, "/database"), first_naming(&apply, "/database"), "{exec:#?}");
    let acquire_and_release = exec.iter().filter(|call| call.contains("/database"));
    assert_eq!(acquire_and_release.count(), 2, "{exec:#?}");
}

#[test]
fn exec_looks_at_its_trackers_all_at_once() {
    let site = Site::with_redis();
    site.apply(&[lock_yaml("database", "{}"), tracker_yaml("old", "{}"), tracker_yaml("new", "{}")].join("---\n"));
    let exec = calls(&site, || drop(site.exec("--lock database --drain old --track new", "true").run().ok()));
    // The client may send the first request by itself, with the rest right behind it.
    let looks = first_naming(&exec, "/database") - first_naming(&exec, ":default/");
    assert!((1..=2).contains(&looks), "{exec:#?}");
}
