//! The task that carries one partition's requests to Redis, in order and in batches.
//!
//! On an idle lane a request goes at once. What arrives while Redis is busy forms the next batch.
//! After a fault, unanswered batches are sent again in their order.

use std::{
    collections::VecDeque,
    pin::pin,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, AtomicUsize, Ordering},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use redis::Value;
use tokio::time::MissedTickBehavior;

use super::{
    batch::{Batch, take_abandoned},
    crowd::Crowd,
    exchange::{Answer, exchange},
    fault::{Fault, Remedy},
    greeting::{Greeting, Via},
    history::{Continuity, History, ReplyHeader},
    in_order::InOrder,
    inbox,
    keys::Partition,
    node::Node,
    pushes,
    retry::{ATTEMPT, Backoff},
    shortcut::Shortcut,
    subscriptions::Subscriptions,
    together,
    topology::{Topology, Track},
};
use crate::{
    Error,
    backend::{Listener, ReplyTo, Request},
    protocol::{Op, Outcome, PATIENCE, Target},
};

/// With two batches under way, Redis works on one while the client handles the other's answers.
const MOST_IN_FLIGHT: usize = 2;

/// Fewer requests than this are not worth a second call.
const SMALLEST_SPLIT: usize = 8;

/// An idle lane asks this often, to notice a dead connection, a demoted primary or lost data.
const HEARTBEAT: Duration = Duration::from_millis(500);

/// What the lanes of one client share.
pub(super) struct Shared {
    pub topology: Arc<Topology>,
    client: u64,
    /// How many lanes cannot reach Redis.
    pub down: AtomicUsize,
    /// Whether anyone follows `Client::updates`.
    pub following: AtomicBool,
    /// Why a lane last failed to reach Redis.
    pub last_error: Mutex<Option<Error>>,
}

impl Shared {
    pub fn new(topology: Arc<Topology>, client: u64) -> Self {
        let (down, following, last_error) = Default::default();
        Self { topology, client, down, following, last_error }
    }

    fn listener(&self) -> Option<Arc<dyn Listener>> {
        pushes::listener(&self.topology.inbox)
    }
}

/// A lane that ends while its client lives was dropped by a runtime that stopped.
struct Farewell(Arc<Shared>);

impl Drop for Farewell {
    fn drop(&mut self) {
        if let Some(listener) = self.0.listener() {
            listener.stopped();
        }
    }
}

pub(super) struct Lane {
    shared: Arc<Shared>,
    partition: Partition,
    track: Track,
    shortcut: Arc<Shortcut>,
    inbox: inbox::Receiver<Request>,
    /// Whether the client is gone. What it left is still sent, if Redis is there.
    closed: bool,
    backlog: VecDeque<Request>,
    in_flight: VecDeque<Batch>,
    crowd: Crowd,
    /// Whether the lane is idle, and the tasks that it has just woken have yet to run.
    gathering: bool,
    history: History,
    via: Via,
    /// The connection that the subscriptions are on.
    attached: Weak<Node>,
    was_attached: bool,
    subscriptions: Subscriptions,
    down: bool,
    /// Comes after the inbox, so that nothing is sent once it is dropped.
    _farewell: Farewell,
}

impl Lane {
    pub fn new(
        shared: Arc<Shared>,
        index: usize,
        track: Track,
        shortcut: Arc<Shortcut>,
        inbox: inbox::Receiver<Request>,
    ) -> Self {
        Self {
            partition: shared.topology.partition(index),
            _farewell: Farewell(shared.clone()),
            shared,
            track,
            shortcut,
            inbox,
            closed: false,
            backlog: VecDeque::new(),
            in_flight: VecDeque::new(),
            crowd: Crowd::default(),
            gathering: false,
            history: History::default(),
            via: Via::Function,
            attached: Weak::new(),
            was_attached: false,
            subscriptions: Subscriptions::default(),
            down: false,
        }
    }

    pub async fn run(mut self) {
        let mut backoff = Backoff::default();
        loop {
            let attempt = tokio::time::timeout(ATTEMPT, self.attach()).await;
            let attached =
                attempt.unwrap_or_else(|_| Err(Fault::unreachable(&self.shared.topology.config, "timed out")));
            self.mark_down(attached.as_ref().err());
            let fault = match attached {
                Err(fault) => fault,
                Ok(node) => match self.serve(&node, &mut backoff).await {
                    Ok(()) => return,
                    Err(fault) => fault,
                },
            };
            if fault.remedy != Remedy::Reload {
                self.attached = Weak::new();
            }
            self.give_up_on_overdue(&fault);
            if self.closed && fault.remedy != Remedy::Reload {
                return;
            }
            backoff.pause().await;
        }
    }

