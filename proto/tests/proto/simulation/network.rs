//! Calls, replies and pushes on their way, and what befalls them.

use penstock_testkit::history::{Event as Fact, Span, nanos, plan::LockName};

use super::{
    client::{Client, Wire},
    faults::Kind,
    plan::{LONG_LEASE, MS, PARTITION, Resource, SECOND, TRACE, instant},
    server::{Identity, Published},
    world::{Happening, LONGEST_DELAY, Link, World},
};
use penstock_proto::{
    Error, Header, Op, Spec, Target, View,
    keys::Channel,
    lane::{Call, Retry},
    session::Event,
    wire::{self, Reply},
};

/// Redis's clock at the start, in Unix microseconds.
const START: u64 = 1_800_000_000_000_000;

fn targeted(ops: &[(Resource, Op)]) -> Vec<(&Target, &Op)> {
    ops.iter().map(|(resource, op)| (&**resource.target(), op)).collect()
}

impl World<'_> {
    pub fn server_time(&self) -> u64 {
        (START + self.now / 1000).saturating_add_signed(self.server.offset)
    }

    /// One way, for this client.
    fn latency(&mut self, process: u32) -> u64 {
        let is_slow = self.clients.get(&process).is_some_and(|client| client.wire.slow_until > self.now);
        self.rng.u64(MS / 10..2 * MS) + if is_slow { 275 * MS } else { 0 }
    }

    /// Mostly short, at times a good part of a lease.
    fn delay_if(&mut self, kind: Kind) -> u64 {
        if !self.mix.strikes(&mut self.rng, kind) {
            return 0;
        }
        let longest = if self.rng.u8(..30) == 0 { LONGEST_DELAY } else { 10 * MS };
        self.rng.u64(..longest)
    }

    /// A message is gone. Mostly the connection is reset, and at times it is silent until the client gives up.
    pub fn lose(&mut self, link: Link) {
        let noticed = if self.rng.u8(..40) == 0 { 2 * SECOND } else { self.rng.u64(..20 * MS) };
        self.plan(noticed, Happening::HangUp(link));
    }

    fn is_cut_off(&self, process: u32) -> bool {
        self.clients.get(&process).is_some_and(|client| client.wire.cut_until > self.now)
    }

    pub fn send_calls(&mut self, process: u32) {
        while let Some(client) = self.clients.get_mut(&process)
            && let Some(call) = client.lane.poll_transmit(instant(self.now)).cloned()
        {
            self.send_call(process, &call);
        }
    }

    fn send_call(&mut self, process: u32, call: &Call) {
        let (nonce, mut command) = (call.nonce, self.redis.command());
        wire::write_call(|arg| _ = command.arg(arg), &self.redis.partition, nonce, &call.header, &call.ops());
        let ops =
            call.requests.iter().map(|request| (Resource::at(&request.target.path), request.op.clone())).collect();
        let latency = self.latency(process) + self.delay_if(Kind::DelayedRequest);
        let is_lost = self.is_cut_off(process) || self.mix.strikes(&mut self.rng, Kind::LostRequest);
        let Some(Client { wire, .. }) = self.clients.get_mut(&process) else { return };
        let link = (process, wire.connection);
        wire.sent.push_back(self.now);
        // Nothing gets past a request that is lost.
        wire.last_arrival = if is_lost { u64::MAX } else { wire.last_arrival.max(self.now + latency) };
        match wire.last_arrival {
            u64::MAX => self.lose(link),
            at => self.plan(at - self.now, Happening::Arrive { link, server: self.server.number, command, nonce, ops }),
        }
    }

    /// Runs a call on the server now, and writes down what the checker must know of its declarations. There is no
    /// reply if the rules refuse the server.
    fn execute(&mut self, command: redis::Cmd, nonce: u64, ops: &[(Resource, Op)]) -> Option<(Vec<u8>, Reply)> {
        let server = &self.server;
        let identity = Identity {
            time: self.server_time(),
            run_id: if self.now < server.denies_info_until {
                String::new()
            } else {
                format!("server{}", server.run_id)
            },
            intact_for: server.intact_since.map_or(0, |since| (self.now - since) / 1000),
        };
        let before = server.ambush.map(|kind| (kind, self.snapshot()));
        let (bytes, published) = self.redis.call(command, &identity);
        let bytes = bytes?;
        let is_notice = |(channel, _): &(Vec<u8>, _)| matches!(Channel::of(channel), Some(Channel::To));
        if let Some((kind, snapshot)) = before.filter(|_| published.iter().any(is_notice)) {
            self.server.ambush = None;
            self.plan(5 * MS, Happening::RollBack(kind, snapshot));
        }
        let reply = wire::read_reply(&bytes, nonce, &targeted(ops)).expect("a whole reply");
        if *TRACE {
            let asked: Vec<_> = ops.iter().zip(&reply.outcomes).collect();
            println!("{} ms: {asked:?} {:?} {:?}", self.now / MS, reply.header, reply.views);
        }
        self.server.has_lost_clock &= reply.header.clock < self.server.highest_clock;
        self.server.highest_clock = self.server.highest_clock.max(reply.header.clock);
        let (instant, mut rest) = (Span(self.now, self.now), ops);
        for (count, view) in &reply.views {
            let ops = rest.split_off(..*count).unwrap();
            match ops[0].0 {
                Resource::Lock(LockName::Mutex) => self.record_lease(view),
                Resource::Lock(LockName::Resized) => self.record_limits(ops, view),
                Resource::Lock(LockName::Totalled | LockName::Rated)
                    if !view.is_paced() || ops.iter().any(|(_, op)| matches!(op, Op::Restore(_))) =>
                {
                    self.record(Fact::Upset(instant));
                }
                Resource::Lock(_) | Resource::Tracker(_) => {}
            }
        }
        self.push(published);
        Some((bytes, reply))
    }

    fn record_lease(&mut self, view: &View) {
        let declared = view.lock_spec().map(|spec| spec.lease_seconds.get());
        self.server.has_long_lease = declared == Some(LONG_LEASE) || view.longest_lease == LONG_LEASE;
        if self.server.has_long_lease
            && let Some(index) = self.server.unsafe_unless_restored.take()
            && self.now < self.history.unsafe_times[index].0 + nanos(self.mix.default_lease())
        {
            self.history.unsafe_times.remove(index);
        }
    }

    /// Each limit that may have been in force during a call, and last the one that it left.
    fn record_limits(&mut self, ops: &[(Resource, Op)], view: &View) {
        let declared = ops.iter().filter_map(|(_, op)| match op {
            Op::Configure { config: Some(config), .. } | Op::Restore(config) => config.spec.as_ref(),
            _ => None,
        });
        let limits =
            declared.filter_map(|spec| if let Spec::Lock(spec) = spec { Some(spec.max_locks.get()) } else { None });
        let left = view.lock_spec().map_or(LockName::Resized.limit(), |spec| spec.max_locks.get());
        for limit in limits.chain([left]) {
            if self.history.resizes.last().is_none_or(|(last, _)| *last != limit) {
                self.record(Fact::Resized(limit, Span(self.now, self.now)));
            }
        }
    }

    fn call_now(&mut self, header: &Header, ops: &[(Resource, Op)]) -> Option<Reply> {
        let mut command = self.redis.command();
        wire::write_call(|arg| _ = command.arg(arg), &self.redis.partition, 0, header, &targeted(ops));
        Some(self.execute(command, 0, ops)?.1)
    }

    /// From outside, as an operator would.
    pub fn call_directly(&mut self, resource: Resource, op: Op) -> View {
        self.call_now(&Header::default(), &[(resource, op)]).expect("a reply").views.remove(0).1
    }

    pub fn arrive(&mut self, link: Link, command: redis::Cmd, nonce: u64, ops: &[(Resource, Op)]) {
        let is_replayed = |client: &Client| client.wire.connection != link.1 && client.wire.is_connected;
        if self.clients.get(&link.0).is_some_and(is_replayed)
            && ops.iter().any(|(_, op)| matches!(op, Op::Acquire { .. }))
        {
            // It may make an entry for a claim that is over, which then takes a turn and a place until it lapses.
            self.record(Fact::Upset(Span(self.now, self.now + self.longest_lease)));
        }
        let Some((bytes, _)) = self.execute(command, nonce, ops) else { return self.lose(link) };
        let era = self.server.era;
        if self.is_cut_off(link.0) || self.mix.strikes(&mut self.rng, Kind::LostReply) {
            return self.lose(link);
        }
        let Some(earliest) = self.clients.get(&link.0).map(|client| client.wire.last_reply) else { return };
        let latency = self.latency(link.0).max(earliest.saturating_sub(self.now));
        let delay = self.delay_if(Kind::DelayedReply);
        if let Some(client) = self.clients.get_mut(&link.0) {
            // A connection keeps its replies in order, but for a few, which a proxy swaps.
            client.wire.last_reply = self.now + latency + if self.rng.u8(..10) == 0 { 0 } else { delay };
        }
        if self.mix.strikes(&mut self.rng, Kind::RepeatedReply) {
            let later = latency + self.rng.u64(..20 * MS);
            self.plan(later, Happening::Reply { link, era, bytes: bytes.clone() });
        }
        self.plan(latency + delay, Happening::Reply { link, era, bytes });
    }

    fn push(&mut self, published: Published) {
        let links: Vec<_> = self
            .clients
            .values()
            .filter(|client| client.wire.is_connected)
            .map(|client| (client.process, client.wire.connection))
            .collect();
        for (channel, message) in published {
            let hears = |(process, _): &&Link| match Channel::of(&channel) {
                Some(Channel::To) => channel.ends_with(format!("{process:016x}").as_bytes()),
                // No task here watches a tracker.
                Some(Channel::Views) => !channel.windows(11).any(|part| part == b":on:tracker"),
                Some(Channel::Changes) | None => false,
            };
            for &link in links.iter().filter(hears) {
                if self.is_cut_off(link.0) || self.mix.strikes(&mut self.rng, Kind::LostPush) {
                    continue;
                }
                for _ in 0..1 + u8::from(self.mix.strikes(&mut self.rng, Kind::RepeatedPush)) {
                    let (delay, era) = (self.latency(link.0) + self.delay_if(Kind::DelayedPush), self.server.era);
                    self.plan(delay, Happening::Push { link, era, channel: channel.clone(), message: message.clone() });
                }
            }
        }
    }

    pub fn take_push(&mut self, process: u32, era: u64, channel: &[u8], message: &[u8]) {
        self.with_client(process, era, |Client { session, .. }, context| {
            let now = instant(context.now);
            if let Some(Channel::To) = Channel::of(channel) {
                wire::notices(message).for_each(|(serial, notice)| session.handle(Event::Noticed(serial, notice), now));
            } else {
                let (path, view) = wire::pushed_view(message).expect("a whole view");
                session.handle(Event::Viewed(Resource::at(path).target(), &view), now);
            }
        });
    }

    pub fn take_reply(&mut self, link: Link, era: u64, bytes: &[u8]) {
        let client = self.clients.get_mut(&link.0).unwrap();
        let Some(mut answers) = client.lane.receive(bytes, None) else { return self.hang_up(link) };
        // As the driver does, it subscribes again if the server has changed behind an open connection.
        let must_reconnect = std::mem::replace(&mut client.wire.was_answered, true) && answers.has_gap;
        self.with_client(link.0, era, |client, context| {
            context.history.add(client.process, Fact::Pinged(Span(client.wire.sent.pop_front().unwrap(), context.now)));
            client.plant_flaw(&mut answers, context);
            answers.deliver(&mut client.session, &PARTITION, instant(context.now));
        });
        if must_reconnect {
            self.hang_up(link);
        }
    }

    pub fn hang_up(&mut self, (process, connection): Link) {
        self.with_client(process, 0, |Client { lane, wire, session, .. }, context| {
            let (slow_until, cut_until, now) = (wire.slow_until, wire.cut_until, instant(context.now));
            *wire = Wire { connection: connection + 1, slow_until, cut_until, ..Wire::default() };
            for request in lane.disconnected(Retry::UntilTimeout, now) {
                session.handle(Event::Answered(request, Err(Error::unavailable("down"))), now);
            }
        });
        let pause = if self.is_cut_off(process) { 100 * MS } else { self.latency(process) };
        self.plan(pause, Happening::Connect((process, connection + 1)));
    }

    pub fn connect(&mut self, link: Link) {
        if self.is_cut_off(link.0) {
            return self.hang_up(link);
        }
        let client = self.clients.get_mut(&link.0).unwrap();
        (client.wire.is_connected, client.wire.last_arrival) = (true, 0);
        let call = client.lane.connected(instant(self.now)).clone();
        self.send_call(link.0, &call);
    }
}
