//! Pods under a Lock: follows the labelled pods, and passes each to the line of its lock.
//!
//! Every replica does this for as long as it runs. Only a leader queues pods and lifts gates.

mod api;
mod line;
mod member;
mod permits;
mod pod;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use futures::future::LocalBoxFuture;
use futures::stream::{self, FuturesUnordered, Stream, select_all};
use futures::{FutureExt, StreamExt, TryStreamExt};
use kube::Api;
use kube::runtime::WatchStreamExt;
use kube::runtime::watcher::{self, Event, watcher};
use penstock_core::{Client, Kind, ResourceId, Update};
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep_until};

use self::api::Pods;
use self::line::{Line, News, Shared};
use self::permits::Permits;
use self::pod::{LOCK, Pod, Raw, Stage, Uid};
use crate::calls::WATCH_SECONDS;
use crate::context::Context;
use crate::key::is_dns_name;
use crate::link::Health;

/// Pods are large, and a page is in memory whole.
const PAGE: u32 = 100;
/// How often every lock is searched for permits whose pods ended while nobody was watching.
const SWEEP_EVERY: Duration = Duration::from_secs(300);
const SWEEP_RETRY: Duration = Duration::from_secs(5);
const SWEPT_AT_ONCE: usize = 16;

/// Runs for ever. `role` is `Some(true)` while this replica leads.
pub async fn run(context: Arc<Context>, mut role: watch::Receiver<Option<bool>>) {
    let mut health = context.link.health.clone();
    let mut updates = context.link.updates.subscribe();
    let redis = loop {
        if let Health::Up(redis) = &*health.borrow_and_update() {
            break redis.clone();
        }
        if health.changed().await.is_err() {
            return;
        }
    };
    let mut gate = Gate::new(context, redis);
    let mut watches = gate.watches();
    role.mark_changed();
    loop {
        tokio::select! {
            // News of a loss must reach the lines before they run.
            biased;
            update = updates.recv() => {
                if !matches!(update, Ok(Update::Changed(_))) {
                    gate.invalidate();
                }
            }
            Ok(()) = health.changed() => gate.invalidate(),
            Ok(()) = role.changed() => {
                gate.set_role(*role.borrow_and_update() == Some(true));
                if gate.leads {
                    // The watch may be behind what the last leader did, and a listing is not.
                    watches = gate.watches();
                }
            }
            Some(id) = gate.lines.next() => {
                if gate.inboxes.get(&id).is_some_and(mpsc::UnboundedSender::is_closed) {
                    gate.inboxes.remove(&id);
                }
            }
            Some((scope, event)) = watches.next() => gate.on_watch(scope, event),
            Some(outcome) = gate.sweep.next() => gate.on_swept(outcome),
            () = sleep_until(gate.sweep_at), if gate.leads && gate.sweep.is_empty() => gate.start_sweep(),
        }
    }
}

/// What one watch covers.
struct Scope {
    namespace: Option<String>,
    /// The pods of a listing that is not complete yet.
    listing: Vec<(ResourceId, Pod)>,
    /// Whether this replica leads, and has completed a listing since it began to.
    leading: bool,
}

impl Scope {
    fn covers(&self, lock: &ResourceId) -> bool {
        let namespace = lock.namespace.as_str();
        self.namespace.as_ref().map_or_else(|| is_dns_name(namespace), |watched| watched == namespace)
    }
}

struct Gate {
    context: Arc<Context>,
    redis: Client,
    shared: Arc<Shared>,
    leads: bool,
    scopes: Vec<Scope>,
    /// The lock that each live pod named when it was first seen.
    locks: HashMap<Uid, ResourceId>,
    inboxes: HashMap<ResourceId, mpsc::UnboundedSender<News>>,
    /// Not tasks, so that dropping the gate has left every queue by the time it returns.
    lines: FuturesUnordered<LocalBoxFuture<'static, ResourceId>>,
    /// At most one.
    sweep: FuturesUnordered<LocalBoxFuture<'static, penstock_core::Result<Vec<ResourceId>>>>,
    sweep_at: Instant,
}

impl Gate {
    fn new(context: Arc<Context>, redis: Client) -> Self {
        let (pods, events) = (Pods::new(context.kube.clone()), Arc::new(context.events.for_pods()));
        Self {
            redis,
            shared: Arc::new(Shared { pods, events, metrics: context.metrics.clone() }),
            leads: false,
            scopes: context
                .scopes()
                .map(|namespace| Scope { namespace, listing: Vec::new(), leading: false })
                .collect(),
            locks: HashMap::new(),
            inboxes: HashMap::new(),
            lines: FuturesUnordered::new(),
            sweep: FuturesUnordered::new(),
            sweep_at: Instant::now(),
            context,
        }
    }

    /// Every scope's events, each with the scope's index.
    fn watches(&self) -> impl Stream<Item = (usize, watcher::Result<Event<Raw>>)> + Unpin + use<> {
        select_all(self.scopes.iter().enumerate().map(|(index, scope)| {
            let kube = self.context.kube.clone();
            let pods: Api<Raw> = match &scope.namespace {
                Some(namespace) => Api::namespaced(kube, namespace),
                None => Api::all(kube),
            };
            let config = watcher::Config::default().labels(LOCK).page_size(PAGE).timeout(WATCH_SECONDS);
            watcher(pods, config).default_backoff().map(move |event| (index, event)).boxed()
        }))
    }

    fn set_role(&mut self, leads: bool) {
        self.leads = leads;
        self.scopes.iter_mut().for_each(|scope| scope.leading = false);
        self.tell_all(|_| Some(News::Leading(false)));
    }

