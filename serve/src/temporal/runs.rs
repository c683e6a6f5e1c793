//! The workflow runs that this worker has served, until each one closes.
//!
//! Temporal tells an activity worker nothing about a run's end, so the worker asks. It asks with backoff rather than
//! with a long poll for each run, because a namespace allows only so many long polls, and its clients need them.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use backon::BackoffBuilder;
use parking_lot::Mutex;
use penstock_host::{Error, ErrorKind, Outcome, Run};
use temporalio_common::protos::temporal::api::common::v1::WorkflowExecution;
use tokio::sync::{OnceCell, Semaphore, watch};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::server::{self, Server};
use crate::backoff::backoff;
use crate::failure::Failure;
use crate::run_id;
use crate::service::Service;

const FIRST_CHECK: Duration = Duration::from_secs(1);
const MAX_CHECK_INTERVAL: Duration = Duration::from_secs(60);
const CONCURRENT_CHECKS: usize = 8;
/// Beyond this many, an idle run is forgotten until its next activity.
const MAX_RUNS: usize = 50_000;
/// How long a worker that shuts down spends on runs that closed a moment ago.
const LAST_CHECKS: Duration = Duration::from_secs(1);

pub(super) struct Runs {
    service: Arc<Service>,
    server: Server,
    /// By run id.
    served: Mutex<HashMap<String, Arc<Served>>>,
    checks: Semaphore,
    leaving: CancellationToken,
    out_of_time: CancellationToken,
    watchers: TaskTracker,
}

struct Served {
    execution: WorkflowExecution,
    run: OnceCell<Run>,
    /// Its activities in this worker now.
    activities: watch::Sender<usize>,
}

/// Keeps a run from being cleaned up under one of its activities.
pub(super) struct Visit(Arc<Served>);

impl Drop for Visit {
    fn drop(&mut self) {
        self.0.activities.send_modify(|count| *count -= 1);
    }
}

impl Runs {
    pub(super) fn new(service: Arc<Service>, server: Server) -> Arc<Self> {
        let runs = Arc::new(Self {
            service,
            server,
            served: Mutex::default(),
            checks: Semaphore::new(CONCURRENT_CHECKS),
            leaving: CancellationToken::new(),
            out_of_time: CancellationToken::new(),
            watchers: TaskTracker::new(),
        });
        let observed = Arc::downgrade(&runs);
        opentelemetry::global::meter("penstock")
            .u64_observable_gauge("penstock.serve.runs")
            .with_description("Workflow runs that this worker served and has not seen close")
            .with_callback(move |gauge| {
                if let Some(runs) = observed.upgrade() {
                    gauge.observe(runs.served.lock().len() as u64, &[]);
                }
            })
            .build();
        runs
    }

    pub(super) async fn visit(
        self: &Arc<Self>,
        execution: &WorkflowExecution,
        workflow_type: &str,
    ) -> Result<(Run, Visit), Failure> {
        let visit = {
            let mut all = self.served.lock();
            let served = all.entry(execution.run_id.clone()).or_insert_with(|| {
                let served = Arc::new(Served {
                    execution: execution.clone(),
                    run: OnceCell::new(),
                    activities: watch::Sender::new(0),
                });
                self.watchers.spawn(self.clone().watch(served.clone()));
                served
            });
            served.activities.send_modify(|count| *count += 1);
            Visit(served.clone())
        };
        let run = visit.0.run.get_or_try_init(|| self.start(execution, workflow_type)).await?.clone();
        Ok((run, visit))
    }

    async fn start(&self, execution: &WorkflowExecution, workflow_type: &str) -> Result<Run, Error> {
        // The start time names the output folder, so every worker must arrive at the same one.
        // Recent servers put it in the run id, which saves a request before the first activity.
        let started_at = match run_id::time_in(&execution.run_id) {
            Some(time) => Some(time),
            None => {
                let info = self.server.describe_run(execution).await.map_err(|status| {
                    let reason = server::describe(&status);
                    Error::new(ErrorKind::Unavailable, format!("Temporal did not describe the workflow run: {reason}"))
                })?;
                info.started_at
            }
        };
        self.service
            .host
            .run()
            .workflow_id(execution.workflow_id.clone())
            .run_id(execution.run_id.clone())
            .workflow_type(workflow_type)
            .started_at(started_at.unwrap_or_else(SystemTime::now))
            .start()
    }

    async fn watch(self: Arc<Self>, served: Arc<Served>) {
        let mut activities = served.activities.subscribe();
        let checks = backoff(FIRST_CHECK, MAX_CHECK_INTERVAL);
        let mut pauses = checks.build();
        let outcome = loop {
            let _ = activities.wait_for(|count| *count == 0).await;
            tokio::select! {
                _ = activities.changed() => {
                    pauses = checks.build();
                    continue;
                }
                () = tokio::time::sleep(pauses.next().unwrap_or(MAX_CHECK_INTERVAL)) => {}
                () = self.leaving.cancelled() => {}
            }
            let crowded = self.served.lock().len() > MAX_RUNS;
            let last = crowded || self.leaving.is_cancelled();
            // Boxed, because most watchers only sleep, and each would otherwise carry room for a request.
            let outcome = if crowded { None } else { Box::pin(self.outcome(&served.execution)).await };

            let mut all = self.served.lock();
            // An activity can still arrive after the close, if it was already on its way.
            if *served.activities.borrow() == 0 && (outcome.is_some() || last) {
                all.remove(&served.execution.run_id);
                break outcome;
            }
        };
        if let Some(run) = served.run.get() {
            match outcome {
                Some(outcome) => Box::pin(run.end(outcome)).await,
                None => Box::pin(run.leave()).await,
            };
        }
    }

    async fn outcome(&self, execution: &WorkflowExecution) -> Option<Outcome> {
        let ask = async {
            let _turn = self.checks.acquire().await;
            self.server.describe_run(execution).await
        };
        match self.out_of_time.run_until_cancelled(ask).await? {
            Ok(info) => info.outcome,
            Err(status) => {
                let (run_id, reason) = (&execution.run_id, server::describe(&status));
                tracing::warn!(run_id, reason, "cannot tell whether a workflow run has closed; will ask again");
                None
            }
        }
    }

    /// Ends the runs that have closed, and leaves the open ones as they are, for other workers to go on with.
    pub(super) async fn leave(&self) {
        self.leaving.cancel();
        self.watchers.close();
        let _ = tokio::time::timeout(LAST_CHECKS, self.watchers.wait()).await;
        self.out_of_time.cancel();
        self.watchers.wait().await;
    }
}
