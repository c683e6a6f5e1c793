//! Totals, rates, costs and back-off, from the shell.

use penstock_testkit::eventually;
use serde_json::json;

use crate::harness::{Launch, Site, lock_yaml, tracker_yaml};

/// Its tokens come back too slowly for any test to notice.
const TOKENS: &str = "rates: [{name: tokens, limit: 1000, periodSeconds: 864000, burst: 1000}]";

fn site_with_tokens() -> Site {
    let site = Site::with_redis();
    site.apply(&format!("{}---\n{}", lock_yaml("llm", TOKENS), tracker_yaml("jobs", "{}")));
    site
}

/// Asserts that exactly this many are left, and takes them.
#[track_caller]
fn assert_left(site: &Site, tokens: u32) {
    site.exec(&format!("--lock llm --cost tokens={tokens} --wait 0"), "true").run().ok();
    site.exec("--lock llm --wait 0", "true").run().exits(75);
}

#[test]
fn apply_takes_a_total_and_rates_and_status_shows_them() {
    let site = Site::with_redis();
    let spec = "{maxLocks: 4, maxTotal: 20, rates: [{name: requests, limit: 600, periodSeconds: 60, burst: 10}, \
                {name: tokens, limit: 90000, periodSeconds: 90, perKey: true}]}";
    site.apply(&lock_yaml("llm", spec));
    let spec = &site.status_of("llm")["spec"];
    assert_eq!(spec["maxTotal"], 20);
    assert_eq!(
        spec["rates"][1],
        json!({"name": "tokens", "limit": 90000, "periodSeconds": 90, "burst": 1, "perKey": true})
    );
    site.penstock("status").run().ok().prints(&["0/20 (4 per key)", "requests 600/1m, tokens 90000/90s per key"]);
}

#[test]
fn a_bad_total_or_rate_names_the_line_the_field_and_the_range() {
    let site = Site::alone();
    let good = lock_yaml("llm", "maxTotal: 20\n  rates:\n  - name: tokens\n    limit: 600\n    periodSeconds: 60");
    for (from, to, line, says) in [
        ("20", "0", 6, "spec.maxTotal: the total must be a whole number from 1 to 100000, not 0"),
        ("20", "", 6, "spec.maxTotal: it has no value"),
        ("maxTotal: 20", "minReplicas: 300", 6, "from 0 to 255"),
        ("maxTotal", "max_total", 6, "did you mean `maxTotal`?"),
        ("- name", "  name", 7, "spec.rates: found {"),
        ("tokens", "a b", 8, "spec.rates[0].name: a rate's name must be 1 to 63 letters"),
        ("600", "0", 9, "spec.rates[0].limit: a rate's limit must be a whole number from 1 to 1000000000"),
        ("600", "'600'", 9, "without quotes"),
        ("periodSeconds: 60", "periodSeconds: 1m", 10, "spec.rates[0].periodSeconds: found \"1m\"; write a whole"),
        ("periodSeconds: 60", "periodSeconds: 9999999", 10, "from 1 to 2678400"),
        ("periodSeconds", "periodSecs", 10, "`spec.rates[0].periodSecs`; did you mean `periodSeconds`?"),
        ("    limit: 600\n", "", 8, "spec.rates[0]: missing field `limit`"),
        ("600", "600\n    burst: 601", 7, "must be from 1 to its limit, 600, not 601"),
        ("rates:", "rates:\n  - 5", 8, "spec.rates[0]: write a rate like"),
        ("rates:", "rates:\n  - {name: tokens, limit: 1, periodSeconds: 1}", 7, "two rates are named tokens"),
    ] {
        let ran = site.penstock("apply --dry-run=client -f -").feed(good.replace(from, to));
        ran.exits(2).says(&[&format!("stdin, line {line}: "), says]);
    }
}

#[test]
fn a_key_does_not_get_past_the_total_and_is_told_who_holds_it() {
    let site = Site::with_redis();
    site.apply(&lock_yaml("database", "{maxLocks: 1, maxTotal: 1}"));
    let _holder = site.hold("web-1", "--lock database --key a");
    site.exec("--lock database --key b --wait 0", "true").run().exits(75).says(&["total", "held by web-1"]);
    let waiter = site.exec("--lock database", "true").start();
    site.until("database", "waitingFor", "total");
    site.penstock("status").run().ok().prints(&["1/1 (1 per key)", "total full"]);
    site.go("web-1");
    waiter.finish().ok();
}

