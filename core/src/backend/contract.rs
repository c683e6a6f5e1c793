//! What a backend must do, and whom it reports to.

use std::{
    sync::{Arc, Weak},
    task::Waker,
    time::{Duration, Instant},
};

use async_trait::async_trait;
use futures::stream::BoxStream;
use tokio::sync::oneshot;

use crate::{
    EventsFrom, Finding, Namespace, ResourceId, Result,
    protocol::{Notice, Op, Outcome, PATIENCE, Target, View},
};

/// How many events a namespace keeps.
pub(super) const EVENTS_KEPT: usize = 10_000;

#[async_trait]
pub(crate) trait Backend: Send + Sync {
    /// Is called once, before any claim's request.
    fn report_to(&self, listener: Weak<dyn Listener>);

    /// Runs the request after every earlier one on its resource, reports the view, then calls [`Request::finish`].
    fn submit(&self, request: Request);

    fn is_connected(&self) -> bool;

    /// Returns once every request submitted so far has run.
    async fn flush(&self) -> Result<()>;

    /// Runs an operation in each part of the backend that can lose data by itself, and gives their views.
    async fn ask_partitions(&self, op: Op) -> Result<Vec<View>>;

    /// Starts reporting changes to every resource.
    async fn follow_changes(&self) -> Result<()>;

    async fn list(&self, namespace: Option<&Namespace>, extent: Extent) -> Result<Vec<ResourceId>>;

    fn wants_events(&self, namespace: &Namespace) -> bool;

    /// Takes pairs of id and event.
    async fn publish_events(&self, namespace: &Namespace, events: &[(&str, &str)]) -> Result<()>;

    async fn events(&self, namespace: &Namespace, from: EventsFrom) -> Result<BoxStream<'static, Result<String>>>;

    async fn diagnose(&self) -> Vec<Finding>;
}

/// How hard to look for resources.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Extent {
    /// All of them, or an error.
    Whole,
    /// Those that are quickly found.
    Sample,
}

/// Takes in what a backend learns. It may submit requests meanwhile. Where it returns a waker, someone is waiting
/// for the news, and the backend picks the moment to wake them.
pub(crate) trait Listener: Send + Sync {
    /// A view that was answered or pushed.
    fn viewed(&self, path: &str, view: &View, now: Instant);

    fn answered(&self, serial: u64, answer: Result<(Outcome, &View)>, now: Instant) -> Option<Waker>;

    fn noticed(&self, serial: u64, notice: Notice, now: Instant) -> Option<Waker>;

    /// A resource has changed since its entries were last listed.
    fn changed(&self, id: ResourceId);

    /// Pushes about the chosen resources may have been lost.
    fn missed(&self, chosen: &dyn Fn(&Target) -> bool);

    /// No pushes about the chosen resources come for now, so whoever waits for one must ask.
    fn poll(&self, chosen: &dyn Fn(&Target) -> bool);

    /// Whether anyone still wants this resource's views pushed.
    fn is_watching(&self, path: &str) -> bool;

    /// The backend's runtime has stopped, and requests were dropped unanswered.
    fn stopped(&self);
}

pub(crate) struct Request {
    pub target: Arc<Target>,
    pub op: Op,
    pub reply_to: ReplyTo,
    pub sent: Instant,
    /// How long to keep trying while Redis is unreachable.
    pub patience: Duration,
    /// Whether it comes from a future that holds no lock, and will now wait for the answer.
    pub awaited: bool,
    /// Whether another client is likely to be waiting for what it frees.
    pub wakes_others: bool,
}

pub(crate) enum ReplyTo {
    Nobody,
    Caller(oneshot::Sender<Result<(Outcome, View)>>),
    /// The listener, with this serial.
    Claim(u64),
}

impl Request {
    pub fn new(target: &Arc<Target>, op: Op, reply_to: ReplyTo, sent: Instant) -> Self {
        let awaited = matches!(reply_to, ReplyTo::Caller(_));
        Self { target: target.clone(), op, reply_to, sent, patience: PATIENCE, awaited, wakes_others: false }
    }

    /// Hands over the answer.
    pub(super) fn finish(
        self,
        listener: Option<&dyn Listener>,
        now: Instant,
        answer: Result<(Outcome, &View)>,
    ) -> Option<Wakeup> {
        let news = match self.reply_to {
            ReplyTo::Nobody => return None,
            ReplyTo::Caller(caller) => News::Answer(caller, answer.map(|(outcome, view)| (outcome, view.clone()))),
            ReplyTo::Claim(serial) => News::Phase(listener?.answered(serial, answer, now)?),
        };
        Some(Wakeup(Some(news)))
    }
}

/// Wakes whoever waits for some news, when it is dropped.
pub(super) struct Wakeup(Option<News>);

enum News {
    Answer(oneshot::Sender<Result<(Outcome, View)>>, Result<(Outcome, View)>),
    Phase(Waker),
}

impl From<Waker> for Wakeup {
    fn from(waker: Waker) -> Self {
        Self(Some(News::Phase(waker)))
    }
}

impl Drop for Wakeup {
    fn drop(&mut self) {
        match self.0.take() {
            Some(News::Answer(caller, answer)) => drop(caller.send(answer)),
            Some(News::Phase(waker)) => waker.wake(),
            None => {}
        }
    }
}
