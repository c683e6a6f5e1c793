//! What a backend must do, and the operations and answers that pass between it and a session.
//!
//! Locks and trackers are one mechanism. Each is a pool of leased entries that either hold or wait in a
//! queue; an entry's [`Mode`] decides when it fits.

pub(crate) mod memory;
#[cfg(feature = "redis")]
pub(crate) mod redis;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use async_trait::async_trait;
use futures::stream::BoxStream;
use tokio::sync::oneshot;

use crate::{
    EventsFrom, Finding, Key, Lease, LockSpec, Name, Namespace, Note, Owner, ResourceId, Result, Spec, Threshold,
    TrackerSpec,
    session::{Claim, Resource, Session},
};

/// How many events a namespace keeps.
pub(crate) const EVENTS_KEPT: usize = 10_000;

/// How long after a failover clients may still be renewing at the old primary.
const GRACE: Duration = Duration::from_secs(1);

#[async_trait]
pub(crate) trait Backend: Send + Sync {
    /// Runs the request after every earlier one on its resource, then calls [`Request::finish`].
    fn submit(&self, session: &Session, request: Request);

    fn is_connected(&self) -> bool;

    /// Returns once every request submitted so far has run.
    async fn flush(&self) -> Result<()>;

    /// Starts telling the session of changes to every resource.
    async fn follow_changes(&self) -> Result<()>;

    async fn list(&self, namespace: Option<&Namespace>) -> Result<Vec<ResourceId>>;

    fn wants_events(&self, namespace: &Namespace) -> bool;

    async fn publish_event(&self, namespace: &Namespace, id: &str, event: &str) -> Result<()>;

    async fn events(&self, namespace: &Namespace, from: EventsFrom) -> Result<BoxStream<'static, Result<String>>>;

    async fn diagnose(&self) -> Vec<Finding>;
}

/// Names an entry. Every operation names its entry, which is what makes a replay harmless.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum EntryId {
    /// Renewed by the client that made it. A serial is never used twice.
    Leased { client: u64, serial: u64 },
    /// Belongs to no client, and lasts until it is released or its time is up.
    Detached(Arc<str>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    /// A lock's permit: fits while the held weight stays within the limit.
    Permit = 0,
    /// One unit of a tracker's work: fits while the gate is open.
    Guard = 1,
    /// Like a guard, but it stands for all of an instance's work, so its weight may lag.
    Share = 2,
    /// Closes a tracker's gate while queued or held, and fits when the tracker is empty.
    Drain = 3,
}

#[cfg_attr(not(feature = "redis"), expect(dead_code, reason = "memory needs no recovery, subscription or paging"))]
pub(crate) enum Op {
    /// Takes or queues an entry. `stamp` and `token`, where not zero, ask back the place or the grant
    /// that it had before Redis lost data.
    Acquire { claim: Arc<Claim>, stamp: u64, token: u64, again: bool },
    /// Extends an entry's lease and reports its state. It never makes an entry.
    Renew { id: EntryId, weight: u32, place: bool, replicas: u8 },
    /// Removes a claim's entry. It is submitted once for each claim.
    GiveBack(Arc<Claim>),
    /// Removes an entry; if `token` is not zero, only while it has that token. With `only_warn`, the
    /// entry stays and its holder is told that it is revoked.
    Release { id: EntryId, token: u64, only_warn: bool },
    /// Renames a held entry, unless the new name is taken. The entry of that name then lives for at least `ttl`.
    Detach { id: EntryId, to: EntryId, ttl: Duration },
    /// Only reports the view. With `watch`, later views of the tracker are pushed.
    Read { watch: bool },
    /// Lists a page of entries, and asks for the next change to be announced.
    Inspect { cursor: u64 },
    /// Replaces the configuration if its version is `expect` (zero for none).
    Configure { expect: u64, config: Option<Arc<Config>> },
    /// Puts back a configuration unless a newer one is there.
    Restore(Arc<Config>),
}

#[cfg(feature = "redis")]
impl Op {
    pub fn claim(&self) -> Option<&Claim> {
        match self {
            Self::Acquire { claim, .. } | Self::GiveBack(claim) => Some(claim),
            _ => None,
        }
    }
}

#[derive(Debug)]
pub(crate) enum Outcome {
    Granted {
        token: u64,
        lease: Duration,
        shared: bool,
    },
    Queued {
        stamp: u64,
        lease: Duration,
        place: u64,
    },
    /// There is no room, and the entry would not or may not queue.
    Refused,
    Overweight {
        limit: u32,
    },
    /// Granted, but too few replicas confirmed it.
    #[cfg_attr(not(feature = "redis"), expect(dead_code, reason = "memory has no replicas"))]
    Unreplicated {
        wanted: u8,
        confirmed: u64,
    },
    /// No such entry, or not the expected version.
    Missing,
    Done,
    Page(Box<Page>),
}

/// What is stored about a resource besides its entries.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Config {
    /// The backend's clock when it was written.
    pub version: u64,
    pub spec: Option<Spec>,
    pub owner: Option<Owner>,
    /// Set by `Tracker::set_blocked`, apart from any declaration.
    pub blocked: bool,
}

/// A resource as one operation left it.
#[derive(Clone, Debug, Default)]
pub(crate) struct View {
    /// Rises with every change, so that views can be put in order.
    pub clock: u64,
    /// Changes whenever Redis may have lost data.
    pub epoch: u64,
    /// The soonest that time alone can change anything.
    pub due: Option<Duration>,
    /// The weight held and the entries waiting with no key. For a tracker, its work.
    pub held: u64,
    pub waiting: u64,
    /// The same under all keys. For a tracker, its drains.
    pub keyed_held: u64,
    pub keyed_waiting: u64,
    /// Whether `held` includes a share, whose weight may lag.
    pub approximate: bool,
    /// How long ago Redis may have lost data.
    pub since_loss: Option<Duration>,
    pub config: Option<Arc<Config>>,
}

