//! Losses that no running client can report, so that a newcomer is the first to meet what is left.

use fastrand::Rng;

use crate::faults::{Fault, leases};
use crate::world::World;

pub fn strike(world: &World<'_>, fault: Fault, rng: &mut Rng) {
    let primaries = world.topology.primaries();
    let run = |command: &[&str]| primaries.iter().for_each(|primary| primary.run(command));
    world.networks().for_each(|proxy| proxy.isolate());
    match fault {
        Fault::UnseenRestart => primaries.iter().for_each(|primary| primary.stop()),
        Fault::UnseenFlush => run(&["FLUSHALL"]),
        Fault::DenyInfo => {
            primaries[0].restart_from(&world.first_snapshot);
            run(&["ACL", "SETUSER", "default", "-info"]);
        }
        _ => unreachable!("{fault:?} is seen"),
    }
    let mut newcomer = world.newcomer(rng);
    if fault == Fault::UnseenRestart {
        primaries.iter().for_each(|primary| primary.start_again());
        // Past the hold-back, so that it also uses a Redis that has forgotten every declaration.
        leases(rng, 20.0, 23.0);
    } else {
        leases(rng, 5.0, 8.0);
    }
    world.networks().for_each(|proxy| proxy.rejoin());
    leases(rng, 0.0, 2.0);
    if fault == Fault::DenyInfo {
        run(&["ACL", "SETUSER", "default", "+info"]);
    }
    world.kill(&mut newcomer);
    world.topology.wait_for_replicas();
}
