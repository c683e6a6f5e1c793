//! The state that all handles of one client share, whatever the backend.

mod claim;
mod hold;
mod keeper;
mod resource;

use std::{
    collections::HashMap,
    sync::{
        Arc, Once, Weak,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rustc_hash::FxBuildHasher;
use tokio::{
    runtime::Handle,
    sync::{broadcast, oneshot},
};

pub(crate) use self::{
    claim::{Ask, Claim, Terms},
    hold::Hold,
    resource::{Resource, Sighting},
};
use self::{keeper::Alarm, resource::Resources};
use crate::{
    Error, ErrorKind, Lease, Name, ResourceId, Result, Update,
    backend::{Backend, Notice, Op, Outcome, ReplyTo, Request, View},
    settings::LONGEST_WAIT,
};

/// How long a call keeps trying while Redis is unreachable.
pub(crate) const PATIENCE: Duration = Duration::from_secs(5);

/// The same for putting back a declaration. Redis accepts one for at least this long after a loss.
const RESTORE_PATIENCE: Duration = Duration::from_secs(60);

/// How far a reader of `Client::updates` may lag before it is told to resync instead.
const UPDATES_KEPT: usize = 4096;

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub instance: Name,
    pub lease: Lease,
    pub retry_interval: Duration,
}

pub(crate) struct Session {
    /// Tells this client from every other.
    pub id: u64,
    pub settings: Settings,
    pub backend: Box<dyn Backend>,
    pub resources: Resources,
    /// Where background tasks run; the first caller's runtime if none.
    runtime: Option<Handle>,
    claims: Mutex<HashMap<u64, Arc<Claim>, FxBuildHasher>>,
    serial: AtomicU64,
    updates: std::sync::OnceLock<broadcast::Sender<Update>>,
    alarm: Arc<Alarm>,
    keeper: Once,
}

impl Session {
    pub fn new(
        settings: Settings,
        runtime: Option<Handle>,
        backend: impl FnOnce(u64, Weak<Self>) -> Box<dyn Backend>,
    ) -> Arc<Self> {
        // Seeded by the system, so that forks and programs that seed their own generator still differ.
        let id = std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), (std::process::id(), Instant::now()));
        Arc::new_cyclic(|session| Self {
            id,
            settings,
            backend: backend(id, session.clone()),
            resources: Resources::default(),
            runtime,
            claims: Mutex::default(),
            serial: AtomicU64::new(1),
            updates: std::sync::OnceLock::new(),
            alarm: Arc::default(),
            keeper: Once::new(),
        })
    }

    pub fn submit(&self, resource: &Arc<Resource>, op: Op, reply_to: ReplyTo, patience: Duration) {
        self.backend.submit(self, Request { resource: resource.clone(), op, reply_to, sent: Instant::now(), patience });
    }

    /// Runs an operation and waits for its answer.
    pub async fn call(&self, resource: &Arc<Resource>, op: Op) -> Result<(Outcome, View)> {
        let (caller, answer) = oneshot::channel();
        self.submit(resource, op, ReplyTo::Caller(caller), PATIENCE);
        answer.await.map_err(|_| stopped())?
    }

    /// Reads a resource once every lapsed lease in it is cleared away, which a backend does in bounded steps.
    pub async fn settle(&self, resource: &Arc<Resource>) -> Result<View> {
        const MOST_STEPS: usize = 1000;
        let mut steps = 0;
        loop {
            let (_, view) = self.call(resource, Op::Read { watch: false }).await?;
            steps += 1;
            if view.due != Some(Duration::ZERO) || steps == MOST_STEPS {
                return Ok(view);
            }
        }
    }

    /// The error of a wait that ran out. An outage is the cause, if there is one.
    pub fn timed_out(&self, id: &ResourceId, why: &str, timeout: Duration) -> Error {
        if !self.backend.is_connected() {
            return Error::unavailable(format!("Redis could not be reached while waiting for {id}"));
        }
        let waited = humantime::format_duration(Duration::from_millis(timeout.min(LONGEST_WAIT).as_millis() as u64));
        Error::new(ErrorKind::Timeout, format!("{id} {why} after a wait of {waited}"))
    }

    /// Takes in a view that a backend answered or pushed.
    pub fn observe(&self, resource: &Arc<Resource>, view: &View, now: Instant) {
        if let Some(forgotten) = resource.observe(view, now) {
            self.submit(resource, Op::Restore(forgotten), ReplyTo::Nobody, RESTORE_PATIENCE);
        }
        if view.due.is_some_and(|due| due < keeper::TICK) {
            self.alarm.ring();
        }
    }

    pub fn notify(&self, serial: u64, notice: Notice) {
        let claim = self.claims.lock().get(&serial).cloned();
        if let Some(claim) = claim {
            claim.notified(self, notice);
        }
    }

    pub fn changed(&self, id: ResourceId) {
        self.announce(Update::Changed(id));
    }

    /// Asks after everything in the chosen resources, because pushes about them may have been lost.
    #[cfg(feature = "redis")]
    pub fn resync(&self, chosen: impl Fn(&Resource) -> bool) {
        for resource in self.resources.all().iter().filter(|resource| chosen(resource)) {
            if resource.view().config.is_some() {
                // The answer shows whether the declaration needs restoring.
                self.submit(resource, Op::Read { watch: false }, ReplyTo::Nobody, PATIENCE);
            }
            resource.doubt();
        }
        for claim in self.claims().iter().filter(|claim| chosen(&claim.resource)) {
            claim.notified(self, Notice::Check);
        }
        self.announce(Update::Resync);
    }

    pub fn updates(&self) -> broadcast::Receiver<Update> {
        self.updates.get_or_init(|| broadcast::Sender::new(UPDATES_KEPT)).subscribe()
    }

    fn announce(&self, update: Update) {
        if let Some(updates) = self.updates.get() {
            drop(updates.send(update));
        }
    }

    fn claims(&self) -> Vec<Arc<Claim>> {
        self.claims.lock().values().cloned().collect()
    }

    fn enrol(self: &Arc<Self>, resource: &Arc<Resource>, terms: &Arc<Terms>, ask: Ask) -> Arc<Claim> {
        let serial = self.serial.fetch_add(1, Ordering::Relaxed);
        let claim = Arc::new(Claim::new(self.id, serial, resource.clone(), terms.clone(), ask));
        self.claims.lock().insert(serial, claim.clone());
        self.keeper.call_once(|| {
            let runtime = self.runtime.clone().unwrap_or_else(Handle::current);
            runtime.spawn(keeper::run(Arc::downgrade(self), self.alarm.clone()));
        });
        self.alarm.ring_if_parked();
        claim
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.alarm.ring();
    }
}

pub(crate) fn stopped() -> Error {
    Error::unavailable("the runtime that this client was made on has stopped")
}