impl View {
    pub fn lock_spec(&self) -> Option<&LockSpec> {
        match self.config.as_ref()?.spec.as_ref()? {
            Spec::Lock(spec) => Some(spec),
            Spec::Tracker(_) => None,
        }
    }

    pub fn tracker_spec(&self) -> Option<&TrackerSpec> {
        match self.config.as_ref()?.spec.as_ref()? {
            Spec::Tracker(spec) => Some(spec),
            Spec::Lock(_) => None,
        }
    }

    pub fn min_replicas(&self) -> u8 {
        self.lock_spec().map_or(0, |spec| spec.min_replicas)
    }

    pub fn threshold(&self, undeclared: Threshold) -> u32 {
        self.tracker_spec().map_or(undeclared, |spec| spec.busy_threshold).get()
    }

    pub fn is_blocked_by_hand(&self) -> bool {
        self.config.as_ref().is_some_and(|config| config.blocked)
            || self.tracker_spec().is_some_and(|spec| spec.blocked)
    }

    pub fn is_gate_closed(&self) -> bool {
        self.keyed_held + self.keyed_waiting > 0 || self.tracker_spec().is_some_and(|spec| spec.suspend)
    }

    /// For how much longer holders that Redis forgot may still be at work.
    pub fn held_back(&self, undeclared: Lease) -> Option<Duration> {
        let declared =
            self.lock_spec().map(|spec| spec.lease_seconds).or(self.tracker_spec().map(|spec| spec.lease_seconds));
        (declared.unwrap_or(undeclared).get() + GRACE).checked_sub(self.since_loss?)
    }

    /// The soonest that time alone can change a verdict.
    pub fn fresh_for(&self, undeclared: Lease) -> Option<Duration> {
        self.due.into_iter().chain(self.held_back(undeclared)).min()
    }

    /// Every doubt counts as busy: a lagging count may be over any threshold.
    pub fn is_idle(&self, threshold: Threshold, lease: Lease) -> bool {
        self.held < u64::from(self.threshold(threshold))
            && !self.approximate
            && self.held_back(lease).is_none()
            && !self.is_blocked_by_hand()
    }
}

#[derive(Debug, Default)]
pub(crate) struct Page {
    /// Zero after the last page.
    pub cursor: u64,
    /// The backend's time, in Unix microseconds.
    pub now: u64,
    pub entries: Vec<Entry>,
}

#[derive(Clone, Debug)]
pub(crate) struct Entry {
    pub id: EntryId,
    pub mode: Mode,
    /// Zero while it waits. Otherwise also the time of the grant, in Unix microseconds.
    pub token: u64,
    /// The time of arrival, likewise.
    pub stamp: u64,
    pub weight: u32,
    pub max_locks: u32,
    pub priority: i32,
    pub key: Option<Key>,
    pub instance: Name,
    pub note: Option<Note>,
}

/// What a backend tells a client about one of its entries, unasked.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Notice {
    Granted {
        epoch: u64,
        stamp: u64,
        token: u64,
        shared: bool,
    },
    Revoked {
        token: u64,
    },
    /// Something changed: ask.
    Check,
}

pub(crate) struct Request {
    pub resource: Arc<Resource>,
    pub op: Op,
    pub reply_to: ReplyTo,
    /// No later than the backend saw it, so a lease counted from here never ends late.
    pub sent: Instant,
    /// How long to keep trying while Redis is unreachable.
    #[cfg_attr(not(feature = "redis"), expect(dead_code, reason = "memory is always reachable"))]
    pub patience: Duration,
}

pub(crate) enum ReplyTo {
    Nobody,
    Caller(oneshot::Sender<Result<(Outcome, View)>>),
    Claim(Asker),
}

/// A claim that waits for an answer. It is told if its request is dropped instead, as when a runtime stops.
pub(crate) struct Asker(Option<Arc<Claim>>);

impl From<&Arc<Claim>> for ReplyTo {
    fn from(claim: &Arc<Claim>) -> Self {
        Self::Claim(Asker(Some(claim.clone())))
    }
}

impl Drop for Asker {
    fn drop(&mut self) {
        if let Some(claim) = &self.0 {
            claim.unanswered();
        }
    }
}

impl Request {
    /// Hands over the answer. The resource must have observed the view already.
    pub fn finish(self, session: &Session, now: Instant, result: Result<(Outcome, &View)>) -> Option<Wakeup> {
        let news = match self.reply_to {
            ReplyTo::Nobody => return None,
            ReplyTo::Caller(caller) => News::Answer(caller, result.map(|(outcome, view)| (outcome, view.clone()))),
            ReplyTo::Claim(mut asker) => {
                let claim = asker.0.take()?;
                claim.answered(session, &self.op, self.sent, now, result).then_some(News::Phase(claim))?
            }
        };
        Some(Wakeup(Some(news)))
    }
}

/// Wakes whoever waits for an answer, when it is dropped.
pub(crate) struct Wakeup(Option<News>);

enum News {
    Answer(oneshot::Sender<Result<(Outcome, View)>>, Result<(Outcome, View)>),
    Phase(Arc<Claim>),
}

impl Drop for Wakeup {
    fn drop(&mut self) {
        match self.0.take() {
            Some(News::Answer(caller, answer)) => drop(caller.send(answer)),
            Some(News::Phase(claim)) => claim.announce(),
            None => {}
        }
    }
}
