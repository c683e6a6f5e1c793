//! What a client knows of one lock or tracker.

use std::{
    any::Any,
    collections::HashMap,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, AtomicUsize, Ordering},
    },
    time::Instant,
};

use parking_lot::Mutex;
use tokio::sync::broadcast;

use crate::{
    Key, ResourceId,
    protocol::{Mode, Op, Target, View},
};

/// How many views a tracker's reader may lag by before it reads afresh.
const SIGHTINGS_KEPT: usize = 64;

pub(crate) struct Resource {
    pub id: ResourceId,
    pub target: Arc<Target>,
    /// How many of this client's claims wait here.
    pub(super) waiters: AtomicUsize,
    /// Is locked while someone finds out who is in the way.
    pub blame: tokio::sync::Mutex<Option<Box<Blame>>>,
    /// Whether a drain has looked for a lock of the same name.
    pub was_drained: AtomicBool,
    known: Mutex<Known>,
    sightings: OnceLock<broadcast::Sender<Sighting>>,
    sharing: OnceLock<Box<dyn Sharing>>,
}

/// Who was last found to be in the way of a request with this mode and key.
pub(crate) struct Blame {
    pub about: (Mode, Option<Key>),
    pub good_until: Instant,
    pub line: Option<String>,
}

/// Where a client's increments of a tracker find a share to join.
pub(crate) trait Sharing: Any + Send + Sync {
    /// Lets nobody join the shares that there are.
    fn close(&self);
}

#[derive(Default)]
struct Known {
    view: View,
    recheck: Option<Instant>,
    /// Whether a paced lock's wake-ups have been asked for.
    watching: bool,
}

#[derive(Clone)]
pub(crate) enum Sighting {
    View(View),
    /// Views may have been missed.
    Gap,
}

impl Resource {
    fn new(id: ResourceId, path: Arc<str>) -> Self {
        let target = Target::new(id.kind, path);
        Self {
            id,
            target,
            waiters: AtomicUsize::new(0),
            blame: tokio::sync::Mutex::default(),
            was_drained: AtomicBool::new(false),
            known: Mutex::default(),
            sightings: OnceLock::new(),
            sharing: OnceLock::new(),
        }
    }

    /// The newest view seen.
    pub fn view(&self) -> View {
        self.known.lock().view.clone()
    }

    /// Whether anyone waited when it was last seen.
    pub fn has_waiters(&self) -> bool {
        self.known.lock().view.has_waiters()
    }

    /// Whether a claim of this client waits here.
    pub fn is_awaited(&self) -> bool {
        self.waiters.load(Ordering::Relaxed) > 0
    }

    /// This client's own work in the tracker. All callers name the same `T`.
    pub fn sharing<T: Sharing + Default>(&self) -> &T {
        let sharing: &dyn Any = &**self.sharing.get_or_init(|| Box::<T>::default());
        sharing.downcast_ref().expect("a tracker's work has one type")
    }

    pub fn watch(&self) -> broadcast::Receiver<Sighting> {
        self.sightings.get_or_init(|| broadcast::Sender::new(SIGHTINGS_KEPT)).subscribe()
    }

    pub fn is_watched(&self) -> bool {
        self.sightings.get().is_some_and(|sightings| sightings.receiver_count() > 0)
    }

    /// Takes in a view. Returns the operations that put back what Redis has lost since the last.
    pub(super) fn observe(&self, view: &View, client: u64, now: Instant) -> Vec<Op> {
        let mut known = self.known.lock();
        let mut restorations = Vec::new();
        if (view.epoch, view.clock) >= (known.view.epoch, known.view.clock) {
            restorations = view.restorations(&known.view);
            known.view.clone_from(view);
            known.recheck = view.recheck_in(client).map(|due| now + due);
            if let Some(sharing) = self.sharing.get()
                && !view.may_share()
            {
                sharing.close();
            }
        }
        drop(known);
        self.show(|| Sighting::View(view.clone()));
        restorations
    }

    /// Runs `open` if increments may join a share. No view that says otherwise is observed meanwhile.
    pub fn if_sharing(&self, open: impl FnOnce()) {
        let known = self.known.lock();
        if known.view.may_share() {
            open();
        }
    }

    pub(super) fn doubt(&self) {
        self.known.lock().watching = false;
        self.show(|| Sighting::Gap);
    }

    pub(super) fn needs_look_by(&self, moment: Instant) -> bool {
        let known = self.known.lock();
        known.recheck.is_some_and(|at| at < moment) || (known.view.pacing.is_some() && !known.watching)
    }

    /// Whether waiters need views pushed that they have not asked for yet. It says so only once.
    pub(super) fn take_need_to_watch(&self) -> bool {
        let mut known = self.known.lock();
        known.view.pacing.is_some() && !std::mem::replace(&mut known.watching, true)
    }

    /// When waiters should look again. A time that has come is given out only once.
    pub(super) fn take_recheck(&self, now: Instant) -> Option<Instant> {
        let mut known = self.known.lock();
        known.recheck.take_if(|at| *at <= now).or(known.recheck)
    }

    fn show(&self, sighting: impl FnOnce() -> Sighting) {
        if let Some(sightings) = self.sightings.get() {
            drop(sightings.send(sighting()));
        }
    }
}

/// One [`Resource`] for each path in use, and for each declaration that may need restoring.
#[derive(Default)]
pub(crate) struct Resources(Mutex<Registry>);

#[derive(Default)]
struct Registry {
    by_path: HashMap<Arc<str>, Arc<Resource>>,
    prune_at: usize,
}

impl Resources {
    pub fn get_or_add(&self, id: ResourceId) -> Arc<Resource> {
        let path: Arc<str> = id.path().into();
        let mut registry = self.0.lock();
        if registry.by_path.len() >= registry.prune_at {
            let in_use =
                |resource: &Arc<Resource>| Arc::strong_count(resource) + Arc::strong_count(&resource.target) > 2;
            registry.by_path.retain(|_, resource| in_use(resource) || resource.view().config.is_some());
            registry.prune_at = 2 * registry.by_path.len() + 256;
        }
        registry.by_path.entry(path.clone()).or_insert_with(|| Arc::new(Resource::new(id, path))).clone()
    }

    pub fn get(&self, path: &str) -> Option<Arc<Resource>> {
        self.0.lock().by_path.get(path).cloned()
    }

    pub(super) fn all(&self) -> Vec<Arc<Resource>> {
        self.0.lock().by_path.values().cloned().collect()
    }
}
