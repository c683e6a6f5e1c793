//! How each fault is brought about and ended.

use std::thread::sleep;
use std::time::Duration;

use fastrand::Rng;
use penstock_testkit::history::plan::LEASE;
use penstock_testkit::history::{Event, Span, now};
use penstock_testkit::{Redis, Signal, Topology, eventually};

use crate::faults::{Fault, leases};
use crate::shape::Layout;
use crate::unseen;
use crate::world::{Member, World};

pub fn strike_client(world: &World<'_>, member: &mut Member, fault: Fault, rng: &mut Rng) {
    let proxy = &member.proxy;
    match fault {
        Fault::Kill => world.replace(member, rng),
        Fault::Hiccup | Fault::Pause => {
            let began = now();
            member.process.signal(Signal::SIGSTOP);
            let (least, most) = if fault == Fault::Pause { (1.2, 2.2) } else { (0.05, 1.0) };
            leases(rng, least, most);
            member.process.signal(Signal::SIGCONT);
            world.journal.write(&Event::Paused(member.number, Span(began, now())));
        }
        Fault::Cut => proxy.cut(),
        Fault::HalfOpen => proxy.half_open(),
        Fault::DropReplies => cut_one_server(world, || {
            for _ in 0..10 {
                // Every call of the rules names its partition's root.
                proxy.drop_reply_to(":root");
                leases(rng, 0.01, 0.1);
            }
        }),
        Fault::SlowLink => {
            proxy.delay(LEASE.mul_f64(0.02 + 0.4 * rng.f64()));
            leases(rng, 1.0, 5.0);
            proxy.heal();
        }
        Fault::Refuse | Fault::Stall | Fault::DropPushes => {
            match fault {
                Fault::Refuse => proxy.refuse(),
                Fault::Stall => proxy.stall(),
                _ => proxy.drop_pushes(),
            }
            leases(rng, 0.1, 3.0);
            proxy.heal();
        }
        _ => unreachable!("{fault:?} befalls servers"),
    }
}

pub fn strike_server(world: &World<'_>, fault: Fault, rng: &mut Rng) {
    let (topology, layout) = (&world.topology, world.shape.layout());
    // Most faults find clients at work, and the rest may come during the hold-back of the one before.
    if fault.is_unseen() || rng.u8(..4) != 0 {
        world.until_granting();
        leases(rng, 1.0, 2.0);
    }
    let (server, slot) = target(topology, layout, rng);
    match fault {
        Fault::Disconnect => cut_one_server(world, || server.run(&["CLIENT", "KILL", "USER", "default"])),
        Fault::FlushScripts => ["SCRIPT", "FUNCTION"].into_iter().for_each(|kind| server.run(&[kind, "FLUSH"])),
        Fault::LeaveAndJoin if layout == Layout::Sentinel => sentinel_leaves_and_joins(topology, rng),
        _ => world.upset(|| match fault {
            Fault::Freeze => {
                server.pause();
                leases(rng, 0.1, 2.5);
                server.resume();
            }
            _ if fault.is_unseen() => unseen::strike(world, fault, rng),
            Fault::RestartEmpty => {
                server.stop();
                let mut newcomer = world.newcomer(rng);
                leases(rng, 0.0, 0.6);
                server.start_again();
                leases(rng, 1.0, 4.0);
                world.kill(&mut newcomer);
            }
            Fault::RestartWithData => {
                server.stop_with_data();
                leases(rng, 0.0, 0.6);
                server.start_again();
            }
            Fault::CrashFailover => crash_failover(world, server, rng),
            Fault::LiveFailover if layout == Layout::Sentinel => {
                let began = now();
                topology.sentinel_failover();
                until_demoted(topology, server);
                world.journal.write(&Event::TwoPrimaries(Span(began, now())));
            }
            Fault::LiveFailover => {
                topology.cluster_failover(server);
                until_demoted(topology, server);
            }
            Fault::LeaveAndJoin => node_leaves_and_joins(topology, rng),
            Fault::MoveSlot => topology.move_slot(slot, || sleep(Duration::from_millis(rng.u64(..50)))),
            _ => unreachable!("{fault:?} befalls clients"),
        }),
    }
}

/// A client pings one shard. Over a slow link, connecting to another again can cost its waiters there their leases.
fn cut_one_server(world: &World<'_>, cut: impl FnOnce()) {
    let began = now();
    cut();
    if world.shape.layout() == Layout::Cluster {
        world.journal.write(&Event::ShardCut(Span(began, now())));
    }
}

/// A primary that is in use, and on a Cluster one of its slots that is.
fn target<'a>(topology: &'a Topology, layout: Layout, rng: &mut Rng) -> (&'a Redis, u16) {
    match layout {
        Layout::Single => (&topology.servers()[0], 0),
        Layout::Sentinel => (topology.sentinel_primary(), 0),
        Layout::Cluster => {
            let mut keys = topology.keys();
            keys.retain(|key| !key.ends_with(":root"));
            keys.sort();
            let slot = topology.slot_of(&rng.choice(keys).expect("a lock is declared"));
            (topology.slot_owner(slot), slot)
        }
    }
}

fn crash_failover(world: &World<'_>, old: &Redis, rng: &mut Rng) {
    let topology = &world.topology;
    topology.cut_replication();
    leases(rng, 0.0, 1.0);
    old.stop();
    topology.restore_replication();
    if world.shape.layout() == Layout::Sentinel {
        let new = topology.sentinel_failover();
        old.start_again();
        // Sentinel would do the same, after seconds with two primaries. That is the other failover's job.
        old.run(&["REPLICAOF", "127.0.0.1", &new.client_port().to_string()]);
    } else {
        topology.cluster_failover(old);
        old.start_again();
    }
    until_demoted(topology, old);
}

fn sentinel_leaves_and_joins(topology: &Topology, rng: &mut Rng) {
    let sentinel = rng.choice(topology.sentinels()).expect("there are Sentinels");
    sentinel.stop();
    leases(rng, 0.5, 3.0);
    topology.bring_sentinel_back(sentinel);
}

/// The node is the one that the clients' URL names. They must look for their shards again while it is out.
fn node_leaves_and_joins(topology: &Topology, rng: &mut Rng) {
    let seed = &topology.servers()[0];
    let primary = topology.primary_of(seed).unwrap_or_else(|| topology.cluster_failover(seed));
    until_demoted(topology, seed);
    topology.remove_node(seed);
    topology.servers().iter().for_each(|server| server.run(&["CLIENT", "KILL", "USER", "default"]));
    leases(rng, 1.0, 3.0);
    topology.add_replica(seed, primary);
}

fn until_demoted(topology: &Topology, old: &Redis) {
    eventually("the old primary is demoted", || old.info("role").as_deref() == Some("slave"));
    topology.wait_for_replicas();
}