    fn mark_down(&mut self, fault: Option<&Fault>) {
        if let Some(fault) = fault {
            *self.shared.last_error.lock() = Some(fault.error.clone());
        }
        match (std::mem::replace(&mut self.down, fault.is_some()), fault) {
            (false, Some(fault)) => {
                self.shared.down.fetch_add(1, Ordering::Relaxed);
                tracing::info!(error = %fault.error, "lost Redis; reconnecting");
            }
            (true, None) => {
                self.shared.down.fetch_sub(1, Ordering::Relaxed);
                tracing::info!("Redis is back");
            }
            _ => {}
        }
    }

    /// Finds the primary, subscribes, and compares histories with it.
    async fn attach(&mut self) -> Result<Arc<Node>, Fault> {
        let node = self.shared.topology.primary_of(&self.partition, self.track).await?;
        let fresh = !std::ptr::eq(self.attached.as_ptr(), Arc::as_ptr(&node));
        if fresh && self.track == Track::Main {
            self.subscriptions = Subscriptions::start(&node, &self.partition, self.shared.client).await?;
        }
        let upgrade = self.shared.topology.config.upgrade;
        let greeting = Greeting { node: &node, partition: &self.partition, history: &mut self.history, upgrade };
        let header;
        (self.via, header) = greeting.run().await?;
        self.subscribe_for(&node, &Batch::default()).await?;
        self.attached = Arc::downgrade(&node);
        let returning = std::mem::replace(&mut self.was_attached, true) && fresh;
        self.note_history(&header, returning);
        Ok(node)
    }

    /// Sends and delivers until a fault, or until the client is gone and nothing is left.
    async fn serve(&mut self, node: &Node, backoff: &mut Backoff) -> Result<(), Fault> {
        let mut answers = InOrder::default();
        let mut died = pin!(node.died());
        let mut heartbeat = tokio::time::interval_at((Instant::now() + HEARTBEAT).into(), HEARTBEAT);
        heartbeat.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut quiet = true;
        let most_in_flight = if self.track == Track::Main { MOST_IN_FLIGHT } else { 1 };
        loop {
            self.collect();
            while self.in_flight.len() < most_in_flight && self.backlog.len() >= self.enough() {
                let batch = self.next_batch();
                let subscribed = self.subscribe_for(node, &batch).await;
                answers.push_back(self.exchange(node, &batch));
                self.in_flight.push_back(batch);
                subscribed?;
                quiet = false;
            }
            if self.closed && self.in_flight.is_empty() {
                return Ok(());
            }
            let has_room = !self.closed && self.in_flight.len() < most_in_flight;
            let missing = self.enough().saturating_sub(self.backlog.len());
            tokio::select! {
                biased;
                answer = answers.next() => {
                    if self.shared.topology.may_have_missed_failover() {
                        Box::pin(self.shared.topology.follow_primary()).await;
                        if node.is_dead() {
                            return Err(died.await);
                        }
                    }
                    self.deliver(node, answer)?;
                    backoff.reset();
                }
                fault = &mut died => return Err(fault),
                _ = heartbeat.tick() => {
                    if std::mem::replace(&mut quiet, true) && self.in_flight.is_empty() {
                        quiet = false;
                        answers.push_back(self.exchange(node, &Batch::default()));
                        self.in_flight.push_back(Batch::default());
                    }
                    if let Some(listener) = self.shared.listener() {
                        self.subscriptions.shed(node, &*listener);
                    }
                    if self.subscriptions.are_refused() {
                        Box::pin(self.poll_in_place_of_pushes(node)).await?;
                    }
                }
                () = self.inbox.holds(missing), if has_room => {}
                () = together::have_run(), if self.gathering => self.gathering = false,
            }
        }
    }

    /// How many requests make a batch now. Fewer wait for the answer that is due, or for the tasks just woken.
    fn enough(&self) -> usize {
        let more_are_coming = !self.in_flight.is_empty() || (self.gathering && !self.closed);
        if more_are_coming { self.crowd.half() } else { 1 }
    }

    fn next_batch(&mut self) -> Batch {
        let most = self.crowd.half().max(SMALLEST_SPLIT);
        self.crowd.count_batch();
        self.gathering = false;
        Batch::take(&mut self.backlog, most)
    }

    /// A burst of new requests must not cost anyone a lease, so renewals go first. They may: a claim
    /// renews only after its last request was answered.
    fn collect(&mut self) {
        self.closed = !self.inbox.drain(|request| match (&request.op, &request.reply_to) {
            (Op::Renew { .. }, ReplyTo::Claim(_)) => self.backlog.push_front(request),
            _ => self.backlog.push_back(request),
        });
        let sent: usize = self.in_flight.iter().map(|batch| batch.requests.len()).sum();
        self.crowd.see(sent + self.backlog.len());
    }

