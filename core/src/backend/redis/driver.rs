//! The task that carries one lane's calls to Redis, and their replies to the session.

use std::{
    pin::pin,
    sync::{
        Arc, Weak,
        atomic::{AtomicUsize, Ordering},
    },
    time::Instant,
};

use futures::{StreamExt, stream::FuturesOrdered};
use parking_lot::Mutex;
use redis::{Value, cmd};
use tokio::{
    sync::mpsc::{UnboundedReceiver, error::TryRecvError},
    task::unconstrained,
};

use super::{
    fault::{Fault, Remedy},
    handshake::{Via, handshake},
    keys::Partition,
    node::{Node, SILENCE, Subscribed},
    retry::{ATTEMPT, pause, pauses},
    subscriptions::{Subscriptions, subscribe},
    topology::Topology,
};
use crate::{
    Error, Result,
    proto::{
        Request,
        lane::{HEARTBEAT, Lane, Retry, Track},
        session::Event,
    },
    session::{SharedSession, State},
};

/// How long replicas get to confirm. It must stay below `SILENCE`.
const WAIT_MILLIS: u64 = SILENCE.as_millis() as u64 / 2;

/// What the drivers of one client share.
pub(super) struct Shared {
    pub topology: Arc<Topology>,
    pub session: Weak<SharedSession>,
    pub client: u64,
    pub health: Arc<Health>,
}

#[derive(Default)]
pub(super) struct Health {
    pub lanes_down: AtomicUsize,
    /// Why a lane last failed to reach Redis.
    pub last_error: Mutex<Option<Error>>,
}

impl Shared {
    /// Does nothing once the client is gone.
    fn tell(&self, act: impl FnOnce(&mut State, Instant)) {
        self.session.upgrade().inspect(|session| session.with(act));
    }
}

/// What Redis said to a call, and to what went with it.
struct Reply {
    value: Value,
    subscribed: Vec<(String, Subscribed)>,
    /// How many replicas have it, if that was asked.
    confirmed: Option<Result<u64>>,
}

pub(super) struct Driver {
    shared: Arc<Shared>,
    partition: Arc<Partition>,
    track: Track,
    lane: Lane,
    requests: UnboundedReceiver<Request>,
    /// Whether the client is gone. What it left is still sent, if Redis is there.
    is_closed: bool,
    is_down: bool,
    subscriptions: Subscriptions,
}

impl Driver {
    pub fn new(shared: Arc<Shared>, index: usize, track: Track, requests: UnboundedReceiver<Request>) -> Self {
        let (partition, lane) = (shared.topology.partition(index).into(), Lane::new(track, fastrand::u64(..)));
        let (is_closed, is_down, subscriptions) = Default::default();
        Self { shared, partition, track, lane, requests, is_closed, is_down, subscriptions }
    }

    pub async fn run(mut self) {
        let mut delays = pauses();
        loop {
            let opened = tokio::time::timeout(ATTEMPT, self.open()).await;
            let opened = opened.unwrap_or_else(|_| Err(Fault::unreachable(&self.shared.topology.config, "timed out")));
            self.mark_down(opened.as_ref().err());
            let fault = match opened {
                Err(fault) => fault,
                Ok((node, via)) => match self.serve(&node, via, || delays = pauses()).await {
                    Ok(()) => return,
                    Err(fault) => fault,
                },
            };
            self.collect();
            let retry = match fault.remedy {
                Remedy::Reload => Retry::All,
                _ if self.is_closed => return,
                Remedy::None => Retry::None,
                Remedy::Relocate | Remedy::Reconnect => Retry::UntilTimeout,
            };
            let failed = self.lane.disconnected(retry, Instant::now());
            self.shared.tell(|state, now| {
                for request in failed {
                    state.session.handle(Event::Answered(request, Err(fault.error.clone())), now);
                }
            });
            pause(&mut delays).await;
        }
    }

    /// Finds the primary, and makes the first call with the subscriptions ahead of it.
    async fn open(&mut self) -> Result<(Arc<Node>, Via), Fault> {
        let node = self.shared.topology.primary_of(&self.partition, self.track).await?;
        if self.track == Track::Main {
            self.subscriptions = Subscriptions::new(self.shared.client);
        }
        self.collect();
        let mut call = self.lane.connected(Instant::now()).clone();
        call.header.upgrade = self.shared.topology.config.upgrade;
        let (partition, mut via) = (self.partition.clone(), Via::Function);
        let channels = self.subscriptions.needed_for(&call.requests, self.follows_changes());
        let send =
            async { handshake(&node, &call, &partition).await.inspect(|(found, _)| via = *found).map(|both| both.1) };
        let reply = exchange(&node, &partition, channels, send, call.replicas_wanted()).await?;
        self.deliver(&node, reply).await?;
        Ok((node, via))
    }

