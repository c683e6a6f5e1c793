//! The Temporal activity worker. No type of Temporal's crates leaves this module: their API is not stable.

mod attempt;
mod payload;
pub(super) mod permits;
mod runs;
mod server;
mod slots;
mod timeouts;

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use temporalio_client::tonic::Code;
use temporalio_common::protos::coresdk::activity_task::{ActivityTask, activity_task::Variant};
use temporalio_common::worker::WorkerTaskTypes;
use temporalio_sdk_core::{
    CoreRuntime, PollError, PollerBehavior, RuntimeOptions, TunerBuilder, WorkerConfig, WorkerValidationError,
    WorkerVersioningStrategy,
};
use tokio_util::task::TaskTracker;

use self::attempt::{Attempt, Cancellation};
use self::runs::Runs;
use self::server::Server;
pub(super) use self::server::Settings;
use self::slots::Slots;
use super::service::Service;
use crate::exit::Exit;

/// Enough to take a burst of tasks without a round trip for each, and few enough for a large fleet.
const POLLERS: usize = 8;

pub(super) struct Worker {
    core: temporalio_sdk_core::Worker,
    service: Arc<Service>,
    server: Server,
    runs: Arc<Runs>,
    slots: Arc<Slots>,
    /// By task token.
    attempts: Mutex<HashMap<Vec<u8>, Arc<Cancellation>>>,
    /// Why Temporal turned this worker away for good, if it did.
    refusal: OnceLock<String>,
    _runtime: CoreRuntime,
}

impl Worker {
    pub(super) async fn connect(
        settings: Settings,
        task_queue: &str,
        service: Arc<Service>,
    ) -> anyhow::Result<Arc<Self>> {
        let identity = format!("penstock@{}", service.host.client().instance());
        let server = Server::connect(settings, identity).await?;
        let slots = Slots::new(service.load.clone());
        let config = WorkerConfig::builder()
            .namespace(server.namespace.clone())
            .task_queue(task_queue)
            .task_types(WorkerTaskTypes::activity_only())
            .versioning_strategy(WorkerVersioningStrategy::default())
            .tuner(Arc::new(TunerBuilder::default().activity_slot_supplier(slots.clone()).build()))
            .activity_task_poller_behavior(PollerBehavior::SimpleMaximum(POLLERS))
            // Each attempt paces its own heartbeats; the built-in pace leaves only a fifth of the timeout to spare.
            .max_heartbeat_throttle_interval(timeouts::MIN_HEARTBEAT_INTERVAL)
            .build()
            .map_err(|error| Exit::USAGE.because(error))?;
        let cannot_start = |error| Exit::USAGE.because(format!("cannot start the Temporal worker: {error}"));
        let runtime = CoreRuntime::new_assume_tokio(RuntimeOptions::default()).map_err(cannot_start)?;
        let core =
            temporalio_sdk_core::init_worker(&runtime, config, server.connection.clone()).map_err(cannot_start)?;
        if let Err(WorkerValidationError::NamespaceDescribeError { source, namespace }) = core.validate().await {
            let message = format!(
                "cannot use the Temporal namespace {namespace:?}: {}; check TEMPORAL_NAMESPACE and the credentials",
                server::describe(&source)
            );
            return Err(match source.code() {
                Code::NotFound | Code::InvalidArgument => Exit::USAGE.because(message),
                _ => Exit::UNAVAILABLE.because(message),
            });
        }
        tracing::info!(namespace = server.namespace, task_queue, "connected to Temporal");
        let runs = Runs::new(service.clone(), server.clone());
        let (attempts, refusal) = (Mutex::default(), OnceLock::new());
        Ok(Arc::new(Self { core, service, server, runs, slots, attempts, refusal, _runtime: runtime }))
    }

    /// Serves tasks until a drain has ended them all. A failure that polling cannot recover from starts that drain.
    pub(super) async fn run(self: Arc<Self>) {
        let draining = &self.service.shutdown.draining;
        let attempts = TaskTracker::new();
        let poll = async {
            loop {
                match self.core.poll_activity_task().await {
                    Ok(task) => self.dispatch(task, &attempts),
                    Err(PollError::ShutDown) => break,
                    // The client has already retried all that can be retried.
                    Err(PollError::TonicError(status)) => {
                        self.refusal.get_or_init(|| server::describe(&status));
                        self.core.initiate_shutdown();
                        draining.cancel();
                    }
                }
            }
        };
        let stop_polling = async {
            draining.cancelled().await;
            self.core.initiate_shutdown();
        };
        tokio::join!(poll, stop_polling);
        attempts.close();
        attempts.wait().await;
        tokio::join!(self.runs.leave(), self.core.shutdown());
    }

    pub(super) fn refusal(&self) -> Option<anyhow::Error> {
        self.refusal.get().map(|reason| Exit::UNAVAILABLE.because(format!("Temporal refuses this worker: {reason}")))
    }

    fn dispatch(self: &Arc<Self>, task: ActivityTask, attempts: &TaskTracker) {
        match task.variant {
            Some(Variant::Start(start)) => {
                let cancellation = Arc::<Cancellation>::default();
                self.attempts.lock().insert(task.task_token.clone(), cancellation.clone());
                attempts.spawn(Attempt::begin(self.clone(), task.task_token, start, cancellation));
                self.slots.settle();
            }
            Some(Variant::Cancel(cancel)) => {
                if let Some(cancellation) = self.attempts.lock().get(&task.task_token) {
                    cancellation.cancel(cancel.reason());
                }
            }
            None => {}
        }
    }
}
