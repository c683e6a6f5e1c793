//! Follows the primary that Sentinels name.
//!
//! Each Sentinel is asked at its own pace, so a far one is heard however quickly a near one answers.

use std::{
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use futures::{StreamExt, future::join_all, stream::FuturesUnordered};
use parking_lot::Mutex;
use redis::cmd;

use super::{
    quorum::{Quorum, Vote},
    servers::Servers,
};
use crate::{
    backend::redis::{
        config::Address,
        dial::Login,
        fault::{Fault, Remedy},
        node::{Listener, Node, Nodes, fields},
    },
    printable,
};

/// How often each Sentinel is asked who the primary is. A deposed one may go on accepting writes, so nothing
/// else would tell.
const INTERVAL: Duration = Duration::from_millis(250);

/// No answer of the primary is believed when this process has not been watching for longer. It is below the
/// second that the hold-back after a failover adds to the lease.
const LONGEST_GAP: Duration = Duration::from_millis(750);

/// How long a new client waits for the other Sentinels once one has answered. They have yet to be connected to.
const FIRST_ROUND: Duration = Duration::from_millis(1500);

/// How long the Sentinels get to answer after a gap, and how often they are asked if that makes another gap.
const CATCH_UP: Duration = Duration::from_millis(500);
const MAX_CATCH_UPS: usize = 3;

pub(super) struct Sentinels {
    servers: Arc<Servers>,
    connections: Nodes,
    quorum: Mutex<Quorum>,
    /// Up to when a failover would have been noticed.
    watched_until: Mutex<Instant>,
}

impl Sentinels {
    /// Hears every Sentinel that answers in time, and goes on asking them for as long as the result is kept.
    pub async fn start(servers: Arc<Servers>) -> Result<Arc<Self>, Fault> {
        let count = servers.config.addresses.len();
        let (quorum, watched_until) = (Quorum::new(count).into(), Instant::now().into());
        let sentinels = Arc::new(Self { servers, connections: Nodes::default(), quorum, watched_until });
        sentinels.hear_first_round().await?;
        for index in 0..count {
            tokio::spawn(keep_asking(Arc::downgrade(&sentinels), index));
        }
        tokio::spawn(keep_watching(Arc::downgrade(&sentinels)));
        Ok(sentinels)
    }

    async fn hear_first_round(&self) -> Result<(), Fault> {
        let mut answers: FuturesUnordered<_> = self.indices().map(|index| self.hear(index)).collect();
        let mut faults = Vec::new();
        while let Some(answer) = answers.next().await {
            match answer {
                Ok(()) => {
                    drop(tokio::time::timeout(FIRST_ROUND, answers.count()).await);
                    return Ok(());
                }
                Err(fault) => faults.push(fault),
            }
        }
        // A Sentinel that refuses has more to say than one that is down.
        Err(faults.into_iter().max_by_key(|fault| fault.remedy == Remedy::None).unwrap_or_else(|| self.unheard()))
    }

    pub fn primary(&self) -> Result<Address, Fault> {
        self.quorum.lock().primary().cloned().ok_or_else(|| self.unheard())
    }

    /// Notes that `primary` cannot be connected to, or is a replica.
    pub fn distrust(&self, primary: &Address) {
        self.quorum.lock().distrust(primary);
    }

    /// Whether this process was stopped or starved for so long that its primary may be a deposed one.
    pub fn may_have_missed_failover(&self) -> bool {
        self.watched_until.lock().elapsed() > LONGEST_GAP
    }

    /// Closes a gap in the watch by asking every Sentinel now. Silent ones are no reason to doubt the primary.
    pub async fn catch_up(&self) {
        for _ in 0..MAX_CATCH_UPS {
            let started = Instant::now();
            drop(tokio::time::timeout(CATCH_UP, join_all(self.indices().map(|index| self.hear(index)))).await);
            if self.extend_watch(started) {
                return;
            }
        }
    }

    /// Counts the time since `from` as watched, unless that is a gap.
    fn extend_watch(&self, from: Instant) -> bool {
        let now = Instant::now();
        let unbroken = now.duration_since(from) <= LONGEST_GAP;
        if unbroken {
            *self.watched_until.lock() = now;
        }
        unbroken
    }

    /// Asks one Sentinel, and ends the connections to any server but the primary.
    async fn hear(&self, index: usize) -> Result<(), Fault> {
        let vote = self.ask(&self.servers.config.addresses[index]).await;
        let mut quorum = self.quorum.lock();
        quorum.record(index, vote.as_ref().ok().cloned());
        self.servers.retain(|address| Some(address) == quorum.primary());
        vote.map(drop)
    }

    async fn ask(&self, address: &Address) -> Result<Vote, Fault> {
        let sentinel = self.connections.get(address, self.log_in(address)).await?;
        let service = self.servers.config.service.as_deref().unwrap_or("");
        let question = |name| cmd("SENTINEL").arg(name).arg(service).clone();
        let (state, primary) = (question("MASTER"), question("GET-MASTER-ADDR-BY-NAME"));
        // The epoch is asked for first, so that a new one is never paired with the old address.
        let (state, primary) = futures::join!(sentinel.send(&state), sentinel.query::<Option<(String, u16)>>(&primary));
        let epoch = state.map(fields).ok().and_then(|state| state.get("config-epoch")?.parse().ok());
        let unknown = || {
            let service = printable(service);
            Fault::rejected(format!(
                "the Sentinel at {address} knows no service \"{service}\": `SENTINEL MASTERS` lists them"
            ))
        };
        let (host, port) = primary?.ok_or_else(unknown)?;
        Ok(Vote { epoch: epoch.unwrap_or(0), primary: Address { host, port } })
    }

    /// Sentinels that want a login, and have none of their own, are given the primary's.
    async fn log_in(&self, address: &Address) -> Result<Node, Fault> {
        let config = &self.servers.config;
        let open = |login| Node::open(config, address, login, Listener::default());
        let has_own_login = config.sentinel_username.is_some() || config.sentinel_password.is_some();
        match open(Login::Sentinel).await {
            Err(fault) if fault.remedy == Remedy::None && !has_own_login && config.password.is_some() => {
                open(Login::SentinelAsServer).await
            }
            opened => opened,
        }
    }

    fn indices(&self) -> std::ops::Range<usize> {
        0..self.servers.config.addresses.len()
    }

    fn unheard(&self) -> Fault {
        Fault::unreachable(&self.servers.config, "no Sentinel answered")
    }
}

async fn after_interval(sentinels: &Weak<Sentinels>) -> Option<Arc<Sentinels>> {
    tokio::time::sleep(INTERVAL).await;
    sentinels.upgrade()
}

async fn keep_asking(sentinels: Weak<Sentinels>, index: usize) {
    while let Some(sentinels) = after_interval(&sentinels).await {
        if let Err(fault) = sentinels.hear(index).await {
            tracing::debug!(error = %fault.error, "a Sentinel did not answer");
        }
    }
}

/// While this task runs on time, so do those that ask.
async fn keep_watching(sentinels: Weak<Sentinels>) {
    while let Some(sentinels) = after_interval(&sentinels).await {
        let watched_until = *sentinels.watched_until.lock();
        if !sentinels.extend_watch(watched_until) {
            sentinels.catch_up().await;
        }
    }
}
