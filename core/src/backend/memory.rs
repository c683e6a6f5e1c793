//! Every pool and event log of one process. Requests run at once, on the caller's thread.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    sync::{Arc, Weak},
    time::{Instant, SystemTime},
};

use async_trait::async_trait;
use futures::stream::{self, BoxStream, StreamExt};
use parking_lot::Mutex;
use smallvec::SmallVec;
use tokio::sync::watch;

use crate::{
    EventsFrom, Finding, Namespace, ResourceId, Result, Severity, Update,
    proto::{
        Request,
        memory::{Call, Pool},
        session::Event,
    },
    session::{Backend, EVENTS_KEPT, Extent, SharedSession},
};

/// One client's way into a store.
pub(crate) struct Memory {
    store: Arc<Store>,
    session: Weak<SharedSession>,
}

impl Drop for Memory {
    fn drop(&mut self) {
        self.store.state.lock().sessions.retain(|session| !session.ptr_eq(&self.session));
    }
}

#[derive(Default)]
pub(crate) struct Store {
    /// Is locked before any session, and stays so until they have all been told, so that they see views in order.
    state: Mutex<State>,
    logs: Mutex<HashMap<Namespace, watch::Sender<EventLog>>>,
}

#[derive(Default)]
struct State {
    sessions: Vec<Weak<SharedSession>>,
    clock: u64,
    pools: HashMap<Arc<str>, Pool>,
    /// Empty pools stay, to spare a busy lock their allocation, until there are this many pools.
    prune_at: usize,
}

impl State {
    fn run(&mut self, request: Request, sender: &SharedSession, sessions: &[Arc<SharedSession>]) {
        let (path, now) = (request.target.path.clone(), request.sent);
        if self.pools.len() >= self.prune_at {
            self.pools.retain(|_, pool| !pool.is_empty(now));
            self.prune_at = 2 * self.pools.len() + 256;
        }
        let unix_micros = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_micros() as u64);
        let mut call = Call::new(self.clock, now, unix_micros);
        let (outcome, view) = self.pools.entry(path.clone()).or_default().run(&mut call, &request.op);
        self.clock = call.clock;
        let mut answer = Some((request, outcome));
        for session in sessions {
            session.step(|state, now| {
                match answer.take_if(|_| session.id == sender.id) {
                    Some((request, outcome)) => {
                        state.session.handle(Event::Viewed(&request.target, &view), now);
                        state.session.handle(Event::Answered(request, Ok((outcome, &view))), now);
                    }
                    None => state.pushed(&path, &view, now),
                }
                for &((_, serial), notice) in call.notices.iter().filter(|((client, _), _)| *client == session.id) {
                    state.session.handle(Event::Noticed(serial, notice), now);
                }
            });
            if let Some(id) = call.announce.then(|| ResourceId::from_path(&path)).flatten() {
                session.announce(Update::Changed(id));
            }
        }
    }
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
    pub fn new(store: Arc<Store>, session: Weak<SharedSession>) -> Self {
        store.state.lock().sessions.push(session.clone());
        Self { store, session }
    }

    /// The store that this process shares. A forked child gets its own, since nobody there would release what the
    /// parent holds.
    pub fn store_of_process() -> Arc<Store> {
        static SHARED: Mutex<Option<(u32, Arc<Store>)>> = Mutex::new(None);
        let (mut shared, process) = (SHARED.lock(), std::process::id());
        shared.take_if(|(owner, _)| *owner != process);
        shared.get_or_insert_with(|| (process, Arc::default())).1.clone()
    }

    fn log(&self, namespace: &Namespace) -> watch::Sender<EventLog> {
        self.store.logs.lock().entry(namespace.clone()).or_default().clone()
    }
}

#[async_trait]
impl Backend for Memory {
    fn transmit(&self, _: &SharedSession) {
        // Declared first, so that a session whose last handle goes meanwhile is dropped after the guard.
        let sessions: SmallVec<[_; 1]>;
        let mut state = self.store.state.lock();
        sessions = state.sessions.iter().filter_map(Weak::upgrade).collect();
        // What one session is told may make it send something too.
        let next = || sessions.iter().find_map(|each| Some((each, each.peek(|state| state.session.poll_transmit())?)));
        while let Some((sender, request)) = next() {
            state.run(request, sender, &sessions);
        }
    }

    fn is_connected(&self) -> bool {
        true
    }

    fn partitions(&self, _: bool) -> Vec<usize> {
        vec![0]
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
