//! Puts one partition's requests into calls, in order, and replays those that a fault left unanswered.
//!
//! On an idle lane a request goes at once. What arrives while Redis is busy forms the next call.

use std::{
    collections::{HashSet, VecDeque},
    time::{Duration, Instant},
};

use crate::{
    Continuity, Header, History, Op, Outcome, RETRY_TIMEOUT, ReplyTo, Request, Result, Target, Urgency,
    keys::Partition,
    session::{Event, Session},
    wire::{self, Reply},
};

/// With two calls under way, Redis works on one while the client handles the other's answers.
const MAX_IN_FLIGHT: usize = 2;

/// The most operations in one call, which bounds how long Redis is busy with it.
const MAX_OPS: usize = 256;

/// Listing a page is slow, so it counts as so many operations.
const OPS_A_PAGE: usize = 8;

/// Fewer requests than this are not worth splitting between two calls.
const MIN_SPLIT: usize = 8;

/// After this many calls, an earlier and higher load is forgotten.
const LOAD_MEMORY: u32 = 32;

/// An idle lane calls this often, to notice a dead connection, a demoted primary or lost data.
pub const HEARTBEAT: Duration = Duration::from_millis(750);

/// Which connection to a server a lane uses.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Track {
    Main,
    /// For grants that replicas must confirm: `WAIT` stalls everything behind it. It gets no pushes.
    Confirm,
}

/// Which requests outlast a fault.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Retry {
    All,
    UntilTimeout,
    None,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Link {
    Down,
    /// One call at a time, until the first is answered.
    Opening,
    Open,
}

/// Requests grouped by resource, each resource's in the order they came.
#[derive(Clone)]
pub struct Call {
    pub requests: Vec<Request>,
    pub header: Header,
    /// Comes back in the reply, so that a reply to another call is never taken for this one's.
    pub nonce: u64,
}

impl Call {
    pub fn ops(&self) -> Vec<(&Target, &Op)> {
        self.requests.iter().map(|request| (&*request.target, &request.op)).collect()
    }

    pub fn replicas_wanted(&self) -> u8 {
        let wanted = |request: &Request| if let Op::Renew { replicas, .. } = request.op { replicas } else { 0 };
        self.requests.iter().map(wanted).max().unwrap_or(0)
    }
}

/// A call with its reply.
pub struct Answers {
    pub requests: Vec<Request>,
    pub reply: Reply,
    /// How many replicas have it, if that was asked.
    confirmed: Option<Result<u64>>,
    pub needs_resync: bool,
    /// Whether Redis may have lost writes since the reply before.
    pub has_gap: bool,
}

impl Answers {
    pub fn deliver(self, session: &mut Session, partition: &Partition, now: Instant) {
        if self.needs_resync {
            session.handle(Event::Resync(partition), now);
        }
        let mut answers = self.requests.into_iter().zip(self.reply.outcomes);
        for (count, view) in &self.reply.views {
            for (position, (request, outcome)) in answers.by_ref().take(*count).enumerate() {
                if position == 0 {
                    session.handle(Event::Viewed(&request.target, view), now);
                }
                let outcome = match (&request.op, outcome, &self.confirmed) {
                    (_, Outcome::Granted { .. }, Some(Err(error))) => Err(error.clone()),
                    (&Op::Renew { replicas: wanted, .. }, Outcome::Granted { .. }, &Some(Ok(confirmed)))
                        if confirmed < u64::from(wanted) =>
                    {
                        Ok(Outcome::Unreplicated { wanted, confirmed })
                    }
                    (_, outcome, _) => Ok(outcome),
                };
                session.handle(Event::Answered(request, outcome.map(|outcome| (outcome, view))), now);
            }
        }
    }
}

/// How many requests have lately been outstanding at once. Two calls overlap well only if each takes half of that.
#[derive(Default)]
struct Load {
    peak: usize,
    /// The peak of the last `calls` calls.
    recent: usize,
    calls: u32,
}

pub struct Lane {
    track: Track,
    link: Link,
    was_open: bool,
    history: History,
    backlog: VecDeque<Request>,
    background: VecDeque<Request>,
    in_flight: VecDeque<Call>,
    load: Load,
    nonce: u64,
    heartbeat: Option<Instant>,
}

impl Lane {
    /// Lanes that share a connection need nonces that are far apart.
    pub fn new(track: Track, nonce: u64) -> Self {
        let (was_open, history, backlog, background, in_flight, load, heartbeat) = Default::default();
        Self { track, link: Link::Down, was_open, history, backlog, background, in_flight, load, nonce, heartbeat }
    }

    pub fn push(&mut self, request: Request) {
        match request.urgency {
            Urgency::First => self.backlog.push_front(request),
            Urgency::InOrder => self.backlog.push_back(request),
            Urgency::Background => self.background.push_back(request),
        }
    }

    /// There is a connection, with new subscriptions. Gives its first call, which may be empty.
    pub fn connected(&mut self, now: Instant) -> &Call {
        self.history.reconnect();
        self.link = Link::Opening;
        self.send(MAX_OPS, now)
    }

