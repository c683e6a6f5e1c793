//! The task that carries one partition's requests to Redis, in order and in batches.
//!
//! On an idle lane a request goes at once. What arrives while Redis is busy forms the next batch.
//! After a fault, unanswered batches are sent again in their order.

use std::{
    collections::{HashMap, VecDeque},
    pin::pin,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, AtomicUsize, Ordering},
    },
    time::{Duration, Instant},
};

use redis::{Cmd, Value, cmd};
use tokio::time::MissedTickBehavior;

use super::{
    crowd::Crowd,
    exchange::{Answer, exchange},
    fault::{Fault, Remedy},
    in_order::InOrder,
    inbox,
    keys::Partition,
    node::Node,
    retry::{ATTEMPT, Backoff},
    script,
    shortcut::Shortcut,
    together,
    topology::{Topology, Track},
    wire::{Batch, Header, Reply},
};
use crate::{
    Name,
    backend::{Op, Outcome, ReplyTo, Request},
    session::{PATIENCE, Resource, Session},
};

/// With two batches under way, Redis works on one while the client handles the other's answers.
const MOST_IN_FLIGHT: usize = 2;

/// Fewer requests than this are not worth a second call.
const SMALLEST_SPLIT: usize = 8;

/// Fewer tasks than this are woken one by one.
const SMALLEST_WAVE: usize = 4;

/// An idle lane asks this often, to notice a dead connection, a demoted primary or lost data.
const HEARTBEAT: Duration = Duration::from_millis(500);

/// How many trackers a lane stays subscribed to after their last watcher has gone.
const MOST_UNWATCHED: usize = 1024;

