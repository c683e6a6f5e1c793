//! What all the attempts of one call share, and the ways in which a call is stopped.

use std::future::{pending, poll_fn};
use std::pin::pin;
use std::sync::OnceLock;
use std::task::Poll;
use std::time::{Duration, Instant};

use opentelemetry::trace::{SpanId, TraceId};
use parking_lot::Mutex;
use penstock_core::{Guard, Name, Tracker};
use tokio_util::sync::CancellationToken;

use crate::holdings::Holdings;
use crate::host::Shared;
use crate::{Activity, Error, ErrorKind, Phase, Result, RetryPolicy, Run};

/// Longer waits are cut to this, which keeps all arithmetic on instants in range.
pub(crate) const LONGEST_WAIT: Duration = Duration::from_secs(365 * 24 * 3600);

/// For a wait that nobody bounded.
pub(crate) const DEFAULT_WAIT: Duration = Duration::from_secs(600);

/// How long past the deadline the backend has to report a timeout itself, naming the holders.
const BACKEND_SLACK: Duration = Duration::from_millis(250);

type HeartbeatHandler = Box<dyn Fn(Option<&str>) + Send + Sync>;

pub(crate) struct Scope {
    pub run: Run,
    pub activity: Activity,
    pub deadline: Option<Instant>,
    pub lock_timeout: Option<Duration>,
    pub retry: RetryPolicy,
    pub priority: Option<i32>,
    pub cancellation: Option<CancellationToken>,
    pub grace: Duration,
    pub trace_parent: Option<String>,
    pub on_heartbeat: Option<HeartbeatHandler>,
    pub on_phase: Option<Box<dyn Fn(Phase) + Send + Sync>>,
    pub queue_places: bool,
    pub progress: Mutex<Option<String>>,
    /// Unset while nobody listens to spans.
    pub trace_ids: OnceLock<(TraceId, SpanId)>,
    pub holdings: Holdings,
}

impl Scope {
    pub(crate) fn host(&self) -> &Shared {
        self.run.host()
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
        name: &Name,
        parent: Option<String>,
        timeout: Duration,
    ) -> Result<Guard> {
        let increment = tracker.increment().timeout(timeout);
        Ok(match self.holdings.parent_in(name).or(parent) {
            Some(parent) => increment.under(&parent).await?,
            None => increment.await?,
        })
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
        self.host().metrics.leases_lost.add(1, std::slice::from_ref(&self.activity.0.label));
        error
    }
}

/// Ready at an instant, if there is one. It reads the clock too, since timers fire late under load.
pub(crate) async fn until(instant: Option<Instant>) {
    let Some(instant) = instant else {
        return pending().await;
    };
    let mut timer = pin!(tokio::time::sleep_until(instant.into()));
    poll_fn(|context| if Instant::now() >= instant { Poll::Ready(()) } else { timer.as_mut().poll(context) }).await;
}

/// Does `work` unless `stop` comes first.
///
/// `stop` is not started until `work` has to wait, so work that never waits pays for no timer. From
/// then on it is asked first, so work never resumes after it should have stopped.
pub(crate) async fn unless<T>(stop: impl Future<Output = Error>, work: impl Future<Output = Result<T>>) -> Result<T> {
    let (mut stop, mut work, mut has_waited) = (pin!(stop), pin!(work), false);
    poll_fn(|context| {
        if has_waited && let Poll::Ready(error) = stop.as_mut().poll(context) {
            return Poll::Ready(Err(error));
        }
        match work.as_mut().poll(context) {
            Poll::Pending if !std::mem::replace(&mut has_waited, true) => stop.as_mut().poll(context).map(Err),
            outcome => outcome,
        }
    })
    .await
}