#[test]
fn a_cost_is_taken_from_its_rate_and_a_waiter_is_told_which_rate() {
    let site = site_with_tokens();
    site.exec("--lock llm --cost tokens=600", "true").run().ok();
    for wait in ["0", "200ms"] {
        let ran = site.exec(&format!("--lock llm --cost tokens=600 --wait {wait}"), "true").run();
        ran.exits(75).says(&["rate tokens"]);
    }
    assert_left(&site, 400);
    let _waiter = site.exec("--lock llm", "true").start();
    site.until("llm", "waitingFor", "rate tokens");
    site.penstock("status").run().ok().prints(&["rate tokens", "tokens 1000/10d"]);
}

#[test]
fn a_lock_whose_rate_is_used_up_is_not_free_though_nobody_waits() {
    let site = site_with_tokens();
    site.penstock("status llm").run().ok().prints(&["free"]);
    site.exec("--lock llm --cost tokens=1000", "true").run().ok();
    assert!(!site.penstock("status llm").run().ok().prints(&["rate used up"]).stdout.contains("free"));
}

#[test]
fn status_says_when_the_burst_is_in_the_way() {
    let site = Site::with_redis();
    site.apply(&lock_yaml("llm", "rates: [{name: tokens, limit: 6000, periodSeconds: 3600, burst: 1000}]"));
    let flags = "--lock llm --cost tokens=1000";
    let _holder = site.hold("holder", flags);
    let _waiters = [(); 2].map(|()| site.exec(flags, "true").start());
    site.until("llm", "waiting", 2);
    eventually("some of the cost has drained", || site.status_of("llm")["holders"][0]["heldMs"].as_u64() > Some(3000));
    assert!(!site.penstock("status").run().ok().stdout.contains("burst"));

    // What has drained cannot be refunded.
    let token = &site.status_of("llm")["holders"][0]["token"];
    site.penstock(&format!("settle tokens=0 --lock llm --token {token}")).run().ok();
    site.penstock("status").run().ok().prints(&["burst of tokens", "raise its burst of 1000"]);
}

#[test]
fn a_cost_that_can_never_be_granted_is_refused_at_once() {
    let site = site_with_tokens();
    site.exec("--lock llm --cost tokens=1001", "touch ran").run().exits(2).says(&["1001", "1000"]);
    for locks in ["--lock llm", "--lock llm --lock more --max-locks 1"] {
        let ran = site.exec(&format!("{locks} --cost tokns=1"), "touch ran").run();
        ran.exits(2).says(&["no rate named tokns", "its rates are tokens"]);
    }
    assert!(!site.has("ran"));
    assert_left(&site, 1000);
}

#[test]
fn a_command_settles_its_cost_once_up_or_down() {
    for (actual, left) in [(100, 900), (900, 100)] {
        let site = site_with_tokens();
        let script = format!("penstock settle tokens={actual} && penstock settle tokens=500");
        assert_eq!(site.exec("--lock llm --cost tokens=600", &script).run().ok().stdout, "");
        assert_left(&site, left);
    }
}

#[test]
fn a_cost_and_its_settlement_find_the_lock_that_has_the_rate_also_from_a_nested_command() {
    let site = site_with_tokens();
    let nested =
        "penstock exec -n other --lock inner --max-locks 1 -- env PENSTOCK_NAMESPACE=third penstock settle tokens=50";
    site.exec("--lock database --max-locks 1 --lock llm --cost tokens=600", nested).run().ok();
    assert_left(&site, 950);
}

#[test]
fn settling_needs_a_permit_that_is_still_held_and_a_rate_that_exists() {
    let site = site_with_tokens();
    site.penstock("settle tokens=1").run().exits(2).says(&["no permit to settle", "penstock exec --lock"]);
    site.exec("--lock llm --cost tokens=0", "penstock settle tokns=1").run().exits(2).says(&["its rates are tokens"]);
    let holder = site.hold("holder", "--lock llm --cost tokens=600");
    let settle = format!("settle tokens=10 --lock llm --token {}", site.status_of("llm")["holders"][0]["token"]);
    site.penstock(&settle).run().ok();
    site.go("holder");
    holder.finish().ok();
    site.penstock(&settle).run().exits(74).says(&["was not settled"]);
    assert_left(&site, 990);
}

