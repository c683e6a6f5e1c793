//! The faults that come at moments of their own.

use penstock_testkit::history::{
    Event as Fact, Span, nanos,
    plan::{LEASE, LockName, RESIZES},
};

use super::{
    client::{Client, Context},
    faults::Kind,
    plan::{DEFAULT_LEASE, LONG_LEASE, MS, Resource, SECOND, TRACE, declaration},
    server::Snapshot,
    world::{Happening, LONGEST_DELAY, World},
};
use penstock_proto::{Lease, MaxLocks, Op, ReplyTo};

const HOUR: i64 = 3_600_000_000;

impl World<'_> {
    pub fn start_client(&mut self) {
        let process = self.clients.keys().chain(self.history.kills.keys()).max().map_or(1, |last| last + 1);
        let mut context =
            Context { now: self.now, era: 0, rng: &mut self.rng, history: &mut self.history, flaw: self.flaw };
        let mut client = Client::start(process, &self.jobs, &self.mix, &mut context);
        for lock in LockName::PACED {
            client.send(Resource::Lock(lock), Op::Read { watch: false }, ReplyTo::Nobody, self.now);
        }
        self.clients.insert(process, client);
        self.plan(0, Happening::Connect((process, 0)));
        self.with_client(process, 0, |_, _| {});
    }

    pub fn strike(&mut self) {
        let next = self.rng.u64(..600 * MS);
        self.plan(next, Happening::Fault);
        // These come at random moments, so any state may be gone back to.
        let snapshot = self.snapshot();
        self.server.snapshots.push(snapshot);
        let Some(kind) = self.mix.next_event(&mut self.rng) else { return };
        let process = *self.rng.choice(self.clients.keys()).unwrap();
        let until = self.now + if self.rng.bool() { self.rng.u64(..400 * MS) } else { self.rng.u64(..3 * SECOND) };
        if *TRACE {
            println!("{} ms: {kind:?}, process {process}, until {} ms", self.now / MS, until / MS);
        }
        let client = self.clients.get_mut(&process).unwrap();
        match kind {
            Kind::SlowLink => client.wire.slow_until = until,
            Kind::Partition => client.wire.cut_until = until,
            Kind::Pause => {
                let from = self.now.max(client.paused_until);
                client.paused_until = until.max(from);
                self.record(Fact::Paused(process, Span(from, until.max(from))));
            }
            Kind::Kill => self.replace_client(process),
            Kind::Rollback | Kind::RollbackBehindProxy | Kind::DeniedInfo | Kind::UnseenRollback => {
                self.plan_rollback(kind)
            }
            Kind::EmptyRestart | Kind::Flush => {
                self.roll_back(kind, None);
                for client in self.clients.values_mut() {
                    client.wire.cut_until = self.now + self.rng.u64(..5 * SECOND);
                }
                self.replace_client(process);
            }
            Kind::ClockAhead | Kind::ClockBack => self.step_clock(kind),
            Kind::NewLimit => {
                let limit = MaxLocks::new(self.rng.u32(RESIZES)).unwrap();
                client.declaring = Some((
                    Resource::Lock(LockName::Resized),
                    declaration(LockName::Resized, |spec| spec.max_locks = limit),
                ));
            }
            Kind::NewLease => {
                let lease = Lease::new(if self.rng.bool() { LONG_LEASE } else { LEASE }).unwrap();
                client.declaring = Some((
                    Resource::Lock(LockName::Mutex),
                    declaration(LockName::Mutex, |spec| spec.lease_seconds = lease),
                ));
                self.longest_lease = nanos(LONG_LEASE);
            }
            Kind::OwnLease => client.lease = Lease::new(if self.rng.bool() { DEFAULT_LEASE } else { LEASE }).unwrap(),
            _ => unreachable!("{kind:?} befalls a message"),
        }
    }

    fn replace_client(&mut self, process: u32) {
        let mut context = Context { now: self.now, era: 0, rng: &mut self.rng, history: &mut self.history, flaw: None };
        self.clients.remove(&process).unwrap().kill(&mut context);
        self.start_client();
    }

    /// Holders are told within a lease. A grant that is on its way has a little longer.
    fn promise_nothing_for_a_lease(&mut self) {
        self.history.unsafe_times.push(Span(self.now, self.now + self.longest_lease + 2 * LONGEST_DELAY));
    }

    fn plan_rollback(&mut self, kind: Kind) {
        if self.rng.bool() && self.server.ambush.is_none() {
            self.server.ambush = Some(kind);
            return;
        }
        let snapshots = &self.server.snapshots;
        // Mostly a replica that was a little behind.
        let behind = if self.rng.bool() { 1 } else { self.rng.usize(..=snapshots.len()) };
        let snapshot = snapshots.iter().nth_back(behind).cloned();
        self.roll_back(kind, snapshot.as_ref());
    }

    pub fn roll_back(&mut self, kind: Kind, snapshot: Option<&Snapshot>) {
        let empty = Snapshot::default();
        let (snapshot, server) = (snapshot.unwrap_or(&empty), &mut self.server);
        self.redis.restore(snapshot);
        let hides_a_lease =
            std::mem::replace(&mut server.has_long_lease, snapshot.has_long_lease) && !snapshot.has_long_lease;
        server.number += u64::from(kind != Kind::Flush);
        server.run_id += u64::from(!matches!(kind, Kind::Flush | Kind::UnseenRollback));
        server.intact_since = (kind != Kind::Flush).then_some(self.now);
        server.denies_info_until = if kind == Kind::DeniedInfo { self.now + self.rng.u64(..3 * SECOND) } else { 0 };
        server.has_lost_clock = true;
        self.note_era();
        self.record(Fact::Upset(Span(self.now, self.now + 2 * LONGEST_DELAY)));
        if self.rng.u8(..3) == 0 {
            // Its link is left half-open.
            let stranded = self.rng.choice(self.clients.values_mut()).unwrap();
            stranded.wire.cut_until = self.now + self.rng.u64(..5 * SECOND);
        }
        // No client can prevent these two.
        self.server.unsafe_unless_restored =
            (hides_a_lease && kind != Kind::UnseenRollback).then_some(self.history.unsafe_times.len());
        if kind == Kind::UnseenRollback || hides_a_lease {
            self.promise_nothing_for_a_lease();
        }
        if !matches!(kind, Kind::RollbackBehindProxy | Kind::DeniedInfo | Kind::Flush) {
            let links: Vec<_> = self.clients.values().map(|client| (client.process, client.wire.connection)).collect();
            for link in links {
                // What it sends from now on goes nowhere.
                self.clients.get_mut(&link.0).unwrap().wire.last_arrival = u64::MAX;
                self.lose(link);
            }
        }
    }

    /// Tokens may fall once neither the data nor the time shows how high they were.
    fn note_era(&mut self) {
        if self.server.has_lost_clock && self.server.highest_clock > self.server_time() {
            (self.server.era, self.server.has_lost_clock) = (self.server.era + 1, false);
        }
    }

    fn step_clock(&mut self, kind: Kind) {
        let step = if self.rng.bool() { HOUR } else { self.rng.i64(..).rem_euclid(3_000_000) };
        if kind == Kind::ClockBack {
            self.server.offset -= step;
            return self.note_era();
        }
        self.server.offset += step;
        // Leases, rates and a hold-back all end early.
        self.record(Fact::Upset(Span(self.now, self.now)));
        self.promise_nothing_for_a_lease();
    }
}
