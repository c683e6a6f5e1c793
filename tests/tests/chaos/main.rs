//! Short runs of the fault harness: Penstock passes its checker, and broken variants do not.

mod deadlines;

use penstock_testkit::history::Rule;
use penstock_testkit::{binary, isolated};

penstock_testkit::run_side_by_side!(3);

/// Whether the run passed, and all that it printed.
fn chaos(arguments: &str) -> (bool, String) {
    let output = isolated(binary("penstock-chaos"))
        .args(["--seed", "1", "--work-millis", "30", "--time-limit", "5m"])
        .args(arguments.split(' '))
        .output()
        .expect("run the harness");
    let printed = String::from_utf8_lossy(&[output.stderr, output.stdout].concat()).into_owned();
    (output.status.success(), printed)
}

fn assert_caught(variant: &str, rules: &[&str]) {
    let (passed, printed) =
        chaos(&format!("--topologies single --only pause --calm 8s --grants 1500 --patience 8s --broken {variant}"));
    assert!(!passed, "{printed}");
    for rule in rules {
        assert!(printed.contains(&format!("VIOLATED {rule} ")), "{rule} was not reported:\n{printed}");
    }
}

/// It does not wait for the clients to settle, which takes another hold-back.
fn assert_fault_breaks(rule: Rule, fault_and_flaw: &str) {
    let (passed, printed) = chaos(&format!("--topologies single --calm 0s --patience 0s --only {fault_and_flaw}"));
    assert!(!passed && printed.contains(&format!("VIOLATED {rule:?} ")), "{rule:?} was not reported:\n{printed}");
}

#[test]
fn every_kind_of_fault_on_every_topology_breaks_no_rule() {
    let topologies = ["valkey", "redis8", "scripts", "sentinel", "cluster"];
    let (passed, printed) = chaos(&format!("--topologies {} --calm 2s --grants 5000", topologies.join(",")));
    assert!(passed, "{printed}");
    // A rule that was never applied would pass too.
    for rule in Rule::ALL {
        assert_eq!(printed.matches(&format!(" {rule:?} ")).count(), topologies.len(), "{rule:?}:\n{printed}");
    }
}

#[test]
fn the_checker_catches_an_empty_redis_that_grants_at_once() {
    assert_fault_breaks(Rule::Limit, "unseen-restart --without empty-hold-back");
}

#[test]
fn the_checker_catches_a_hold_back_that_covers_only_the_newcomers_lease() {
    assert_fault_breaks(Rule::Limit, "unseen-flush --without default-lease");
}

#[test]
fn the_checker_catches_a_client_that_goes_on_without_info() {
    assert_fault_breaks(Rule::Limit, "deny-info --without info-required");
}

#[test]
fn the_checker_catches_a_default_limit_in_place_of_a_forgotten_declaration() {
    assert_fault_breaks(Rule::Total, "unseen-restart --broken guesses-limit");
}

#[test]
fn the_checker_catches_a_permit_released_before_its_work_ends() {
    assert_caught("releases-early", &["Limit"]);
}

#[test]
fn the_checker_catches_a_paused_holder_that_trusts_a_lapsed_lease() {
    assert_caught("ignores-expiry", &["Limit"]);
}

#[test]
fn the_checker_catches_tokens_that_each_client_numbers_itself() {
    assert_caught("own-tokens", &["Tokens"]);
}

#[test]
fn the_checker_catches_a_request_served_before_its_turn() {
    assert_caught("jumps-queue", &["Order"]);
}

#[test]
fn the_checker_catches_a_false_idle() {
    assert_caught("decrements-early", &["FalseIdle"]);
}

#[test]
fn the_checker_catches_a_drain_that_leaves_the_gate_open() {
    assert_caught("open-gate", &["Drain"]);
}

#[test]
fn the_checker_catches_a_wait_that_outlasts_its_deadline() {
    assert_caught("overstays", &["Deadline"]);
}

#[test]
fn the_checker_catches_a_leaked_permit() {
    assert_caught("leaks", &["Progress", "Leftovers"]);
}