    fn exchange<'a>(&mut self, node: &'a Node, batch: &Batch) -> impl Future<Output = Answer> + use<'a> {
        let mut command = self.via.command(batch.requests.len());
        batch.write(&mut command, &self.partition, &self.history.header(Instant::now()));
        exchange(node, command, batch.replicas_wanted(), batch.wakes_others())
    }

    /// Hands the oldest batch's answers to those who asked.
    fn deliver(&mut self, node: &Node, answer: Answer) -> Result<(), Fault> {
        let (reply, confirmed) = answer?;
        let (Some(batch), Value::BulkString(reply)) = (self.in_flight.front(), reply) else {
            return Err(node.garbled());
        };
        let reply = batch.read(&reply).ok_or_else(|| node.garbled())?;
        let requests = self.in_flight.pop_front().unwrap_or_default().requests;
        self.shortcut.lone.store(requests.len() <= 1 && self.in_flight.is_empty(), Ordering::Relaxed);
        let gap = self.note_history(&reply.header, false);
        let (listener, now) = (self.shared.listener(), Instant::now());
        let mut wakeups = Vec::with_capacity(requests.len());
        let mut answered = requests.into_iter().zip(reply.outcomes);
        for (count, view) in &reply.views {
            for (position, (request, outcome)) in answered.by_ref().take(*count).enumerate() {
                if let (0, Some(listener)) = (position, &listener) {
                    listener.viewed(&request.target.path, view, now);
                }
                let outcome = match (&request.op, outcome, &confirmed) {
                    (_, Outcome::Granted { .. }, Some(Err(fault))) => Err(fault.error.clone()),
                    (&Op::Renew { replicas: wanted, .. }, Outcome::Granted { .. }, &Some(Ok(confirmed)))
                        if confirmed < u64::from(wanted) =>
                    {
                        Ok(Outcome::Unreplicated { wanted, confirmed })
                    }
                    (_, outcome, _) => Ok(outcome),
                };
                wakeups.extend(request.finish(listener.as_deref(), now, outcome.map(|outcome| (outcome, view))));
            }
        }
        if together::wake(wakeups) {
            self.gathering = self.in_flight.is_empty();
        }
        if gap && self.track == Track::Main {
            // Behind a proxy the connection may have outlived its server, and the subscriptions have not.
            self.attached = Weak::new();
            return Err(Fault::replaced(&node.address));
        }
        Ok(())
    }

    /// Remembers how far the partition's history has come. If it has a gap, says so and has everything rechecked.
    fn note_history(&mut self, header: &ReplyHeader, pushes_missed: bool) -> bool {
        let continuity = self.history.note(header);
        let gap = continuity == Continuity::Gap;
        if self.track == Track::Confirm {
            return gap;
        }
        if gap {
            tracing::warn!(
                "Redis restarted, failed over or lost data: holders reclaim their permits, and new grants are held back"
            );
        }
        if (continuity != Continuity::Unbroken || pushes_missed)
            && let Some(listener) = self.shared.listener()
        {
            listener.missed(&|target| self.carries(target));
        }
        gap
    }

    fn carries(&self, target: &Target) -> bool {
        usize::from(target.hash) % self.shared.topology.partitions() == self.partition.index
    }

    /// Tries the refused subscriptions again, and has those who would have been told something ask for it.
    async fn poll_in_place_of_pushes(&mut self, node: &Node) -> Result<(), Fault> {
        self.subscriptions.retry(node, &self.partition).await?;
        match self.shared.listener() {
            Some(listener) if self.subscriptions.are_refused() => listener.poll(&|target| self.carries(target)),
            Some(listener) => listener.missed(&|target| self.carries(target)),
            None => {}
        }
        Ok(())
    }

    async fn subscribe_for(&mut self, node: &Node, batch: &Batch) -> Result<(), Fault> {
        let following = self.track == Track::Main && self.shared.following.load(Ordering::Acquire);
        self.subscriptions.prepare(node, &self.partition, &batch.requests, following).await
    }

    /// Puts unanswered requests back in line, and fails those that have waited long enough.
    fn give_up_on_overdue(&mut self, fault: &Fault) {
        let mut requests: Vec<_> = self.in_flight.drain(..).flat_map(|batch| batch.requests).collect();
        self.collect();
        requests.extend(self.backlog.drain(..));
        let (listener, now) = (self.shared.listener(), Instant::now());
        let fail = |request: Request| request.finish(listener.as_deref(), now, Err(fault.error.clone()));
        take_abandoned(&mut requests).into_iter().for_each(|request| drop(fail(request)));
        for mut request in requests {
            let waited = now.duration_since(request.sent);
            if fault.remedy == Remedy::None || (fault.remedy != Remedy::Reload && waited >= request.patience) {
                fail(request);
                continue;
            }
            // A release is retried for longer than anyone should wait for it.
            if waited >= PATIENCE
                && let ReplyTo::Caller(_) = request.reply_to
                && let ReplyTo::Caller(caller) = std::mem::replace(&mut request.reply_to, ReplyTo::Nobody)
            {
                drop(caller.send(Err(fault.error.clone())));
            }
            self.backlog.push_back(request);
        }
    }
}
