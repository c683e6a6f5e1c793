//! The pods of one lock.
//!
//! Three rules keep the limit, also beside a second leader or with a stale watch:
//!
//! - A gate is lifted only after Redis has made a permit the pod's own.
//! - That permit is released only when the API server has said that the pod has ended or is gone.
//! - After anything that may have cost Redis a permit, no grant is used until every started pod is counted again.
//!
//! Calls to Redis are made in turn, since nothing can be done without it. Calls to Kubernetes are tasks, so that
//! permits are reclaimed while the API server is away.

mod counting;
mod queueing;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use futures::stream::{FuturesUnordered, StreamExt};
use penstock_core::{LockSpec, Permit, ResourceId, Result};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use crate::events::Events;
use crate::gate::api::Pods;
use crate::gate::member::{Member, Reason, Step};
use crate::gate::permits::{Held, Permits};
use crate::gate::pod::{Pod, Stage, Uid};
use crate::metrics::Metrics;

/// Well within a hold-back.
const REDIS_RETRY: Duration = Duration::from_millis(500);
const PATCH_RETRY: Duration = Duration::from_secs(2);

/// What all lines use.
pub struct Shared {
    pub pods: Pods,
    pub events: Arc<Events>,
    pub metrics: Arc<Metrics>,
}

pub enum News {
    Seen(Pod),
    /// It left the watch, which does not prove that it is gone.
    Vanished(Uid),
    /// Whether this replica leads, and has reported every pod that a fresh listing found.
    Leading(bool),
    /// Redis may have lost data.
    Invalidate,
}

/// The end of a call to Kubernetes.
enum Done {
    Lifted(Uid, anyhow::Result<Stage>),
    /// Whether the owner of a permit, who is not in the line, has ended.
    Asked(Held, anyhow::Result<bool>),
}

/// A pod's wait in the queue, which gives nothing if it is called off.
type Wait = BoxFuture<'static, Option<(Uid, Result<Permit>)>>;

pub struct Line {
    shared: Arc<Shared>,
    id: ResourceId,
    permits: Permits,
    members: HashMap<Uid, Member>,
    /// Those who may need queueing, in order of arrival.
    arrivals: BTreeSet<(u64, Uid)>,
    arrived: u64,
    waits: FuturesUnordered<Wait>,
    calls: JoinSet<Option<Done>>,
    leading: bool,
    /// Whether Redis is known to count every started pod.
    counted: bool,
    /// Whether the last recount found permits of pods that are not in the line.
    has_strangers: bool,
    declaration: Option<LockSpec>,
    recount_at: Option<Instant>,
    check_at: Instant,
}

impl Line {
    pub fn new(shared: Arc<Shared>, id: ResourceId, permits: Permits) -> Self {
        Self {
            shared,
            id,
            permits,
            members: HashMap::new(),
            arrivals: BTreeSet::new(),
            arrived: 0,
            waits: FuturesUnordered::new(),
            calls: JoinSet::new(),
            leading: false,
            counted: false,
            has_strangers: false,
            declaration: None,
            recount_at: None,
            check_at: Instant::now(),
        }
    }

    /// Ends when the lock has no pod and no pod's permit left.
    pub async fn run(mut self, mut inbox: mpsc::UnboundedReceiver<News>) {
        loop {
            // All news comes first: it holds the rest of a listing, or a reason not to trust a grant.
            let outcome = match inbox.try_recv() {
                Ok(news) => self.on_news(news).await,
                Err(_) if self.is_finished() => return,
                Err(_) => self.work(&mut inbox).await,
            };
            if let Err(error) = outcome {
                self.on_redis_error(&error);
            }
        }
    }

    fn is_finished(&self) -> bool {
        self.members.is_empty() && (!self.leading || (self.counted && !self.has_strangers))
    }

    async fn work(&mut self, inbox: &mut mpsc::UnboundedReceiver<News>) -> Result<()> {
        let admitting = self.leading && self.counted;
        let may_queue = admitting && !self.arrivals.is_empty();
        tokio::select! {
            biased;
            Some(news) = inbox.recv() => self.on_news(news).await,
            () = sleep_until(self.recount_at.unwrap_or(self.check_at)), if self.recount_at.is_some() => {
                self.recount().await
            }
            // An abandoned wait leaves the queue when it is polled.
            Some(wait) = self.waits.next(), if admitting => match wait {
                Some((uid, outcome)) => self.on_answer(&uid, outcome).await,
                None => Ok(()),
            },
            Some(done) = self.calls.join_next() => match done {
                Ok(Some(done)) => self.on_done(done).await,
                Ok(None) | Err(_) => Ok(()),
            },
            () = sleep_until(self.check_at), if admitting => self.check().await,
            () = std::future::ready(()), if may_queue => self.queue_next().await,
            else => std::future::pending().await,
        }
    }

