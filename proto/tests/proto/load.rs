//! What the session and the lane do with many claims and many clients, counted in requests.

use std::{
    iter,
    sync::Arc,
    time::{Duration, Instant},
};

use penstock_proto::{
    Ask, Delay, Kind, Lease, Mode, Name, Op, Outcome, Pacing, ReplyTo, Request, Target, Terms, View,
    claim::Plan,
    lane::{Lane, Track},
    session::{Event, Session},
};

const MS: Duration = Duration::from_millis(1);
const HOUR: Duration = Duration::from_secs(3600);
const LEASE: Duration = Duration::from_secs(15);
const QUEUED: Outcome = Outcome::Queued { stamp: 1, lease: LEASE, place: 0 };

struct Client {
    session: Session,
    lock: Arc<Target>,
    start: Instant,
}

impl Client {
    fn new(id: u64, start: Instant) -> Self {
        let (mut session, lock) = (Session::new(id), Target::new(1, Kind::Lock, "lock:a/b".into()));
        session.add(lock.clone());
        Self { session, lock, start }
    }

    /// Makes a claim at the start, which gets this answer after `round_trip`.
    fn claim(&mut self, timeout: Duration, outcome: Outcome, view: &View, round_trip: Duration) {
        let (ask, terms) = (Ask::new(Mode::Permit, true), Terms::new(Name::new("a").unwrap(), Lease::default()));
        let plan = Plan::new(&ask, self.start, timeout, HOUR);
        self.session.claim(&self.lock, &terms.into(), ask, plan, self.start);
        let (request, now) = (self.session.poll_transmit().unwrap(), self.start + round_trip);
        self.session.handle(Event::Answered(request, Ok((outcome, view))), now);
        self.session.handle(Event::Viewed(&self.lock, view), now);
    }

    fn requests_at(&mut self, after: Duration) -> Vec<Request> {
        self.session.handle(Event::Timeout, self.start + after);
        iter::from_fn(|| self.session.poll_transmit()).collect()
    }

    /// Fires every timer that is due, and says in how many steps.
    fn catch_up(&mut self, after: Duration, mut send: impl FnMut(Request)) -> usize {
        let mut steps = 0;
        while self.session.poll_timeout().is_some_and(|at| at <= self.start + after) {
            self.requests_at(after).into_iter().for_each(&mut send);
            steps += 1;
        }
        steps
    }
}

fn client_with_many_waiters() -> Client {
    let mut client = Client::new(1, Instant::now());
    (0..100_000).for_each(|_| client.claim(HOUR, QUEUED, &View::default(), MS));
    client
}

#[test]
fn a_deadline_among_many_waiters_touches_that_claim_alone() {
    let mut client = client_with_many_waiters();
    client.claim(1000 * MS, QUEUED, &View::default(), MS);
    client.catch_up(999 * MS, |request| panic!("{request:?}"));
    assert_eq!(client.session.poll_timeout(), Some(client.start + 1000 * MS));
    let requests = client.requests_at(1000 * MS);
    assert!(matches!(&requests[..], [Request { op: Op::Acquire { ask, .. }, .. }] if !ask.may_queue), "{requests:?}");
    assert!(client.session.poll_timeout().unwrap() >= client.start + 1500 * MS);
}

#[test]
fn the_renewals_of_many_waiters_come_in_steps_and_keep_nothing_else_waiting() {
    let (mut client, mut lane) = (client_with_many_waiters(), Lane::new(Track::Main, 0));
    let granted = Outcome::Granted { token: 1, lease: LEASE, shared: false };
    client.claim(HOUR, granted, &View::default(), MS);
    assert!(client.catch_up(LEASE / 4, |request| lane.push(request)) >= 97);
    lane.push(Request::new(&client.lock, Op::Read { watch: false }, ReplyTo::Caller(7), client.start));

    let first = &lane.connected(client.start + LEASE / 4).requests;
    assert_eq!(first.len(), 256);
    assert!(matches!((first[0].reply_to, first[1].reply_to), (ReplyTo::Claim(100_001), ReplyTo::Caller(7))));
}

#[test]
fn at_a_rates_wake_up_one_client_calls_and_few_stand_in_for_it_at_once() {
    let (start, round_trip, wake) = (Instant::now(), 25 * MS, 1000 * MS);
    let pacing = Pacing { wake: Some(wake), turn: Some(1), delay: Delay::default(), spent_rate: None };
    let view = View { waiting: 300, clock: 1_800_000_000_000_000, pacing: Some(pacing.into()), ..View::default() };
    let mut clients: Vec<_> = (1..=300).map(|id| Client::new(id, start)).collect();
    for client in &mut clients {
        client.claim(HOUR, QUEUED, &view, round_trip);
        client.requests_at(500 * MS);
    }
    let mut calls_by = |after| -> usize { clients.iter_mut().map(|client| client.requests_at(after).len()).sum() };
    // A live client's call has been answered, and its result pushed, a round trip later.
    assert_eq!(calls_by(round_trip + wake + 2 * round_trip), 1);
    assert!((1..=50).contains(&calls_by(round_trip + wake + 20 * MS + 3 * round_trip)));
}
