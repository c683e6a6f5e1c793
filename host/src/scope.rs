//! What all the attempts of one call share, and the ways in which a call is stopped.

use std::future::{pending, poll_fn};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use opentelemetry::trace::{SpanContext, SpanId, TraceId};
use parking_lot::Mutex;
use penstock_core::{Guard, Tracker};
use tokio_util::sync::CancellationToken;

use crate::awaited::{Awaited, Waits};
use crate::holdings::{Holdings, Watched};
use crate::needs::Needs;
use crate::run::RunContext;
use crate::sandbox::OpenFolder;
use crate::shared::Shared;
use crate::waits::{unless, until};
use crate::{Error, ErrorKind, Named, Result, RetryPolicy};

/// How long past the deadline the backend has to report a timeout itself, naming the holders.
const BACKEND_SLACK: Duration = Duration::from_millis(750);

/// A step in a call's life, for [`CallBuilder::on_phase`](crate::CallBuilder::on_phase).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Phase {
    /// It has asked for its locks, or given them back to wait at a closed gate.
    Waiting,
    /// It is in the queue of its one lock. Only for a call with
    /// [`CallBuilder::queue_places`](crate::CallBuilder::queue_places).
    Queued {
        /// Its place there.
        place: u64,
    },
    /// It holds its locks.
    Granted {
        /// The fencing token of the first.
        token: u64,
    },
    /// The guest starts.
    Running,
    /// The guest has ended; its permits are released next.
    Finished,
    /// It failed, holds nothing, and will try again.
    Retrying {
        /// The number of the attempt to come.
        attempt: u32,
        /// The pause before it.
        delay: Duration,
    },
}

/// Logs a line of a call. The ids are the line's own fields, since a filter that lets only warnings
/// through also drops the call's span.
macro_rules! log_call {
    (target: $target:expr, parent: $parent:expr, span_id: $span_id:expr, $level:ident, $scope:expr, $($rest:tt)+) => {
        tracing::event!(
            target: $target,
            parent: $parent,
            tracing::Level::$level,
            activity = $scope.activity.name(),
            workflow_id = $scope.run.workflow_id(),
            run_id = $scope.run.run_id(),
            trace_id = %$scope.ids().0,
            span_id = %$span_id,
            run_args = $scope.run.log_args.json().as_deref(),
            $($rest)+
        )
    };
    (target: $target:expr, parent: $parent:expr, $level:ident, $scope:expr, $($rest:tt)+) => {
        log_call!(target: $target, parent: $parent, span_id: $scope.ids().1, $level, $scope, $($rest)+)
    };
    ($level:ident, $scope:expr, $($rest:tt)+) => {
        log_call!(target: module_path!(), parent: &tracing::Span::current(), $level, $scope, $($rest)+)
    };
}
pub(crate) use log_call;

type HeartbeatHandler = Box<dyn Fn(Option<&str>) + Send + Sync>;

pub(crate) struct Scope {
    pub run: Arc<RunContext>,
    pub activity: Arc<Needs>,
    pub deadline: Option<Instant>,
    pub lock_timeout: Option<Duration>,
    pub retry: RetryPolicy,
    pub priority: Option<i32>,
    pub cancellation: Option<CancellationToken>,
    pub grace: Duration,
    pub trace_parent: Option<SpanContext>,
    /// The trace of the call that this one is part of.
    pub caller_trace: Option<TraceId>,
    pub on_heartbeat: Option<HeartbeatHandler>,
    pub on_phase: Option<Box<dyn Fn(Phase) + Send + Sync>>,
    pub queue_places: bool,
    pub progress: Mutex<Option<String>>,
    /// The exported span's, or else made when a log line first needs them.
    pub trace_ids: OnceLock<(TraceId, SpanId)>,
    pub holdings: Arc<Holdings>,
    pub awaited: Waits,
}

impl Scope {
    pub(crate) fn host(&self) -> &Shared {
        &self.run.host
    }

