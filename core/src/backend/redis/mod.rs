//! The backend for a fleet.

mod config;
mod crowd;
mod doctor;
mod events;
mod exchange;
mod fault;
mod in_order;
mod inbox;
mod keys;
mod lane;
mod node;
mod retry;
mod script;
#[cfg(test)]
mod short_paths;
mod shortcut;
mod together;
mod topology;
mod wire;

use std::{
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, AtomicUsize, Ordering},
    },
    time::{Duration, Instant},
};

use async_trait::async_trait;
use futures::{future::try_join_all, stream::BoxStream};
use tokio::{runtime::Handle, sync::oneshot};

pub use self::config::RedisConfig;
use self::{
    lane::{Lane, Shared},
    retry::persist,
    shortcut::Shortcut,
    topology::{Topology, Track},
};
use super::{Backend, Op, ReplyTo, Request};
use crate::{
    Error, EventsFrom, Finding, Kind, Namespace, ResourceId, Result,
    session::{PATIENCE, Resource, Session, Settings, stopped},
};

/// How long a first connection that is refused is tried again, and how long all of connecting may take.
const CONNECT_PATIENCE: Duration = Duration::from_millis(1500);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// How many keys each `SCAN` looks at.
const SCAN_PAGE: usize = 2000;

type Sender = (inbox::Sender<Request>, Arc<Shortcut>);

struct Redis {
    shared: Arc<Shared>,
    runtime: Handle,
    /// A main and a confirming lane for each partition, started on first use.
    lanes: Vec<[OnceLock<Sender>; 2]>,
    /// Dropping it ends the dedicated thread, if there is one.
    _thread: Option<oneshot::Sender<()>>,
}

pub(crate) async fn connect(config: RedisConfig, settings: Settings, dedicated_thread: bool) -> Result<Arc<Session>> {
    let (runtime, thread) = if dedicated_thread { start_thread()? } else { (Handle::current(), None) };
    let slow = Error::from(fault::Fault::unreachable(&config, "timed out"));
    let connecting = async {
        // Connections belong to the runtime that opens them.
        let discover = async move { persist(&config, CONNECT_PATIENCE, || Topology::discover(config.clone())).await };
        let topology = runtime.spawn(discover).await.map_err(|_| stopped())??;
        let instance = settings.instance.clone();
        let session = Session::new(settings, Some(runtime.clone()), |client, session| {
            topology.inbox.get_or_init(|| session.clone());
            let lanes = (0..topology.partitions()).map(|_| Default::default()).collect();
            let (down, following) = (AtomicUsize::new(0), AtomicBool::new(false));
            let shared = Arc::new(Shared { topology, session, client, instance, down, following });
            Box::new(Redis { shared, runtime, lanes, _thread: thread })
        });
        // This shows a denied right or a newer format now, and from here on the client notices lost data.
        session.backend.flush().await?;
        Ok(session)
    };
    tokio::time::timeout(CONNECT_TIMEOUT, connecting).await.unwrap_or(Err(slow))
}

