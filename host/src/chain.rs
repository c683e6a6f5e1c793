//! The chain of interceptors, and the calls and runs that pass through it. A run carries the chain and
//! the chain hears of the run, so they are defined together.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use futures::future::BoxFuture;

use crate::activity::Body;
use crate::holdings::NeededPermit;
use crate::payload::check_json;
use crate::run::RunContext;
use crate::scope::Scope;
use crate::waits::DEFAULT_WAIT;
use crate::{Definition, Error, ErrorKind, MAX_PAYLOAD, Named, Result};

/// From the outside in. The last link runs the activity.
pub(crate) type Chain = Arc<[Box<dyn Interceptor>]>;

/// Code that runs around calls and runs. Add one with [`HostBuilder::interceptor`](crate::HostBuilder::interceptor).
///
/// ```
/// use penstock_host::{Call, Error, ErrorKind, Interceptor, Next, Result, async_trait};
///
/// struct ReadOnly;
///
/// #[async_trait]
/// impl Interceptor for ReadOnly {
///     async fn call(&self, call: &mut Call, next: Next<'_>) -> Result<String> {
///         if call.definition().name == "migrate" {
///             return Err(Error::new(ErrorKind::Denied, "migrations are frozen"));
///         }
///         next.run(call).await
///     }
/// }
/// ```
#[async_trait]
pub trait Interceptor: Send + Sync + 'static {
    /// When false, this call skips the interceptor at no cost.
    fn applies(&self, _call: &Call) -> bool {
        true
    }

    /// Wraps the rest of the chain. The deadline bounds `next`; waits of your own are yours to bound.
    async fn call(&self, call: &mut Call, next: Next<'_>) -> Result<String>;

    /// Hears that a run starts. It must not block.
    fn run_started(&self, _run: &Run) {}

    /// Hears once that a run has ended. Inner interceptors hear first.
    async fn run_ended(&self, _run: &Run, _outcome: Outcome) {}
}

/// The rest of the chain, which ends in the activity.
#[derive(Clone, Copy)]
pub struct Next<'a>(&'a [Box<dyn Interceptor>]);

impl<'a> Next<'a> {
    pub(crate) fn new(chain: &'a [Box<dyn Interceptor>]) -> Self {
        Self(chain)
    }

    /// Passes the call on.
    pub fn run<'c>(self, call: &'c mut Call) -> BoxFuture<'c, Result<String>>
    where
        'a: 'c,
    {
        match self.0.iter().position(|interceptor| interceptor.applies(call)) {
            Some(index) => self.0[index].call(call, Next(&self.0[index + 1..])),
            None => unreachable!("the last link applies to every call, and passes none on"),
        }
    }
}

impl fmt::Debug for Next<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Next").finish_non_exhaustive()
    }
}

/// How a run ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Outcome {
    /// It did what was asked.
    Completed,
    /// It failed or timed out.
    Failed,
    /// It was told to stop.
    Cancelled,
}

/// One run of a workflow on this host. Clones share everything.
#[derive(Clone)]
pub struct Run {
    pub(crate) context: Arc<RunContext>,
    pub(crate) chain: Chain,
}

/// A call in progress, as an [`Interceptor`] sees it.
pub struct Call {
    pub(crate) scope: Arc<Scope>,
    pub(crate) run: Run,
    pub(crate) body: Body,
    pub(crate) input: String,
    pub(crate) attempt: u32,
    /// When this attempt gives up waiting.
    pub(crate) start_by: Option<Instant>,
    /// In the order of the definition's locks, while they are held.
    pub(crate) permits: Vec<NeededPermit>,
    /// Whether the guest has started under those permits, and so may have spent what they cost.
    pub(crate) has_started: AtomicBool,
}

impl Call {
    /// The activity's name and needs.
    pub fn definition(&self) -> &Definition {
        self.scope.activity.definition()
    }

    /// The run that it belongs to.
    pub fn run(&self) -> &Run {
        &self.run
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
        if !Arc::ptr_eq(&scope.activity.host, &scope.run.host) {
            return Err(Error::invalid(format!("{name} was loaded by another host; load it with this run's")));
        }
        if scope.deadline.is_none() && !self.definition().locks.is_empty() {
            let message = format!("{name} needs a lock, so its call needs a deadline; set a timeout");
            return Err(Error::new(ErrorKind::MissingDeadline, message));
        }
        self.definition().locks.iter().try_for_each(|lock| scope.check_name(Named::Lock, lock.name.as_str()))?;
        let mut trackers = self.definition().trackers.iter();
        trackers.try_for_each(|tracker| scope.check_name(Named::Tracker, tracker.name.as_str()))?;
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
        let activity = self.scope.activity.name();
        f.debug_struct("Call").field("activity", &activity).field("attempt", &self.attempt).finish_non_exhaustive()
    }
}
