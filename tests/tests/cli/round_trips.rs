//! How often a command turns to Redis, which decides how long it takes over a slow link.

use std::{
    io::{BufRead, BufReader, Write},
    net::{Ipv4Addr, TcpStream},
    time::Duration,
};

use penstock_testkit::Proxy;

use crate::harness::{Launch, Site, lock_yaml, tracker_yaml, until_go};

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
    let exec = calls(&site, || drop(site.exec("--lock database", "true").run().ok()));
    assert_eq!(first_naming(&exec, "/database"), 0, "{exec:#?}");
    let acquire_and_release = exec.iter().filter(|call| call.contains("/database"));
    assert_eq!(acquire_and_release.count(), 2, "{exec:#?}");
}

#[test]
fn exec_has_its_permit_within_three_round_trips_of_connecting() {
    let site = Site::with_redis();
    // No renewal comes during the test.
    site.apply(&lock_yaml("database", "leaseSeconds: 3600"));
    let proxy = Proxy::to(site.redis().port());
    proxy.delay(Duration::from_millis(200));
    let _job = site.exec("--lock database", &until_go("job")).env("PENSTOCK_REDIS_URL", proxy.url()).start();
    site.started("job");
    let round_trips = proxy.round_trips();
    assert!((1..=3).contains(&round_trips), "{round_trips} round trips");
}

#[test]
fn exec_reads_no_status_to_explain_a_timeout() {
    let site = Site::with_redis();
    let _holder = site.hold("holder", "--lock database --max-locks 1");
    site.apply(&lock_yaml("database", "suspend: true"));
    site.redis().run(&["CONFIG", "RESETSTAT"]);
    site.exec("--lock database --wait 0", "true").run().exits(75).says(&["suspended"]);
    let listings = || site.redis().query::<String>(&["INFO", "commandstats"]).contains("cmdstat_hscan");
    assert!(!listings());
    site.status();
    assert!(listings(), "a status shows as a listing");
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
