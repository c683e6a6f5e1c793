//! The faults, and how each is brought about and ended.

use std::thread::sleep;
use std::time::Duration;

use clap::ValueEnum;
use fastrand::Rng;
use penstock_testkit::{Redis, Signal, Topology, eventually};

use crate::history::{Event, Span, now};
use crate::plan::LEASE;
use crate::world::{Member, Shape, World};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum Fault {
    /// SIGKILL a client, and start another
    Kill,
    /// Stop a client for less than a lease
    Hiccup,
    /// Stop a client for more than a lease
    Pause,
    /// Close a client's connection
    Cut,
    /// Refuse a client's connections for a while
    Refuse,
    /// Deliver a client's bytes late
    Stall,
    /// Silence a client's connection without closing it
    HalfOpen,
    /// Lose the replies to a client's requests
    DropReplies,
    /// Lose a client's wake-ups
    DropPushes,
    /// Close every client's connection to a server
    Disconnect,
    /// Empty a server's script cache
    FlushScripts,
    /// Stop a server for a while
    Freeze,
    /// Restart the server without its data
    RestartEmpty,
    /// Restart the server with its data
    RestartWithData,
    /// Kill a primary whose replica lags, and promote that
    CrashFailover,
    /// Promote a replica while its primary runs
    LiveFailover,
    /// Move a slot in use to another shard
    MoveSlot,
}

impl Fault {
    /// What can befall one client. Sentinel and Cluster name their servers' own ports, so no proxy is between.
    pub fn of_clients(shape: Shape) -> &'static [Self] {
        use Fault::*;
        if shape.has_replicas() {
            &[Kill, Hiccup, Pause]
        } else {
            &[Kill, Hiccup, Pause, Cut, Refuse, Stall, HalfOpen, DropReplies, DropPushes]
        }
    }

    pub fn of_servers(shape: Shape) -> &'static [Self] {
        use Fault::*;
        match shape {
            Shape::Single | Shape::Valkey => &[Disconnect, FlushScripts, Freeze, RestartEmpty, RestartWithData],
            Shape::Sentinel => &[Disconnect, FlushScripts, Freeze, CrashFailover, LiveFailover],
            Shape::Cluster => &[Disconnect, FlushScripts, Freeze, CrashFailover, LiveFailover, MoveSlot],
        }
    }
}

/// Sleeps for a random number of leases between `least` and `most`.
pub fn leases(rng: &mut Rng, least: f64, most: f64) {
    sleep(LEASE.mul_f64(least + (most - least) * rng.f64()));
}

pub fn strike_client(world: &World<'_>, member: &mut Member, fault: Fault, rng: &mut Rng) {
    let proxy = || member.proxy.as_ref().expect("this fault is dealt only to clients behind a proxy");
    match fault {
        Fault::Kill => world.replace(member, rng),
        Fault::Hiccup | Fault::Pause => {
            member.process.signal(Signal::SIGSTOP);
            let (least, most) = if fault == Fault::Pause { (1.2, 2.2) } else { (0.05, 1.0) };
            leases(rng, least, most);
            member.process.signal(Signal::SIGCONT);
        }
        Fault::Cut => proxy().cut(),
        Fault::HalfOpen => proxy().half_open(),
        Fault::DropReplies => {
            for _ in 0..10 {
                proxy().drop_reply_to("EVALSHA");
                leases(rng, 0.01, 0.1);
            }
        }
        Fault::Refuse | Fault::Stall | Fault::DropPushes => {
            match fault {
                Fault::Refuse => proxy().refuse(),
                Fault::Stall => proxy().stall(),
                _ => proxy().drop_pushes(),
            }
            leases(rng, 0.1, 3.0);
            proxy().heal();
        }
        _ => unreachable!("{fault:?} befalls servers"),
    }
}

pub fn strike_server(world: &World<'_>, fault: Fault, rng: &mut Rng) {
    let topology = &world.topology;
    let (server, slot) = target(topology, world.shape, rng);
    match fault {
        Fault::Disconnect => server.run(&["CLIENT", "KILL", "USER", "default"]),
        Fault::FlushScripts => server.run(&["SCRIPT", "FLUSH"]),
        _ => world.upset(|| match fault {
            Fault::Freeze => {
                server.pause();
                leases(rng, 0.1, 2.5);
                server.resume();
            }
            Fault::RestartEmpty | Fault::RestartWithData => {
                if fault == Fault::RestartEmpty {
                    server.stop();
                } else {
                    server.stop_with_data();
                }
                leases(rng, 0.0, 0.6);
                server.start_again();
            }
            Fault::CrashFailover => crash_failover(world, server, rng),
            Fault::LiveFailover if world.shape == Shape::Sentinel => {
                let began = now();
                topology.sentinel_failover();
                until_demoted(topology, server);
                world.journal.write(&Event::TwoPrimaries(Span(began, now())));
            }
            Fault::LiveFailover => {
                topology.cluster_failover(server);
                until_demoted(topology, server);
            }
            Fault::MoveSlot => topology.move_slot(slot, || sleep(Duration::from_millis(rng.u64(..50)))),
            _ => unreachable!("{fault:?} befalls clients"),
        }),
    }
}

/// A primary that is in use, and on a Cluster one of its slots that is.
fn target<'a>(topology: &'a Topology, shape: Shape, rng: &mut Rng) -> (&'a Redis, u16) {
    match shape {
        Shape::Single | Shape::Valkey => (&topology.servers()[0], 0),
        Shape::Sentinel => (topology.sentinel_primary(), 0),
        Shape::Cluster => {
            let mut roots = topology.keys();
            roots.retain(|key| key.ends_with(":root"));
            roots.sort();
            let slot = topology.slot_of(&rng.choice(roots).expect("a partition is in use"));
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
    if world.shape == Shape::Sentinel {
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

fn until_demoted(topology: &Topology, old: &Redis) {
    eventually("the old primary is demoted", || old.info("role").as_deref() == Some("slave"));
    topology.wait_for_replicas();
}