#[test]
fn settling_does_nothing_while_locking_is_disabled() {
    let site = Site::alone();
    site.exec("--lock llm --cost tokens=5", "penstock settle tokens=1").env("IS_LOCKING_DISABLED", "true").run().ok();
}

#[test]
fn a_command_that_meets_a_closed_gate_pays_its_cost_once() {
    let site = site_with_tokens();
    let _drainer = site.hold("drainer", "--drain jobs");
    let job = site.exec("--lock llm --cost tokens=300 --track jobs", "true").start();
    site.until("jobs", "waiting", 1);
    site.go("drainer");
    job.finish().ok();
    assert_left(&site, 700);
}

#[test]
fn a_command_whose_drain_fails_is_refunded() {
    let site = site_with_tokens();
    let _worker = site.hold("worker", "--track jobs");
    site.exec("--lock llm --cost tokens=600 --drain jobs --wait 0", "true").run().exits(75).says(&["drain"]);
    assert_left(&site, 1000);
}

#[test]
fn a_command_that_cannot_be_started_is_refunded_and_one_that_fails_is_not() {
    let site = site_with_tokens();
    site.penstock("exec --lock llm --cost tokens=600 -- ./missing").run().exits(127);
    site.exec("--lock llm --cost tokens=100", "exit 127").run().exits(127);
    assert_left(&site, 900);
}

#[test]
fn a_back_off_pauses_grants_is_only_ever_extended_and_can_be_cleared() {
    let site = Site::with_redis();
    site.apply(&lock_yaml("llm", "maxLocks: 2"));
    let holder = site.hold("holder", "--lock llm");
    site.penstock("back-off llm 2h").run().ok().prints(&["lock/llm backs off for 1h"]).says(&["an hour at most"]);
    site.penstock("back-off llm 1").run().ok();
    assert!(site.status_of("llm")["backOffMs"].as_u64().unwrap() > 3_000_000);
    site.exec("--lock llm --wait 0", "true").run().exits(75).says(&["back"]);
    let waiter = site.exec("--lock llm", "true").start();
    site.until("llm", "waitingFor", "back-off");
    site.penstock("status").run().ok().prints(&["back-off 5"]);

    site.penstock("back-off llm --clear").run().ok().prints(&["cleared"]);
    waiter.finish().ok();
    site.go("holder");
    holder.finish().ok();
}

#[test]
fn a_keys_back_off_spares_the_other_keys() {
    let site = Site::with_redis();
    site.apply(&lock_yaml("llm", "{maxLocks: 2, perKey: true}"));
    site.penstock("back-off llm 30m --key a").run().ok().prints(&["key a"]);
    site.exec("--lock llm --key a --wait 0", "true").run().exits(75).says(&["back"]);
    site.exec("--lock llm --key b --wait 0", "true").run().ok();
    site.penstock("back-off llm --clear --key a").run().ok();
    site.exec("--lock llm --key a --wait 0", "true").run().ok();
    site.penstock("back-off llm").run().exits(2).says(&["<DURATION>"]);
}

#[test]
fn clearing_the_wrong_back_off_does_not_pass_for_the_end_of_the_pause() {
    let site = Site::with_redis();
    site.penstock("back-off llm 30m --allow-undeclared").run().ok();
    for slip in ["lml", "llm -n shop"] {
        let ran = site.penstock(&format!("back-off {slip} --clear")).run().ok();
        ran.prints(&["had no back-off"]).says(&["the name and the namespace"]);
    }
    site.penstock("back-off llm --clear --key a").run().ok().says(&["the whole lock backs off", "leave --key out"]);
    assert_eq!(site.penstock("back-off llm --clear").run().ok().prints(&["cleared"]).stderr, "");

    site.penstock("back-off llm 30m --key a --allow-undeclared").run().ok();
    site.penstock("back-off llm --clear").run().ok().prints(&["had no back-off"]).says(&["needs --key"]);
}
