//! Short runs of the fault harness: Penstock passes its checker, and broken variants do not.

use penstock_testkit::{binary, isolated};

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

#[test]
fn every_kind_of_fault_on_every_topology_breaks_no_rule() {
    let (passed, printed) = chaos("--calm 3s --grants 5000");
    assert!(passed, "{printed}");
    // A rule that was never applied would pass too.
    for rule in ["Limit", "Tokens", "Order", "FalseIdle", "Drain", "Progress", "Leftovers"] {
        assert_eq!(printed.matches(&format!(" {rule} ")).count(), 4, "{rule}:\n{printed}");
    }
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
fn the_checker_catches_a_leaked_permit() {
    assert_caught("leaks", &["Progress", "Leftovers"]);
}