    /// Sends and delivers until a fault, or until the client is gone and nothing is left.
    async fn serve(&mut self, node: &Node, via: Via, mut on_reply: impl FnMut()) -> Result<(), Fault> {
        let partition = self.partition.clone();
        let (mut replies, mut died) = (FuturesOrdered::new(), pin!(node.died()));
        let mut timer = pin!(tokio::time::sleep(HEARTBEAT));
        loop {
            self.collect();
            if self.is_closed && self.lane.is_idle() {
                return Ok(());
            }
            let follows_changes = self.follows_changes();
            while let Some(call) = self.lane.poll_transmit(Instant::now()) {
                let channels = self.subscriptions.needed_for(&call.requests, follows_changes);
                let command = via.command(call, &partition);
                let send = async move { node.send(&command).await };
                // Were tokio to interrupt its first poll, the next call could overtake it.
                replies.push_back(unconstrained(exchange(node, &partition, channels, send, call.replicas_wanted())));
            }
            tokio::select! {
                biased;
                Some(reply) = replies.next() => {
                    if self.deliver(node, reply?).await? && self.track == Track::Main {
                        // Behind a proxy the connection may have outlived its server, and the subscriptions have not.
                        return Err(Fault::replaced(&node.address));
                    }
                    on_reply();
                }
                fault = &mut died => return Err(fault),
                () = &mut timer => {
                    let now = Instant::now();
                    timer.as_mut().reset(self.lane.poll_timeout().filter(|at| *at > now).unwrap_or(now + HEARTBEAT).into());
                    self.tend_subscriptions(node);
                }
                request = self.requests.recv(), if !self.is_closed && self.lane.has_room() => {
                    request.into_iter().for_each(|request| self.lane.push(request));
                }
            }
        }
    }

    fn collect(&mut self) {
        self.is_closed = loop {
            match self.requests.try_recv() {
                Ok(request) => self.lane.push(request),
                Err(error) => break error == TryRecvError::Disconnected,
            }
        };
    }

    /// Hands the oldest call's answers to the session, and says whether Redis may have lost writes before it.
    async fn deliver(&mut self, node: &Node, reply: Reply) -> Result<bool, Fault> {
        if self.shared.topology.may_have_missed_failover() {
            Box::pin(self.shared.topology.follow_primary()).await;
            if node.is_dead() {
                return Err(Box::pin(node.died()).await);
            }
        }
        let Value::BulkString(bytes) = reply.value else { return Err(node.garbled()) };
        let mut answers = self.lane.receive(&bytes, reply.confirmed).ok_or_else(|| node.garbled())?;
        answers.needs_resync |= self.subscriptions.note(reply.subscribed);
        let has_gap = answers.has_gap;
        if has_gap && self.track == Track::Main {
            tracing::warn!(
                "Redis restarted, failed over or lost data: holders reclaim their permits, and new grants are held back"
            );
        }
        self.mark_down(None);
        self.shared.tell(|state, now| answers.deliver(&mut state.session, &self.partition, now));
        Ok(has_gap)
    }

    fn follows_changes(&self) -> bool {
        self.track == Track::Main && self.shared.session.upgrade().is_some_and(|session| session.wants_updates())
    }

    fn tend_subscriptions(&mut self, node: &Node) {
        self.shared.tell(|state, now| {
            if self.subscriptions.are_too_many(state) {
                node.kill();
            } else if self.subscriptions.retry() {
                state.session.handle(Event::Poll(&self.partition), now);
            }
        });
    }

    fn mark_down(&mut self, fault: Option<&Fault>) {
        let Health { lanes_down: count, last_error } = &*self.shared.health;
        if let Some(fault) = fault {
            *last_error.lock() = Some(fault.error.clone());
        }
        match (std::mem::replace(&mut self.is_down, fault.is_some()), fault) {
            (false, Some(fault)) => {
                count.fetch_add(1, Ordering::Relaxed);
                tracing::info!(error = %fault.error, "lost Redis; reconnecting");
            }
            (true, None) => {
                count.fetch_sub(1, Ordering::Relaxed);
                tracing::info!("Redis is back");
            }
            _ => {}
        }
    }
}

/// Subscribes, sends a call in the same round trip, and then waits for so many replicas to have it.
async fn exchange(
    node: &Node,
    partition: &Partition,
    channels: Vec<String>,
    send: impl Future<Output = Result<Value, Fault>>,
    replicas: u8,
) -> Result<Reply, Fault> {
    let (subscribed, value) = match channels.is_empty() {
        true => (Vec::new(), send.await?),
        false => Box::pin(subscribe(node, partition, channels, send)).await?,
    };
    if replicas == 0 {
        return Ok(Reply { value, subscribed, confirmed: None });
    }
    let confirmed = match Box::pin(node.query(cmd("WAIT").arg(replicas).arg(WAIT_MILLIS))).await {
        Err(fault) if fault.remedy == Remedy::None => Err(Fault::rejected(format!(
            "minReplicas needs WAIT, which Redis at {} denies: allow it, or set minReplicas to 0",
            node.address
        ))
        .error),
        confirmed => Ok(confirmed?),
    };
    Ok(Reply { value, subscribed, confirmed: Some(confirmed) })
}