    async fn on_news(&mut self, news: News) -> Result<()> {
        match news {
            News::Seen(pod) => {
                let (uid, stage) = (pod.uid.clone(), pod.stage);
                if let Some(member) = self.members.get_mut(&uid) {
                    member.pod.version = pod.version;
                } else {
                    self.arrived += 1;
                    self.arrivals.extend((stage == Stage::Gated).then(|| (self.arrived, uid.clone())));
                    self.members.insert(uid.clone(), Member::new(Pod { stage: Stage::Gated, ..pod }, self.arrived));
                }
                return self.advance(&uid, stage).await;
            }
            News::Vanished(uid) => {
                self.remove(&uid);
                if self.leading {
                    self.invalidate(Duration::ZERO);
                }
            }
            News::Leading(true) => {
                self.leading = true;
                self.invalidate(Duration::ZERO);
            }
            News::Leading(false) => {
                self.leading = false;
                self.leave_queue();
                self.recount_at.take_if(|_| self.counted);
            }
            // A standby reclaims too: there may be no leader, as while the API server is away.
            News::Invalidate => self.invalidate(Duration::ZERO),
        }
        Ok(())
    }

    async fn advance(&mut self, uid: &Uid, stage: Stage) -> Result<()> {
        let Some(member) = self.members.get_mut(uid) else { return Ok(()) };
        match (member.pod.stage, stage) {
            (_, Stage::Ended) => {
                if let Some(member) = self.remove(uid).filter(|member| self.leading || member.permit.is_some()) {
                    self.permits.release(&member.pod).await?;
                }
            }
            (Stage::Gated, Stage::Started(token)) => {
                (member.pod.stage, member.step) = (stage, Step::Idle);
                if member.permit.is_some() {
                    self.shared.metrics.pods_admitted.inc();
                    let note = format!("holds a permit of Lock {}, with the token {token}", self.id.name);
                    self.tell(uid, Reason::PermitGranted, note);
                } else if self.leading {
                    // Someone else let it through.
                    self.invalidate(Duration::ZERO);
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn remove(&mut self, uid: &Uid) -> Option<Member> {
        let member = self.members.remove(uid)?;
        self.arrivals.remove(&(member.arrival, uid.clone()));
        Some(member)
    }

    async fn on_done(&mut self, done: Done) -> Result<()> {
        match done {
            Done::Lifted(uid, Ok(stage)) => self.advance(&uid, stage).await?,
            Done::Lifted(uid, Err(error)) => {
                let Some(member) = self.members.get_mut(&uid).filter(|member| member.pod.stage == Stage::Gated) else {
                    return Ok(());
                };
                // It keeps its permit, since the patch may yet land. The next recount tries again.
                member.step = Step::Idle;
                tracing::warn!(lock = %self.id, pod = %member.pod.name, %error, "cannot lift the gate");
                self.tell(&uid, Reason::GateNotLifted, format!("holds a permit, but cannot be patched: {error}"));
                self.recount_within(PATCH_RETRY);
            }
            Done::Asked(held, Ok(true)) => {
                self.permits.release_held(&held).await?;
                tracing::info!(lock = %self.id, pod = %held.name, "released the permit of a pod that has ended");
            }
            Done::Asked(_, Ok(false)) => {}
            Done::Asked(held, Err(error)) => {
                tracing::warn!(lock = %self.id, pod = %held.name, %error, "cannot tell whether a holder has ended");
            }
        }
        Ok(())
    }

    fn on_redis_error(&mut self, error: &penstock_core::Error) {
        tracing::warn!(lock = %self.id, %error, "pods stay gated until Redis can be used");
        self.recount_at = None;
        self.invalidate(REDIS_RETRY);
        for member in self.members.values_mut().filter(|member| self.leading && member.pod.stage == Stage::Gated) {
            let note = format!("waits for Redis: {error}");
            member.tell(&self.shared.events, &self.id.namespace, Reason::RedisUnavailable, note);
        }
    }

    fn tell(&mut self, uid: &Uid, reason: Reason, note: String) {
        if let Some(member) = self.members.get_mut(uid) {
            member.tell(&self.shared.events, &self.id.namespace, reason, note);
        }
    }
}
