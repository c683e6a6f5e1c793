//! How a call of an activity is asked for.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::BoxFuture;
use opentelemetry::trace::{SpanContext, SpanId, TraceFlags, TraceId, TraceState};
use tokio_util::sync::CancellationToken;

use crate::activity::Body;
use crate::holdings::Holdings;
use crate::scope::Scope;
use crate::waits::LONGEST_WAIT;
use crate::{Activity, Call, Next, Phase, Result, RetryPolicy, Run};

/// A call yet to be made. Await it for the activity's result: JSON, on one line.
///
/// Dropping the future stops the guest and releases everything.
#[must_use = "a call does nothing until it is awaited"]
pub struct CallBuilder {
    scope: Scope,
    run: Run,
    body: Body,
    input: String,
    attempt: u32,
}

impl Run {
    /// Starts to describe a call of `activity`, whose input is JSON.
    pub fn call(&self, activity: &Activity, input: impl Into<String>) -> CallBuilder {
        CallBuilder::new(self, activity, input.into())
    }
}

impl CallBuilder {
    fn new(run: &Run, activity: &Activity, input: String) -> Self {
        let scope = Scope {
            run: run.context.clone(),
            activity: activity.needs.clone(),
            deadline: None,
            lock_timeout: None,
            retry: run.host().settings.retry,
            priority: None,
            cancellation: None,
            grace: Duration::ZERO,
            trace_parent: None,
            caller_trace: None,
            on_heartbeat: None,
            on_phase: None,
            queue_places: false,
            progress: Default::default(),
            trace_ids: Default::default(),
            awaited: Default::default(),
            holdings: Holdings::new(run.host().metrics.lock_hold.clone()),
        };
        Self { scope, run: run.clone(), body: activity.body.clone(), input, attempt: 1 }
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
    /// with [`ErrorKind::WaitTimeout`](crate::ErrorKind::WaitTimeout), and the guest has not started.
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
        self.scope.trace_parent = parse_traceparent(traceparent);
        self
    }

    pub(crate) fn in_trace_of(mut self, caller: &Scope) -> Self {
        self.scope.caller_trace = Some(caller.ids().0);
        self
    }
}

impl IntoFuture for CallBuilder {
    type Output = Result<String>;
    type IntoFuture = BoxFuture<'static, Result<String>>;

    fn into_future(self) -> Self::IntoFuture {
        let Self { scope, run, body, input, attempt } = self;
        let chain = run.chain.clone();
        let mut call = Call {
            scope: Arc::new(scope),
            run,
            body,
            input,
            attempt,
            start_by: None,
            permits: Vec::new(),
            has_started: false.into(),
        };
        Box::pin(async move { Next::new(&chain).run(&mut call).await })
    }
}

impl fmt::Debug for CallBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CallBuilder").field("activity", &self.scope.activity.name()).finish_non_exhaustive()
    }
}

fn parse_traceparent(header: &str) -> Option<SpanContext> {
    let mut parts = header.trim().split('-');
    let mut hex =
        |digits| parts.next().filter(|part| part.len() == digits && part.bytes().all(|b| b.is_ascii_hexdigit()));
    hex(2).filter(|version| *version != "ff")?;
    let (trace, span) = (TraceId::from_hex(hex(32)?).ok()?, SpanId::from_hex(hex(16)?).ok()?);
    let flags = TraceFlags::new(u8::from_str_radix(hex(2)?, 16).ok()?) & TraceFlags::SAMPLED;
    Some(SpanContext::new(trace, span, flags, true, TraceState::default())).filter(SpanContext::is_valid)
}
