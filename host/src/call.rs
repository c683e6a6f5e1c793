//! One call of an activity: how it is asked for, and what interceptors see of it.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::BoxFuture;
use tokio_util::sync::CancellationToken;

use crate::payload::check_json;
use crate::scope::{DEFAULT_WAIT, LONGEST_WAIT, Scope};
use crate::{Activity, Definition, Error, ErrorKind, MAX_PAYLOAD, Next, Result, RetryPolicy, Run};

/// A step in a call's life, for [`CallBuilder::on_phase`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Phase {
    /// It has asked for its locks, or given them back to wait at a closed gate.
    Waiting,
    /// It is in the queue of its one lock. Only for a call with [`CallBuilder::queue_places`].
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

/// A call yet to be made. Await it for the activity's result: JSON, on one line.
///
/// Dropping the future stops the guest and releases everything.
#[must_use = "a call does nothing until it is awaited"]
pub struct CallBuilder {
    scope: Scope,
    input: String,
    attempt: u32,
}

impl CallBuilder {
    pub(crate) fn new(run: &Run, activity: &Activity, input: String) -> Self {
        let scope = Scope {
            run: run.clone(),
            activity: activity.clone(),
            deadline: None,
            lock_timeout: None,
            retry: run.host().settings.retry,
            priority: None,
            cancellation: None,
            grace: Duration::ZERO,
            trace_parent: None,
            on_heartbeat: None,
            on_phase: None,
            queue_places: false,
            progress: Default::default(),
            trace_ids: Default::default(),
            holdings: Default::default(),
        };
        Self { scope, input, attempt: 1 }
    }

    /// Sets the deadline to this long from now.
    pub fn timeout(self, timeout: Duration) -> Self {
        self.deadline(Instant::now() + timeout.min(LONGEST_WAIT))
    }

    /// When the whole call ends, with its waits and retries. A locked activity must have one.
    pub fn deadline(mut self, deadline: Instant) -> Self {
        self.scope.deadline = Some(deadline);
        self
    }

    /// Bounds each attempt's wait for its locks, gates and instance. Past it the attempt fails
    /// with [`ErrorKind::WaitTimeout`], and the guest has not started.
    pub fn lock_timeout(mut self, timeout: Duration) -> Self {
        self.scope.lock_timeout = Some(timeout.min(LONGEST_WAIT));
        self
    }

    /// The number of the first attempt, for a caller that does its own retrying. Default 1.
    pub fn attempt(mut self, attempt: u32) -> Self {
        self.attempt = attempt.max(1);
        self
    }

    /// Takes the place of the host's policy.
    pub fn retry(mut self, policy: RetryPolicy) -> Self {
        self.scope.retry = policy;
        self
    }

    /// Takes the place of the priority in the activity's definition.
    pub fn priority(mut self, priority: i32) -> Self {
        self.scope.priority = Some(priority);
        self
    }

    /// When `token` is cancelled, a waiting call ends at once. A running guest is told, and is
    /// stopped after `grace`; what it returns before then is the result.
    pub fn cancellation(mut self, token: CancellationToken, grace: Duration) -> Self {
        self.scope.cancellation = Some(token);
        self.scope.grace = grace.min(LONGEST_WAIT);
        self
    }

    /// The JSON that an earlier attempt last reported, for the guest to read.
    pub fn progress(mut self, json: impl Into<String>) -> Self {
        *self.scope.progress.get_mut() = Some(json.into());
        self
    }

    /// Hears each heartbeat of the guest, with its progress as JSON. It must not block.
    pub fn on_heartbeat(mut self, handler: impl Fn(Option<&str>) + Send + Sync + 'static) -> Self {
        self.scope.on_heartbeat = Some(Box::new(handler));
        self
    }

    /// Hears each step of the call. It must not block.
    pub fn on_phase(mut self, handler: impl Fn(Phase) + Send + Sync + 'static) -> Self {
        self.scope.on_phase = Some(Box::new(handler));
        self
    }

    /// Adds [`Phase::Queued`] to the steps. While the call waits, it then asks for its place once a second.
    pub fn queue_places(mut self) -> Self {
        self.scope.queue_places = true;
        self
    }

    /// Puts the call's span under a W3C `traceparent`, and not under the current span. A malformed
    /// one is ignored.
    pub fn trace_parent(mut self, traceparent: &str) -> Self {
        self.scope.trace_parent = Some(traceparent.into());
        self
    }
}

impl IntoFuture for CallBuilder {
    type Output = Result<String>;
    type IntoFuture = BoxFuture<'static, Result<String>>;

    fn into_future(self) -> Self::IntoFuture {
        let Self { scope, input, attempt } = self;
        let mut call = Call {
            scope: Arc::new(scope),
            input,
            attempt,
            start_by: None,
            tokens: Vec::new(),
            closed_gate: None,
            passed_gate: None,
        };
        Box::pin(async move {
            let run = call.run().clone();
            Next::new(&run.host().chain).run(&mut call).await
        })
    }
}

impl fmt::Debug for CallBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CallBuilder").field("activity", &self.scope.activity).finish_non_exhaustive()
    }
}

/// A call in progress, as an [`Interceptor`](crate::Interceptor) sees it.
pub struct Call {
    pub(crate) scope: Arc<Scope>,
    pub(crate) input: String,
    pub(crate) attempt: u32,
    /// When this attempt gives up waiting.
    pub(crate) start_by: Option<Instant>,
    /// In the order of the definition's locks, while they are held.
    pub(crate) tokens: Vec<u64>,
    /// Which of the definition's trackers turned this attempt back while it held permits.
    pub(crate) closed_gate: Option<usize>,
    /// That tracker, and the guard got by waiting at its gate.
    pub(crate) passed_gate: Option<(usize, penstock_core::Guard)>,
}

impl Call {
    /// The activity's name and needs.
    pub fn definition(&self) -> &Definition {
        self.scope.activity.definition()
    }

    /// The run that it belongs to.
    pub fn run(&self) -> &Run {
        &self.scope.run
    }

    /// The input, as JSON.
    pub fn input(&self) -> &str {
        &self.input
    }

    /// The number of the current attempt.
    pub fn attempt(&self) -> u32 {
        self.attempt
    }

    /// When the whole call ends.
    pub fn deadline(&self) -> Option<Instant> {
        self.scope.deadline
    }

    /// Refuses a call that no attempt could complete.
    pub(crate) fn check(&self) -> Result<()> {
        let (scope, name) = (&self.scope, &self.definition().name);
        if !std::ptr::eq(&*scope.activity.0.host.0, scope.host()) {
            return Err(Error::invalid(format!("{name} was loaded by another host; load it with this run's")));
        }
        if scope.deadline.is_none() && !self.definition().locks.is_empty() {
            let message = format!("{name} needs a lock, so its call needs a deadline; set a timeout");
            return Err(Error::new(ErrorKind::MissingDeadline, message));
        }
        check_json("the input", &self.input, MAX_PAYLOAD)
    }

    pub(crate) fn begin_attempt(&mut self) {
        let patience = self.scope.lock_timeout.map(|timeout| Instant::now() + timeout);
        self.start_by = patience.into_iter().chain(self.scope.deadline).min();
    }

    /// How much longer this attempt may wait for a lock or a gate.
    pub(crate) fn wait_left(&self) -> Duration {
        self.start_by.map_or(DEFAULT_WAIT, |instant| instant.saturating_duration_since(Instant::now()))
    }
}

impl fmt::Debug for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let activity = &self.scope.activity;
        f.debug_struct("Call").field("activity", activity).field("attempt", &self.attempt).finish_non_exhaustive()
    }
}