    /// With no exporter, ids still tie a call's log lines together.
    pub(crate) fn ids(&self) -> &(TraceId, SpanId) {
        self.trace_ids.get_or_init(|| {
            let trace_id = self.trace_parent.as_ref().map(SpanContext::trace_id).or(self.caller_trace);
            (trace_id.unwrap_or_else(|| fastrand::u128(1..).into()), fastrand::u64(1..).into())
        })
    }

    /// Refuses a name that the host keeps from its guests.
    pub(crate) fn check_name(&self, kind: Named, name: &str) -> Result<()> {
        self.host().settings.names.check(kind, name, self.run.workflow_id())
    }

    /// The host's grants and the run's own folders, which this makes. One of the run's that cannot be made
    /// is left out: a guest that needs it asks for its path, and is told why then.
    pub(crate) fn open_folders(&self) -> Vec<OpenFolder> {
        let granted = self.host().sandbox.grants.iter().filter_map(|grant| {
            let path = &grant.place.given;
            let complain = |error: &_| {
                log_call!(WARN, self, %error, ?path, "a granted folder is gone, or a link has taken its place")
            };
            grant.open().inspect_err(complain).ok()
        });
        granted.chain([self.run.folders.make_output(), self.run.folders.make_temp()].into_iter().flatten()).collect()
    }

    /// A guest's wait on a lock or a tracker. Cancellation ends it, so the guest can use its grace period.
    pub(crate) async fn guest_wait<T>(&self, awaited: Awaited, work: impl Future<Output = Result<T>>) -> Result<T> {
        let _waiting = self.awaited.begin(awaited);
        self.host().slots.lending(unless(self.cancelled(), work)).await
    }

    /// A failure is only logged: the lease will end by itself.
    pub(crate) async fn release(&self, holding: Watched) {
        if let Err(error) = holding.release().await {
            log_call!(WARN, self, %error, "a release failed; its lease will free it");
        }
    }

    pub(crate) fn report(&self, phase: Phase) {
        if let Some(handler) = &self.on_phase {
            handler(phase);
        }
    }

    pub(crate) fn is_cancelled(&self) -> bool {
        self.cancellation.as_ref().is_some_and(CancellationToken::is_cancelled)
    }

    pub(crate) async fn cancelled(&self) -> Error {
        match &self.cancellation {
            Some(token) => token.cancelled().await,
            None => pending().await,
        }
        Error::cancelled()
    }

    /// Counts work in a tracker, nested under what this call already holds there, or else under `parent`.
    pub(crate) async fn increment(
        &self,
        tracker: &Tracker,
        parent: Option<String>,
        timeout: Duration,
    ) -> Result<Guard> {
        let parent = self.holdings.parent_in(tracker.name()).or(parent).unwrap_or_default();
        Ok(tracker.increment().under(&parent).timeout(timeout).await?)
    }

    /// Ends a wait on the backend when the caller gives up, or the backend outlasts the deadline.
    pub(crate) async fn wait_abandoned(&self) -> Error {
        tokio::select! {
            error = self.cancelled() => error,
            () = until(self.deadline.map(|deadline| deadline + BACKEND_SLACK)) => {
                Error::new(ErrorKind::WaitTimeout, "the backend did not answer before the deadline")
            }
        }
    }

    /// Ready when running work must stop: a lease is lost, the deadline has passed, or `grace` has
    /// passed since the cancellation.
    pub(crate) async fn must_stop(&self, grace: Duration) -> Error {
        let out_of_grace = async {
            self.cancelled().await;
            tokio::time::sleep(grace).await;
        };
        tokio::select! {
            biased;
            error = self.lease_lost() => error,
            () = until(self.deadline) => {
                Error::new(ErrorKind::Timeout, "the activity ran past its deadline and was stopped")
            }
            () = out_of_grace => Error::cancelled(),
        }
    }

    pub(crate) async fn lease_lost(&self) -> Error {
        let error = poll_fn(|context| self.holdings.poll_lost(context)).await;
        self.host().metrics.leases_lost.add(1, std::slice::from_ref(&self.activity.label));
        error
    }
}
