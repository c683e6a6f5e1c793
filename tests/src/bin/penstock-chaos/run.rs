//! One world's run, from the first fault to the last look at Redis.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;
use penstock_testkit::history::plan::{LockName, RESIZES};
use penstock_testkit::history::{Event, History, Hold, Journals, Subject};

use crate::faults::Fault;
use crate::strikes::{strike_client, strike_server};
use crate::world::{CLIENTS, POLL, World};

pub fn history_of(world: &World<'_>, mut rng: Rng) -> History {
    let mut journals = Journals::default();
    journals.history.relies_on_declarations = true;
    let mut members: Vec<_> = world.proxies.iter().map(|proxy| world.join(Arc::clone(proxy), &mut rng)).collect();
    let calm = world.options.calm;
    thread::scope(|scope| {
        let mut strikers = Vec::new();
        for member in &mut members {
            let strike = |fault, rng: &mut Rng| strike_client(world, member, fault, rng);
            let rng = rng.fork();
            strikers.push(scope.spawn(move || deal(world, Fault::OF_CLIENTS, calm, rng, strike)));
        }
        let (strike, seed) = (|fault, rng: &mut Rng| strike_server(world, fault, rng), rng.fork());
        strikers
            .push(scope.spawn(move || deal(world, &Fault::of_servers(world.shape.layout()), 2 * calm, seed, strike)));
        while world.totals.want_more() || !strikers.iter().all(|striker| striker.is_finished()) {
            world.catch_up(&mut journals);
            if rng.u8(..3) == 0 {
                world.resize(rng.u32(RESIZES));
            }
        }
    });
    members.iter().for_each(|member| member.proxy.heal());
    work_in_calm(world, &mut journals);
    for member in &mut members {
        member.process.stdin.take();
        world.journal.write(&Event::Survived(member.number));
    }
    world.wait_until(&mut journals, |history| history.settled.len() == CLIENTS);
    world.find_leftovers(&mut journals);
    members.iter_mut().for_each(|member| world.kill(member));
    world.catch_up(&mut journals);
    journals.history
}

/// Order and fair share are checked only between upsets, and hold-backs may have filled all that time.
fn work_in_calm(world: &World<'_>, journals: &mut Journals) {
    const GRANTS: usize = 150;
    let before = journals.history.holds.len();
    let is_totalled = |hold: &&Hold| matches!(hold.subject, Subject::Permit(LockName::Totalled, _));
    world.wait_until(journals, |history| history.holds[before..].iter().filter(is_totalled).count() >= GRANTS);
}

/// Deals every fault of `kinds` once, in random order, and then more for as long as more are wanted.
fn deal(
    world: &World<'_>,
    kinds: &[Fault],
    longest_calm: Duration,
    mut rng: Rng,
    mut strike: impl FnMut(Fault, &mut Rng),
) {
    let only = &world.options.only;
    let mut deck: Vec<_> = kinds.iter().filter(|fault| only.is_empty() || only.contains(fault)).collect();
    if deck.is_empty() {
        return;
    }
    for round in 0_u64.. {
        rng.shuffle(&mut deck);
        for &&fault in &deck {
            let calm_ends = Instant::now() + longest_calm.mul_f64(rng.f64());
            loop {
                if round > 0 && !world.totals.want_more() {
                    return;
                }
                if Instant::now() >= calm_ends {
                    break;
                }
                thread::sleep(POLL / 4);
            }
            strike(fault, &mut rng);
            world.totals.count_fault(fault);
        }
    }
}
