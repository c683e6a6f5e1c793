//! A seeded simulation in virtual time. The shipped session, lane and wire format talk to the real Lua, on a real
//! Redis whose clock, identity and channels are made up. The fault harness's checker judges what the clients did.
//!
//! `make simulate` runs it: `PENSTOCK_FAULTS` sets the length, and `PENSTOCK_SEED` the first run's seed. With
//! `PENSTOCK_TRACE` set, it prints every call.

mod broken;
mod client;
mod faults;
mod network;
mod plan;
mod run;
mod server;
mod strikes;
mod task;
mod world;

use std::{collections::BTreeMap, time::Duration};

use penstock_testkit::history::{Rule, check};

use self::{broken::Flaw, faults::Kind, server::Redis, world::World};

fn variable(name: &str, unset: u64) -> u64 {
    std::env::var(name).map_or(unset, |text| text.parse().unwrap_or_else(|_| panic!("{name} must be a whole number")))
}

#[test]
fn no_fault_breaks_a_rule() {
    let (wanted, first) = (variable("PENSTOCK_FAULTS", 100_000), variable("PENSTOCK_SEED", 1));
    let mut redis = Redis::start(None);
    let (mut faults, mut checked, mut grants, mut seed) = (BTreeMap::<Kind, u64>::new(), BTreeMap::new(), 0, first);
    while faults.values().sum::<u64>() < wanted {
        let run = World::run(&mut redis, seed, None);
        let verdict = check(&run.history, Duration::ZERO);
        assert!(verdict.violations() == 0, "{verdict}\nreplay it with: make simulate SEED={seed} FAULTS=1");
        for (kind, count) in run.faults {
            *faults.entry(kind).or_default() += count;
        }
        for rule in Rule::ALL {
            *checked.entry(rule).or_insert(0) += verdict.checked(rule);
        }
        (grants, seed) = (grants + run.history.grants, seed + 1);
    }
    let all: u64 = faults.values().sum();
    println!("{} runs, {all} faults, {grants} grants, no violation\n{faults:#?}\n{checked:#?}", seed - first);
    if wanted >= 100_000 {
        assert_eq!(faults.keys().copied().collect::<Vec<_>>(), Kind::ALL, "some kind of fault never came");
        assert!(checked.values().all(|count| *count > 0), "some rule was never applied");
    }
}

#[test]
fn a_seed_replays_exactly_on_another_server() {
    let trace = |seed| {
        let run = World::run(&mut Redis::start(None), seed, None);
        format!("{:?} {:?} {:?}", run.faults, run.history.holds, run.history.waits)
    };
    assert!(trace(7) == trace(7) && trace(7) != trace(8));
}

#[test]
fn each_flaw_that_is_put_in_is_found() {
    const MAX_RUNS: u64 = 300;
    for flaw in Flaw::ALL {
        let mut redis = Redis::start(Some(flaw));
        let finds =
            |seed: &u64| check(&World::run(&mut redis, *seed, Some(flaw)).history, Duration::ZERO).broke(flaw.breaks());
        let seed = (1..=MAX_RUNS).find(finds).unwrap_or_else(|| panic!("{flaw:?} was not found in {MAX_RUNS} runs"));
        println!("{flaw:?} broke {:?} in run {seed}", flaw.breaks());
    }
}