fn start_thread() -> Result<(Handle, Option<oneshot::Sender<()>>)> {
    let failed = |error| Error::unavailable(format!("cannot start the client's thread: {error}"));
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(failed)?;
    let (handle, (alive, dropped)) = (runtime.handle().clone(), oneshot::channel());
    let run = move || {
        runtime.block_on(async {
            drop(dropped.await);
            // The lanes end by themselves once they have sent the last releases.
            let started = Instant::now();
            while Handle::current().metrics().num_alive_tasks() > 0 && started.elapsed() < PATIENCE {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
        });
    };
    std::thread::Builder::new().name("penstock".into()).spawn(run).map_err(failed)?;
    Ok((handle, Some(alive)))
}

impl Redis {
    fn send(&self, partition: usize, track: Track, request: Request) -> Result<(), Box<Request>> {
        let (lane, shortcut) = self.lanes[partition][track as usize].get_or_init(|| {
            let (sender, inbox) = inbox::new();
            let shortcut = Arc::<Shortcut>::default();
            let lane = Lane::new(self.shared.clone(), partition, track, shortcut.clone(), inbox);
            self.runtime.spawn(shortcut.clone().task(Box::pin(lane.run())));
            (sender, shortcut)
        });
        // Other requests may come from a destructor, or from the lane itself.
        let awaited =
            matches!(request.op, Op::Acquire { again: false, .. }) || matches!(request.reply_to, ReplyTo::Caller(_));
        let on_runtime = || Handle::try_current().is_ok_and(|current| current.id() == self.runtime.id());
        let send = || lane.send(request);
        if awaited
            && shortcut.lone.load(Ordering::Relaxed)
            && shortcut.lone.swap(false, Ordering::Relaxed)
            && on_runtime()
        {
            shortcut.take(send)
        } else {
            send()
        }
    }

    /// Sends a read down each of these partitions' lanes, and so waits for all that is ahead of it.
    async fn read_through(&self, partitions: impl Iterator<Item = usize>) -> Result<()> {
        let id = ResourceId::new(Kind::Lock, Namespace::default(), self.shared.instance.clone());
        let resource = Arc::new(Resource::new(id, "barrier".into()));
        let answers = partitions.map(|partition| {
            let (caller, answer) = oneshot::channel();
            let (op, reply_to) = (Op::Read { watch: false }, ReplyTo::Caller(caller));
            let request =
                Request { resource: resource.clone(), op, reply_to, sent: Instant::now(), patience: PATIENCE };
            drop(self.send(partition, Track::Main, request));
            async { answer.await.map_err(|_| stopped())? }
        });
        try_join_all(answers.collect::<Vec<_>>()).await.map(drop)
    }

    /// Runs work that may open connections where the client's connections live.
    async fn on_runtime<T: Send + 'static, F>(&self, work: impl FnOnce(Arc<Topology>) -> F) -> Result<T>
    where
        F: Future<Output = Result<T>> + Send + 'static,
    {
        self.runtime.spawn(work(self.shared.topology.clone())).await.map_err(|_| stopped())?
    }
}

#[async_trait]
impl Backend for Redis {
    fn submit(&self, session: &Session, request: Request) {
        let track = if matches!(request.op, Op::Renew { replicas: 1.., .. }) { Track::Confirm } else { Track::Main };
        if let Err(request) = self.send(usize::from(request.resource.hash) % self.lanes.len(), track, request) {
            request.finish(session, Instant::now(), Err(stopped()));
        }
    }

    fn is_connected(&self) -> bool {
        self.shared.down.load(Ordering::Relaxed) == 0
    }

    async fn flush(&self) -> Result<()> {
        self.read_through((0..self.lanes.len()).filter(|index| *index == 0 || self.lanes[*index][0].get().is_some()))
            .await
    }

    async fn follow_changes(&self) -> Result<()> {
        self.shared.following.store(true, Ordering::Release);
        self.read_through(0..self.lanes.len()).await
    }

    async fn list(&self, namespace: Option<&Namespace>) -> Result<Vec<ResourceId>> {
        let pattern = keys::pattern(namespace);
        self.on_runtime(|topology| async move {
            let mut ids = Vec::new();
            for node in persist(&topology.config, PATIENCE, || topology.primaries()).await? {
                let mut cursor = 0_u64;
                loop {
                    let mut scan = redis::cmd("SCAN");
                    scan.arg(cursor).arg("MATCH").arg(&pattern).arg("COUNT").arg(SCAN_PAGE).arg("TYPE").arg("hash");
                    let keys: Vec<String>;
                    (cursor, keys) = node.query(&scan).await?;
                    ids.extend(keys.iter().filter_map(|key| keys::resource_of(key)));
                    if cursor == 0 {
                        break;
                    }
                }
            }
            Ok(ids)
        })
        .await
    }

    fn wants_events(&self, _: &Namespace) -> bool {
        true
    }

    async fn publish_event(&self, namespace: &Namespace, id: &str, event: &str) -> Result<()> {
        let (namespace, id, event) = (namespace.clone(), id.to_owned(), event.to_owned());
        self.on_runtime(|topology| async move { events::publish(&topology, &namespace, &id, &event).await }).await
    }

    async fn events(&self, namespace: &Namespace, from: EventsFrom) -> Result<BoxStream<'static, Result<String>>> {
        events::follow(self.shared.topology.clone(), namespace, from).await
    }

    async fn diagnose(&self) -> Vec<Finding> {
        self.on_runtime(|topology| async move { Ok(doctor::examine(&topology).await) }).await.unwrap_or_default()
    }
}
