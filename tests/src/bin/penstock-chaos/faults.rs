//! The kinds of fault.

use std::thread::sleep;

use clap::ValueEnum;
use fastrand::Rng;
use penstock_testkit::history::plan::LEASE;

use crate::shape::Layout;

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
    /// Give a client a round trip of up to most of a lease
    SlowLink,
    /// Silence a client's connection without closing it
    HalfOpen,
    /// Lose the replies to a client's requests
    DropReplies,
    /// Lose a client's wake-ups
    DropPushes,
    /// Close every client's connection to a server
    Disconnect,
    /// Empty a server's script cache, and delete its functions
    FlushScripts,
    /// Stop a server for a while
    Freeze,
    /// Restart the server without its data, and start a new client in the outage
    RestartEmpty,
    /// Restart the server with its data
    RestartWithData,
    /// Restart every primary empty, and let only a new client reach them until after the hold-back
    UnseenRestart,
    /// Flush every primary, and let only a new client reach them for a while
    UnseenFlush,
    /// Restart from an old snapshot with INFO denied, and let a new client come first
    DenyInfo,
    /// Kill a primary whose replica lags, and promote that
    CrashFailover,
    /// Promote a replica while its primary runs
    LiveFailover,
    /// Take a Sentinel or a Cluster node away, and bring it back
    LeaveAndJoin,
    /// Move a slot in use to another shard
    MoveSlot,
}

impl Fault {
    /// What can befall one client.
    pub const OF_CLIENTS: &[Self] = {
        use Fault::*;
        &[Kill, Hiccup, Pause, Cut, Refuse, Stall, SlowLink, HalfOpen, DropReplies, DropPushes]
    };

    pub fn of_servers(layout: Layout) -> Vec<Self> {
        use Fault::*;
        let own: &[Self] = match layout {
            Layout::Single => &[RestartEmpty, RestartWithData, DenyInfo],
            Layout::Sentinel => &[CrashFailover, LiveFailover, LeaveAndJoin],
            Layout::Cluster => &[CrashFailover, LiveFailover, LeaveAndJoin, MoveSlot],
        };
        [&[Disconnect, FlushScripts, Freeze, UnseenRestart, UnseenFlush], own].concat()
    }

    /// Whether it happens while no running client can reach Redis.
    pub fn is_unseen(self) -> bool {
        matches!(self, Self::UnseenRestart | Self::UnseenFlush | Self::DenyInfo)
    }
}

/// Sleeps for a random number of leases between `least` and `most`.
pub fn leases(rng: &mut Rng, least: f64, most: f64) {
    sleep(LEASE.mul_f64(least + (most - least) * rng.f64()));
}