/// What the lanes of one client share.
pub(super) struct Shared {
    pub topology: Arc<Topology>,
    pub session: Weak<Session>,
    pub client: u64,
    pub instance: Name,
    /// How many lanes cannot reach Redis.
    pub down: AtomicUsize,
    /// Whether anyone follows `Client::updates`.
    pub following: AtomicBool,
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
    header: Header,
    /// The connection that the subscriptions are on.
    attached: Weak<Node>,
    last_address: Option<super::config::Address>,
    watched: HashMap<Arc<str>, Weak<Resource>>,
    following: bool,
    down: bool,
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
            shared,
            track,
            shortcut,
            inbox,
            closed: false,
            backlog: VecDeque::new(),
            in_flight: VecDeque::new(),
            crowd: Crowd::default(),
            gathering: false,
            header: Header::default(),
            attached: Weak::new(),
            last_address: None,
            watched: HashMap::new(),
            following: false,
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
            self.watched.clear();
            self.following = false;
            let channels = ["all".to_owned(), format!("to:{:016x}", self.shared.client)];
            self.subscribe(&node, channels.into()).await?;
        }
        let returning = fresh && self.last_address.is_some();
        let nameless = node.run_id.is_empty();
        self.header.server.clone_from(&node.run_id);
        self.header.server_age = node.sole_since.map(|since| since.elapsed()).unwrap_or_default();
        self.header.suspect |= nameless && self.last_address.as_ref().is_some_and(|last| *last != node.address);
        let batch = Batch::default();
        let reply = match node.send(&self.command(&batch, false)).await {
            Err(fault) if fault.remedy == Remedy::Reload => {
                // Scripts are neither replicated nor saved, so a server that lacks ours may be a new one.
                self.header.suspect |= nameless && returning;
                node.send(&self.command(&batch, true)).await
            }
            reply => reply,
        };
        let reply = read(&node, &batch, &reply?)?;
        self.header.suspect = false;
        (self.attached, self.last_address) = (Arc::downgrade(&node), Some(node.address.clone()));
        self.subscribe_for(&node, &batch).await?;
        self.note_history(&reply, returning);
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
                    self.shed_subscriptions(node);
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

    fn exchange<'a>(&self, node: &'a Node, batch: &Batch) -> impl Future<Output = Answer> + use<'a> {
        exchange(node, self.command(batch, false), batch.replicas_wanted(), batch.wakes_others())
    }

    fn command(&self, batch: &Batch, with_script: bool) -> Cmd {
        let mut command = Cmd::with_capacity(8 + 2 * batch.requests.len(), 256 + 192 * batch.requests.len());
        if with_script {
            command.arg("EVAL").arg(&*script::SOURCE);
        } else {
            command.arg("EVALSHA").arg(&*script::HASH);
        }
        batch.write(&mut command, &self.partition, &self.header, &self.shared.instance);
        command
    }

    /// Hands the oldest batch's answers to those who asked.
    fn deliver(&mut self, node: &Node, answer: Answer) -> Result<(), Fault> {
        let (reply, confirmed) = answer?;
        let Some(batch) = self.in_flight.front() else {
            return Err(node.garbled());
        };
        let reply = read(node, batch, &reply)?;
        let requests = self.in_flight.pop_front().unwrap_or_default().requests;
        self.shortcut.lone.store(requests.len() <= 1 && self.in_flight.is_empty(), Ordering::Relaxed);
        self.note_history(&reply, false);
        let Some(session) = self.shared.session.upgrade() else {
            return Ok(());
        };
        let now = Instant::now();
        let mut wakeups = Vec::with_capacity(requests.len());
        let mut answered = requests.into_iter().zip(reply.outcomes);
        for (count, view) in &reply.views {
            for (position, (request, outcome)) in answered.by_ref().take(*count).enumerate() {
                if position == 0 {
                    session.observe(&request.resource, view, now);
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
                wakeups.extend(request.finish(&session, now, outcome.map(|outcome| (outcome, view))));
            }
        }
        if wakeups.len() >= SMALLEST_WAVE {
            self.gathering = self.in_flight.is_empty();
            together::wake(wakeups);
        }
        Ok(())
    }

    /// Remembers how far the partition's history has come, and has everything rechecked if it has a gap.
    fn note_history(&mut self, reply: &Reply, pushes_missed: bool) {
        let new_epoch = self.header.epoch != 0 && self.header.epoch != reply.epoch;
        (self.header.epoch, self.header.clock) = (reply.epoch, self.header.clock.max(reply.clock));
        if new_epoch && self.track == Track::Main {
            tracing::warn!(
                "Redis was replaced or lost data: holders reclaim their permits, and new grants wait for one lease"
            );
        }
        if (new_epoch || pushes_missed)
            && self.track == Track::Main
            && let Some(session) = self.shared.session.upgrade()
        {
            let partitions = self.shared.topology.partitions();
            session.resync(|resource| usize::from(resource.hash) % partitions == self.partition.index);
        }
    }

    /// Subscribes to whatever the batch's senders will listen for, before they read.
    async fn subscribe_for(&mut self, node: &Node, batch: &Batch) -> Result<(), Fault> {
        let mut channels = Vec::new();
        if self.track == Track::Main && !self.following && self.shared.following.load(Ordering::Acquire) {
            self.following = true;
            channels.push("changes".to_owned());
        }
        for Request { resource, .. } in
            batch.requests.iter().filter(|request| matches!(request.op, Op::Read { watch: true }))
        {
            if self.watched.insert(resource.path.clone(), Arc::downgrade(resource)).is_none() {
                channels.push(format!("on:{}", resource.path));
            }
        }
        if channels.is_empty() { Ok(()) } else { Box::pin(self.subscribe(node, channels)).await }
    }

    /// One command for each channel, since Redis answers once for each.
    async fn subscribe(&self, node: &Node, channels: Vec<String>) -> Result<(), Fault> {
        let subscribe = async |name: &String| node.send(cmd("SSUBSCRIBE").arg(self.partition.channel(name))).await;
        futures::future::try_join_all(channels.iter().map(subscribe)).await.map(drop)
    }

    /// The client library waits for ever for the answer to an `SUNSUBSCRIBE`, so subscriptions that nobody
    /// needs are shed by starting a new connection.
    fn shed_subscriptions(&self, node: &Node) {
        let unwatched = |resource: &&Weak<Resource>| resource.upgrade().is_none_or(|resource| !resource.is_watched());
        if self.watched.values().filter(unwatched).count() > MOST_UNWATCHED {
            node.kill();
        }
    }

    /// Puts unanswered requests back in line, and fails those that have waited long enough.
    fn give_up_on_overdue(&mut self, fault: &Fault) {
        let mut requests: Vec<_> = self.in_flight.drain(..).flat_map(|batch| batch.requests).collect();
        self.collect();
        requests.extend(self.backlog.drain(..));
        let (session, now) = (self.shared.session.upgrade(), Instant::now());
        for mut request in requests {
            let overdue = fault.remedy != Remedy::Reload && now.duration_since(request.sent) >= request.patience;
            match &session {
                Some(session) if overdue || fault.remedy == Remedy::None => {
                    request.finish(session, now, Err(fault.error.clone()));
                }
                _ => {
                    // A release is retried for longer than anyone should wait for it.
                    if now.duration_since(request.sent) >= PATIENCE
                        && let ReplyTo::Caller(_) = request.reply_to
                        && let ReplyTo::Caller(caller) = std::mem::replace(&mut request.reply_to, ReplyTo::Nobody)
                    {
                        drop(caller.send(Err(fault.error.clone())));
                    }
                    self.backlog.push_back(request);
                }
            }
        }
    }
}

fn read(node: &Node, batch: &Batch, reply: &Value) -> Result<Reply, Fault> {
    let Value::BulkString(bytes) = reply else {
        return Err(node.garbled());
    };
    batch.read(bytes).ok_or_else(|| node.garbled())
}
