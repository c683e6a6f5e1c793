//! Every pool and event log of one process. Requests run at once, on the caller's thread.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    sync::{Arc, Weak},
    time::Instant,
};

use async_trait::async_trait;
use futures::stream::{self, BoxStream, StreamExt};
use parking_lot::Mutex;
use smallvec::SmallVec;
use tokio::sync::watch;

use super::pool::{Call, Clock, Pool};
use crate::{
    EventsFrom, Finding, Namespace, ResourceId, Result, Severity,
    backend::contract::{Backend, EVENTS_KEPT, Extent, Listener, Request},
    protocol::{Op, View},
};

/// One client's way into a store.
pub(crate) struct Memory {
    client: u64,
    store: Arc<Store>,
}

#[derive(Default)]
struct Store {
    state: Mutex<State>,
    logs: Mutex<HashMap<Namespace, watch::Sender<EventLog>>>,
}

#[derive(Default)]
struct State {
    /// By client.
    listeners: Vec<(u64, Weak<dyn Listener>)>,
    clock: Clock,
    pools: HashMap<Arc<str>, Pool>,
    /// Empty pools stay, to spare a busy lock their allocation, until there are this many pools.
    prune_at: usize,
}

#[derive(Default)]
struct EventLog {
    /// How many events came before those kept.
    dropped: usize,
    kept: VecDeque<(Arc<str>, String)>,
    ids: HashSet<Arc<str>>,
}

impl EventLog {
    fn add(&mut self, id: &str, event: &str) {
        let id: Arc<str> = id.into();
        if self.ids.insert(id.clone()) {
            self.kept.push_back((id, event.to_owned()));
        }
        if self.kept.len() > EVENTS_KEPT
            && let Some((oldest, _)) = self.kept.pop_front()
        {
            self.ids.remove(&oldest);
            self.dropped += 1;
        }
    }
}

impl Memory {
    /// With a store of its own.
    pub fn private(client: u64) -> Self {
        Self { client, store: Arc::default() }
    }

    /// With the store that this process shares. A forked child gets its own, since nobody there would release what
    /// the parent holds.
    pub fn of_process(client: u64) -> Self {
        static SHARED: Mutex<Option<(u32, Arc<Store>)>> = Mutex::new(None);
        let (mut shared, process) = (SHARED.lock(), std::process::id());
        shared.take_if(|(owner, _)| *owner != process);
        Self { client, store: shared.get_or_insert_with(|| (process, Arc::default())).1.clone() }
    }

    fn log(&self, namespace: &Namespace) -> watch::Sender<EventLog> {
        self.store.logs.lock().entry(namespace.clone()).or_default().clone()
    }
}

#[async_trait]
impl Backend for Memory {
    fn report_to(&self, listener: Weak<dyn Listener>) {
        let listeners = &mut self.store.state.lock().listeners;
        listeners.retain(|(_, listener)| listener.strong_count() > 0);
        listeners.push((self.client, listener));
    }

    fn submit(&self, request: Request) {
        let (target, now) = (request.target.clone(), request.sent);
        let mut state = self.store.state.lock();
        let State { listeners, clock, pools, prune_at } = &mut *state;
        let listeners: SmallVec<[_; 1]> =
            listeners.iter().filter_map(|(client, listener)| Some((*client, listener.upgrade()?))).collect();
        if pools.len() >= *prune_at {
            pools.retain(|_, pool| !pool.is_empty(Instant::now()));
            *prune_at = 2 * pools.len() + 256;
        }
        let mut call = Call::new(clock, now);
        let pool = pools.entry(target.path.clone()).or_default();
        let (outcome, view) = pool.run(&mut call, &request.op);
        let Call { notices, announce, .. } = call;
        // Under the mutex, so that watchers see views in order. All that follows may submit again.
        listeners.iter().for_each(|(_, listener)| listener.viewed(&target.path, &view, now));
        drop(state);
        let listener_of = |wanted| listeners.iter().find(|(client, _)| *client == wanted).map(|(_, found)| &**found);
        request.finish(listener_of(self.client), now, Ok((outcome, &view)));
        for ((client, serial), notice) in notices {
            if let Some(waker) = listener_of(client).and_then(|listener| listener.noticed(serial, notice, now)) {
                waker.wake();
            }
        }
        if let Some(id) = announce.then(|| ResourceId::from_path(&target.path)).flatten() {
            listeners.iter().for_each(|(_, listener)| listener.changed(id.clone()));
        }
    }

    fn is_connected(&self) -> bool {
        true
    }

    async fn flush(&self) -> Result<()> {
        Ok(())
    }

    async fn ask_partitions(&self, _: Op) -> Result<Vec<View>> {
        Ok(vec![View::default()])
    }

    async fn follow_changes(&self) -> Result<()> {
        Ok(())
    }

    async fn list(&self, namespace: Option<&Namespace>, _: Extent) -> Result<Vec<ResourceId>> {
        let (state, now) = (self.store.state.lock(), Instant::now());
        let ids = state
            .pools
            .iter()
            .filter(|(_, pool)| !pool.is_empty(now))
            .filter_map(|(path, _)| ResourceId::from_path(path));
        Ok(ids.filter(|id| namespace.is_none_or(|namespace| *namespace == id.namespace)).collect())
    }

    fn wants_events(&self, namespace: &Namespace) -> bool {
        self.store.logs.lock().get(namespace).is_some_and(|log| log.receiver_count() > 0)
    }

    async fn publish_events(&self, namespace: &Namespace, events: &[(&str, &str)]) -> Result<()> {
        self.log(namespace).send_modify(|log| events.iter().for_each(|(id, event)| log.add(id, event)));
        Ok(())
    }

    async fn events(&self, namespace: &Namespace, from: EventsFrom) -> Result<BoxStream<'static, Result<String>>> {
        let log = self.log(namespace).subscribe();
        let end = |log: &EventLog| log.dropped + log.kept.len();
        let next = if from == EventsFrom::Now { end(&log.borrow()) } else { 0 };
        let events = stream::unfold((log, next), move |(mut log, next)| async move {
            let (event, next) = {
                let log = log.wait_for(|log| end(log) > next).await.ok()?;
                let next = next.max(log.dropped);
                (log.kept.get(next - log.dropped)?.1.clone(), next + 1)
            };
            Some((Ok(event), (log, next)))
        });
        Ok(events.boxed())
    }

    async fn diagnose(&self) -> Vec<Finding> {
        vec![Finding {
            check: "connection",
            severity: Severity::Warning,
            message: "the memory backend is in use, so limits hold within this process only".into(),
            fix: Some("connect to Redis to share them".into()),
        }]
    }
}