    /// Whether another call may be under way.
    pub fn has_room(&self) -> bool {
        match (self.link, self.track) {
            (Link::Down | Link::Opening, _) => false,
            (Link::Open, Track::Main) => self.in_flight.len() < MAX_IN_FLIGHT,
            (Link::Open, Track::Confirm) => self.in_flight.is_empty(),
        }
    }

    pub fn is_idle(&self) -> bool {
        self.in_flight.is_empty() && self.backlog.is_empty() && self.background.is_empty()
    }

    /// When a heartbeat is due, unless something else is sent first.
    pub fn poll_timeout(&self) -> Option<Instant> {
        self.heartbeat.filter(|_| self.link == Link::Open && self.in_flight.is_empty())
    }

    /// The next call, if one should go now.
    pub fn poll_transmit(&mut self, now: Instant) -> Option<&Call> {
        let (waiting, load) = (self.backlog.len() + self.background.len(), &mut self.load);
        let sent: usize = self.in_flight.iter().map(|call| call.requests.len()).sum();
        load.recent = load.recent.max(sent + waiting).min(2 * MAX_OPS);
        load.peak = load.peak.max(load.recent);
        let half = load.peak.div_ceil(2).max(1);
        let is_due = match self.in_flight.is_empty() {
            true => waiting > 0 || self.heartbeat.is_none_or(|at| at <= now),
            // Fewer wait for the answer that is coming.
            false => waiting >= half,
        };
        (is_due && self.has_room()).then(|| self.send(half.max(MIN_SPLIT), now))
    }

    fn send(&mut self, most: usize, now: Instant) -> &Call {
        self.load.calls += 1;
        if self.load.calls == LOAD_MEMORY {
            self.load = Load { peak: self.load.recent, ..Load::default() };
        }
        (self.nonce, self.heartbeat) = (self.nonce.wrapping_add(1), Some(now + HEARTBEAT));
        let requests = self.take(most);
        self.in_flight.push_back(Call { requests, header: self.history.header(now), nonce: self.nonce });
        &self.in_flight[self.in_flight.len() - 1]
    }

    /// Up to `most` requests. Those in the background get at least half of the room.
    fn take(&mut self, most: usize) -> Vec<Request> {
        let (mut ops, reserved) = (0, self.background.len().min(most / 2));
        let fitting = self.backlog.iter().take(most - reserved).take_while(|request| {
            ops += if matches!(request.op, Op::Inspect { .. }) { OPS_A_PAGE } else { 1 };
            ops <= MAX_OPS
        });
        let mut requests: Vec<_> = self.backlog.drain(..fitting.count()).collect();
        requests.extend(self.background.drain(..self.background.len().min(most - requests.len())));
        requests.sort_by_key(|request| request.target.number);
        requests
    }

    /// Takes the reply to the oldest call. `None` if it is not that, and the connection must be given up.
    pub fn receive(&mut self, reply: &[u8], confirmed: Option<Result<u64>>) -> Option<Answers> {
        let call = self.in_flight.front()?;
        let reply = wire::read_reply(reply, call.nonce, &call.ops())?;
        let (requests, continuity) = (self.in_flight.pop_front()?.requests, self.history.note(&reply.header));
        let missed_pushes = self.link == Link::Opening && self.was_open;
        (self.link, self.was_open) = (Link::Open, true);
        let needs_resync = self.track == Track::Main && (missed_pushes || continuity != Continuity::Unbroken);
        Some(Answers { requests, reply, confirmed, needs_resync, has_gap: continuity == Continuity::Gap })
    }

    /// Puts unanswered requests back in line, and returns those that are not tried again.
    pub fn disconnected(&mut self, retry: Retry, now: Instant) -> Vec<Request> {
        self.link = Link::Down;
        let unanswered = self.in_flight.drain(..).flat_map(|call| call.requests);
        let requests: Vec<_> = unanswered.chain(self.backlog.drain(..)).chain(self.background.drain(..)).collect();
        // Sent again, an acquire with its release behind it might be granted a second time, for nobody.
        let given_back = requests.iter().filter_map(|request| match &request.op {
            Op::GiveBack { id, .. } => Some(id.clone()),
            _ => None,
        });
        let given_back: HashSet<_> = given_back.collect();
        let mut failed = Vec::new();
        for mut request in requests {
            let waited = now.saturating_duration_since(request.sent);
            let is_over = retry == Retry::None || (retry == Retry::UntilTimeout && waited >= request.timeout);
            if is_over || matches!(&request.op, Op::Acquire { id, .. } if given_back.contains(id)) {
                failed.push(request);
                continue;
            }
            // A release is retried for longer than anyone should wait for it.
            if waited >= RETRY_TIMEOUT && matches!(request.reply_to, ReplyTo::Caller(_)) {
                failed.push(request.clone());
                request.reply_to = ReplyTo::Nobody;
            }
            let is_background = matches!(request.urgency, Urgency::Background);
            if is_background { &mut self.background } else { &mut self.backlog }.push_back(request);
        }
        failed
    }
}
