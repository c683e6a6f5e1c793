//! Connects, and sends each request down the lane of its partition.

use std::{
    sync::{Arc, OnceLock, Weak, atomic::Ordering},
    time::{Duration, Instant},
};

use async_trait::async_trait;
use futures::stream::BoxStream;
use tokio::{
    runtime::Handle,
    sync::{mpsc, oneshot},
};

use super::{
    RedisConfig, doctor,
    driver::{Driver, Health, Shared},
    events,
    fault::Fault,
    keys, listing,
    retry::persist,
    topology::Topology,
};
use crate::{
    Error, EventsFrom, Finding, Namespace, ResourceId, Result,
    proto::{Op, RETRY_TIMEOUT, Request, lane::Track, session::Event},
    session::{Backend, Extent, Settings, SharedSession, State},
};

/// How long a first connection that is refused is tried again, and how long all of connecting may take.
const CONNECT_RETRY_TIMEOUT: Duration = Duration::from_millis(1500);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

struct Redis {
    shared: Arc<Shared>,
    runtime: Handle,
    /// A main and a confirming lane for each partition, started on first use.
    lanes: Vec<[OnceLock<mpsc::UnboundedSender<Request>>; 2]>,
    /// Dropping these ends the task with the [`StopGuard`], and the dedicated thread if there is one.
    _alive: (oneshot::Sender<()>, Option<oneshot::Sender<()>>),
}

/// If it is dropped while its client lives, the runtime has stopped, and no request will be answered.
struct StopGuard(Weak<SharedSession>);

impl Drop for StopGuard {
    fn drop(&mut self) {
        self.0.upgrade().inspect(|session| session.with(State::stop));
    }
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
            while Handle::current().metrics().num_alive_tasks() > 0 && started.elapsed() < RETRY_TIMEOUT {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
        });
    };
    std::thread::Builder::new().name("penstock".into()).spawn(run).map_err(failed)?;
    Ok((handle, Some(alive)))
}

/// Unless it is `lazy`, it makes a first call, which shows a denied right or another format.
pub(crate) async fn connect(
    config: RedisConfig,
    settings: Settings,
    dedicated_thread: bool,
    lazy: bool,
) -> Result<Arc<SharedSession>> {
    let (runtime, thread) = if dedicated_thread { start_thread()? } else { (Handle::current(), None) };
    let slow = Error::from(Fault::unreachable(&config, "timed out"));
    let deadline = tokio::time::Instant::now() + CONNECT_TIMEOUT;
    // Connections belong to the runtime that opens them.
    let discover = async move { persist(&config, CONNECT_RETRY_TIMEOUT, || Topology::discover(config.clone())).await };
    let discovered = tokio::time::timeout_at(deadline, runtime.spawn(discover)).await.map_err(|_| slow.clone())?;
    let (topology, health) = (discovered.map_err(|_| Error::stopped())??, Arc::<Health>::default());
    let (alive, dropped) = oneshot::channel();
    let session = SharedSession::new(settings, Some(runtime.clone()), |client, session| {
        topology.listener.get_or_init(|| session.clone());
        let lanes = (0..topology.partitions()).map(|_| Default::default()).collect();
        let shared = Arc::new(Shared { topology, session, client, health: health.clone() });
        Box::new(Redis { shared, runtime: runtime.clone(), lanes, _alive: (alive, thread) })
    });
    let guard = StopGuard(Arc::downgrade(&session));
    runtime.spawn(async move { drop((dropped.await, guard)) });
    if !lazy {
        let first = tokio::time::timeout_at(deadline, session.ask_partition(0, Op::Read { watch: false })).await;
        first.unwrap_or_else(|_| Err(health.last_error.lock().take().unwrap_or(slow)))?;
    }
    Ok(session)
}

impl Redis {
    fn lane_of(&self, request: &Request) -> &mpsc::UnboundedSender<Request> {
        let track = if matches!(request.op, Op::Renew { replicas: 1.., .. }) { Track::Confirm } else { Track::Main };
        let partition = usize::from(request.target.hash) % self.lanes.len();
        self.lanes[partition][track as usize].get_or_init(|| {
            let (sender, requests) = mpsc::unbounded_channel();
            self.runtime.spawn(Driver::new(self.shared.clone(), partition, track, requests).run());
            sender
        })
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
    fn transmit(&self, session: &SharedSession) {
        let mut unsent = Vec::new();
        session.peek(|state| {
            while let Some(request) = state.session.poll_transmit() {
                match state.is_stopped {
                    true => unsent.push(request),
                    // A channel closes when its runtime stops, which the guard may have yet to report.
                    false => unsent.extend(self.lane_of(&request).send(request).err().map(|error| error.0)),
                }
            }
        });
        for request in unsent {
            session.with(|state, now| state.session.handle(Event::Answered(request, Err(Error::stopped())), now));
        }
    }

    fn is_connected(&self) -> bool {
        self.shared.health.lanes_down.load(Ordering::Relaxed) == 0
    }

    fn partitions(&self, only_in_use: bool) -> Vec<usize> {
        (0..self.lanes.len()).filter(|index| !only_in_use || self.lanes[*index][0].get().is_some()).collect()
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
