//! The state of one run: clients, a server, and one queue of what is to happen.

use std::collections::BTreeMap;

use fastrand::Rng;
use penstock_testkit::history::{Event as Fact, History};

use super::{
    broken::Flaw,
    client::{Client, Context},
    faults::{Kind, Mix},
    plan::{MS, Resource},
    server::{Redis, Snapshot},
    task::Job,
};
use penstock_proto::Op;

pub(super) const LONGEST_DELAY: u64 = 300 * MS;

/// One connection of one process.
pub(super) type Link = (u32, u64);

pub(super) enum Happening {
    Wake(u32),
    Connect(Link),
    HangUp(Link),
    Arrive { link: Link, server: u64, command: redis::Cmd, nonce: u64, ops: Vec<(Resource, Op)> },
    Reply { link: Link, era: u64, bytes: Vec<u8> },
    Push { link: Link, era: u64, channel: Vec<u8>, message: Vec<u8> },
    Fault,
    RollBack(Kind, Snapshot),
    Finish,
}

/// What is made up about the server.
#[derive(Default)]
pub(super) struct Server {
    /// Counts the servers there have been.
    pub number: u64,
    pub run_id: u64,
    /// When it started, unless it was flushed since.
    pub intact_since: Option<u64>,
    pub denies_info_until: u64,
    /// Whether it has a trace of the long lease.
    pub has_long_lease: bool,
    /// Which unsafe time is only for the loss of that trace, and so none if a client puts it back in time.
    pub unsafe_unless_restored: Option<usize>,
    /// How far its clock is from the true one, in microseconds.
    pub offset: i64,
    /// The highest clock that any call has left, and how often the time was behind that while it was lost.
    pub highest_clock: u64,
    pub era: u64,
    /// Whether it is lost, and the time has not been behind it yet.
    pub has_lost_clock: bool,
    pub snapshots: Vec<Snapshot>,
    /// A rollback that waits for the next hand-over, to undo just that.
    pub ambush: Option<Kind>,
}

pub(super) struct World<'a> {
    pub redis: &'a mut Redis,
    pub server: Server,
    pub rng: Rng,
    pub flaw: Option<Flaw>,
    pub mix: Mix,
    pub jobs: Vec<Job>,
    pub now: u64,
    /// By time, then in the order they were made.
    pub agenda: BTreeMap<(u64, u64), Happening>,
    pub made: u64,
    pub clients: BTreeMap<u32, Client>,
    /// When each client is next woken.
    pub alarms: BTreeMap<u32, u64>,
    pub history: History,
    pub longest_lease: u64,
}

impl World<'_> {
    pub fn plan(&mut self, delay: u64, happening: Happening) {
        self.made += 1;
        self.agenda.insert((self.now + delay, self.made), happening);
    }

    pub fn snapshot(&mut self) -> Snapshot {
        self.redis.snapshot(self.server.has_long_lease)
    }

    pub fn record(&mut self, fact: Fact) {
        self.history.add(0, fact);
    }

    /// Lets a client act, and then sends what it has to send.
    pub fn with_client(&mut self, process: u32, era: u64, act: impl FnOnce(&mut Client, &mut Context<'_>)) {
        let Some(client) = self.clients.get_mut(&process) else { return };
        let context =
            &mut Context { now: self.now, era, rng: &mut self.rng, history: &mut self.history, flaw: self.flaw };
        act(client, context);
        client.take_outputs(context);
        self.send_calls(process);
        // A real timer has a millisecond's grain.
        let Some(wake) = self.clients[&process].next_wake().map(|wake| wake.max(self.now).next_multiple_of(MS)) else {
            return;
        };
        if self.alarms.get(&process).is_none_or(|alarm| wake < *alarm) {
            self.alarms.insert(process, wake);
            self.plan(wake - self.now, Happening::Wake(process));
        }
    }

    pub fn is_open(&self, (process, connection): Link) -> bool {
        self.clients.get(&process).is_some_and(|client| client.wire.connection == connection)
    }
}
