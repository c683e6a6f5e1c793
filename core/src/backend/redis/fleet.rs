//! Connects, and sends each request down the lane of its partition.

use std::{
    sync::{Arc, OnceLock, Weak, atomic::Ordering},
    time::{Duration, Instant},
};

use async_trait::async_trait;
use futures::{future::try_join_all, stream::BoxStream};
use tokio::{runtime::Handle, sync::oneshot};

use super::{
    RedisConfig, doctor, events,
    fault::Fault,
    inbox, keys,
    lane::{Lane, Shared},
    listing, pushes,
    retry::persist,
    shortcut::Shortcut,
    topology::{Topology, Track},
};
use crate::{
    Error, EventsFrom, Finding, Kind, Namespace, ResourceId, Result,
    backend::{Backend, Extent, Listener, ReplyTo, Request},
    protocol::{Op, PATIENCE, Target, View},
};

/// How long a first connection that is refused is tried again, and how long all of connecting may take.
const CONNECT_PATIENCE: Duration = Duration::from_millis(1500);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

type Sender = (inbox::Sender<Request>, Arc<Shortcut>);

pub(crate) struct Redis {
    shared: Arc<Shared>,
    runtime: Handle,
    /// A main and a confirming lane for each partition, started on first use.
    lanes: Vec<[OnceLock<Sender>; 2]>,
    /// Dropping it ends the dedicated thread, if there is one.
    _thread: Option<oneshot::Sender<()>>,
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
    pub async fn connect(config: RedisConfig, client: u64, dedicated_thread: bool) -> Result<Self> {
        let (runtime, thread) = if dedicated_thread { start_thread()? } else { (Handle::current(), None) };
        let slow = Error::from(Fault::unreachable(&config, "timed out"));
        let deadline = tokio::time::Instant::now() + CONNECT_TIMEOUT;
        // Connections belong to the runtime that opens them.
        let discover = async move { persist(&config, CONNECT_PATIENCE, || Topology::discover(config.clone())).await };
        let discovered = tokio::time::timeout_at(deadline, runtime.spawn(discover)).await.map_err(|_| slow.clone())?;
        let topology = discovered.map_err(|_| Error::stopped())??;
        let lanes = (0..topology.partitions()).map(|_| Default::default()).collect();
        let redis = Self { shared: Arc::new(Shared::new(topology, client)), runtime, lanes, _thread: thread };
        // This shows a denied right or another format now, and from here on the client notices lost data.
        let flushed = tokio::time::timeout_at(deadline, redis.flush()).await;
        flushed.unwrap_or_else(|_| Err(redis.shared.last_error.lock().take().unwrap_or(slow)))?;
        Ok(redis)
    }

    /// Where its connections live.
    pub fn runtime(&self) -> &Handle {
        &self.runtime
    }

    fn send(&self, partition: usize, track: Track, request: Request) -> Result<(), Box<Request>> {
        let (lane, shortcut) = self.lanes[partition][track as usize].get_or_init(|| {
            let (sender, inbox) = inbox::new();
            let shortcut = Arc::<Shortcut>::default();
            let lane = Lane::new(self.shared.clone(), partition, track, shortcut.clone(), inbox);
            self.runtime.spawn(shortcut.clone().task(Box::pin(lane.run())));
            (sender, shortcut)
        });
        let awaited = request.awaited;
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

    /// Sends an operation down each of these partitions' lanes, and so waits for all that is ahead of it.
    async fn ask(&self, partitions: impl Iterator<Item = usize>, op: Op) -> Result<Vec<View>> {
        let barrier = Target::new(Kind::Lock, "barrier".into());
        let answers = partitions.map(|partition| {
            let (caller, answer) = oneshot::channel();
            let request = Request::new(&barrier, op.clone(), ReplyTo::Caller(caller), Instant::now());
            drop(self.send(partition, Track::Main, request));
            async { Ok(answer.await.map_err(|_| Error::stopped())??.1) }
        });
        try_join_all(answers.collect::<Vec<_>>()).await
    }

    /// Runs work that may open connections where the client's connections live.
    async fn on_runtime<T: Send + 'static, F>(&self, work: impl FnOnce(Arc<Topology>) -> F) -> Result<T>
    where
        F: Future<Output = Result<T>> + Send + 'static,
    {
        self.runtime.spawn(work(self.shared.topology.clone())).await.map_err(|_| Error::stopped())?
    }
}

#[async_trait]
impl Backend for Redis {
    fn report_to(&self, listener: Weak<dyn Listener>) {
        self.shared.topology.inbox.get_or_init(|| listener);
    }

    fn submit(&self, request: Request) {
        let track = if matches!(request.op, Op::Renew { replicas: 1.., .. }) { Track::Confirm } else { Track::Main };
        if let Err(request) = self.send(usize::from(request.target.hash) % self.lanes.len(), track, request) {
            let listener = pushes::listener(&self.shared.topology.inbox);
            request.finish(listener.as_deref(), Instant::now(), Err(Error::stopped()));
        }
    }

    fn is_connected(&self) -> bool {
        self.shared.down.load(Ordering::Relaxed) == 0
    }

    async fn flush(&self) -> Result<()> {
        let in_use = (0..self.lanes.len()).filter(|index| *index == 0 || self.lanes[*index][0].get().is_some());
        self.ask(in_use, Op::Read { watch: false }).await.map(drop)
    }

    async fn ask_partitions(&self, op: Op) -> Result<Vec<View>> {
        self.ask(0..self.lanes.len(), op).await
    }

    async fn follow_changes(&self) -> Result<()> {
        self.shared.following.store(true, Ordering::Release);
        self.ask_partitions(Op::Read { watch: false }).await.map(drop)
    }

    async fn list(&self, namespace: Option<&Namespace>, extent: Extent) -> Result<Vec<ResourceId>> {
        let pattern = keys::pattern(namespace);
        self.on_runtime(|topology| listing::scan(topology, pattern, extent)).await
    }

    fn wants_events(&self, _: &Namespace) -> bool {
        true
    }

    async fn publish_events(&self, namespace: &Namespace, events: &[(&str, &str)]) -> Result<()> {
        self.on_runtime(|topology| events::publish(topology, namespace, events)).await
    }

    async fn events(&self, namespace: &Namespace, from: EventsFrom) -> Result<BoxStream<'static, Result<String>>> {
        events::follow(self.shared.topology.clone(), namespace, from).await
    }

    async fn diagnose(&self) -> Vec<Finding> {
        self.on_runtime(|topology| async move { Ok(doctor::examine(&topology).await) }).await.unwrap_or_default()
    }
}