    fn invalidate(&mut self) {
        self.tell_all(|_| Some(News::Invalidate));
        // An older snapshot brings back the permits of pods that have ended.
        self.sweep_at = Instant::now();
    }

    fn on_watch(&mut self, index: usize, event: watcher::Result<Event<Raw>>) {
        let parse = |raw: &Raw| raw.lock().zip(raw.parse());
        match event {
            Ok(Event::Init) => self.scopes[index].listing.clear(),
            Ok(Event::InitApply(raw)) => self.scopes[index].listing.extend(parse(&raw)),
            Ok(Event::InitDone) => self.on_listed(index),
            Ok(Event::Apply(raw)) => match parse(&raw) {
                Some((lock, pod)) => self.on_pod(lock, pod),
                None => self.on_vanished(raw.uid()),
            },
            Ok(Event::Delete(raw)) => match parse(&raw).filter(|_| raw.is_deleted()) {
                Some((lock, pod)) => self.on_pod(lock, Pod { stage: Stage::Ended, ..pod }),
                None => self.on_vanished(raw.uid()),
            },
            Err(error) => {
                let namespace = self.scopes[index].namespace.as_deref();
                tracing::warn!(namespace, %error, "cannot watch pods; are the roles installed?");
            }
        }
    }

    fn on_listed(&mut self, index: usize) {
        let mut listing = std::mem::take(&mut self.scopes[index].listing);
        listing.sort_by_key(|(_, pod)| pod.order);
        let listed: HashSet<&Uid> = listing.iter().map(|(_, pod)| &pod.uid).collect();
        let vanished: Vec<Uid> = (self.locks.iter())
            .filter(|(uid, lock)| self.scopes[index].covers(lock) && !listed.contains(uid))
            .map(|(uid, _)| uid.clone())
            .collect();
        for uid in vanished {
            self.on_vanished(&uid);
        }
        for (lock, pod) in listing {
            self.on_pod(lock, pod);
        }
        if self.leads {
            self.scopes[index].leading = true;
            self.tell_all(|lock| self.scopes[index].covers(lock).then_some(News::Leading(true)));
            self.sweep_at = Instant::now();
            tracing::info!(namespace = self.scopes[index].namespace.as_deref(), "admitting gated pods");
        } else {
            // Redis may have restarted together with the leader, whose Lease lasts about as long as the hold-back.
            self.tell_all(|lock| self.scopes[index].covers(lock).then_some(News::Invalidate));
        }
    }

    fn on_pod(&mut self, lock: ResourceId, pod: Pod) {
        let lock = match pod.stage {
            Stage::Ended => self.locks.remove(&pod.uid),
            _ => Some(self.locks.entry(pod.uid.clone()).or_insert(lock).clone()),
        };
        if let Some(lock) = lock {
            self.tell(lock, News::Seen(pod));
        }
    }

    fn on_vanished(&mut self, uid: &str) {
        if let Some((uid, lock)) = self.locks.remove_entry(uid) {
            self.tell(lock, News::Vanished(uid));
        }
    }

    /// Finds the locks that have permits of this cluster's pods, but no line.
    fn start_sweep(&mut self) {
        self.sweep_at = Instant::now() + SWEEP_EVERY;
        let (redis, context) = (self.redis.clone(), self.context.clone());
        let in_line: HashSet<ResourceId> = self.inboxes.keys().cloned().collect();
        let sweep = async move {
            let mut ids = redis.list_all().await?;
            ids.retain(|id| id.kind == Kind::Lock && context.watches(&id.namespace) && !in_line.contains(id));
            let search = async |id: ResourceId| {
                let held = Permits::new(&redis, &id, &context.cluster_id)?.held().await?;
                Ok((!held.is_empty()).then_some(id))
            };
            stream::iter(ids)
                .map(search)
                .buffer_unordered(SWEPT_AT_ONCE)
                .try_filter_map(async |id| Ok(id))
                .try_collect()
                .await
        };
        self.sweep.push(sweep.boxed_local());
    }

    fn on_swept(&mut self, outcome: penstock_core::Result<Vec<ResourceId>>) {
        match outcome {
            Ok(locks) => locks.into_iter().for_each(|lock| self.tell(lock, News::Invalidate)),
            Err(error) => {
                tracing::warn!(%error, "cannot search Redis for the permits of pods");
                self.sweep_at = Instant::now() + SWEEP_RETRY;
            }
        }
    }

    /// Starts the lock's line if it has none.
    fn tell(&mut self, lock: ResourceId, news: News) {
        if self.inboxes.get(&lock).is_none_or(mpsc::UnboundedSender::is_closed) {
            let Ok(permits) = Permits::new(&self.redis, &lock, &self.context.cluster_id) else { return };
            let (sender, inbox) = mpsc::unbounded_channel();
            let _ = sender.send(News::Leading(self.scopes.iter().any(|scope| scope.leading && scope.covers(&lock))));
            let (line, id) = (Line::new(self.shared.clone(), lock.clone(), permits), lock.clone());
            self.lines.push(line.run(inbox).map(|()| id).boxed_local());
            self.inboxes.insert(lock.clone(), sender);
        }
        // Lines run in this task, so it cannot have ended since.
        let _ = self.inboxes[&lock].send(news);
    }

    fn tell_all(&self, news: impl Fn(&ResourceId) -> Option<News>) {
        for (lock, inbox) in &self.inboxes {
            if let Some(news) = news(lock) {
                // A line that has ended has nobody to care.
                let _ = inbox.send(news);
            }
        }
    }
}
