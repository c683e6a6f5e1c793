//! What a client knows of one lock or tracker.

use std::{
    collections::HashMap,
    sync::{Arc, OnceLock},
    time::Instant,
};

use parking_lot::Mutex;
use tokio::sync::broadcast;

use crate::{
    ResourceId, Threshold,
    backend::{Config, View},
    tracker::Local,
};

/// How many views a tracker's reader may lag by before it reads afresh.
const SIGHTINGS_KEPT: usize = 64;

pub(crate) struct Resource {
    pub id: ResourceId,
    pub path: Arc<str>,
    /// Picks the Redis Cluster partition.
    #[cfg(feature = "redis")]
    pub hash: u16,
    known: Mutex<Known>,
    sightings: OnceLock<broadcast::Sender<Sighting>>,
    local: OnceLock<Box<Local>>,
}

#[derive(Default)]
struct Known {
    view: View,
    recheck: Option<Instant>,
}

#[derive(Clone)]
pub(crate) enum Sighting {
    View(View),
    /// Views may have been missed.
    #[cfg_attr(not(feature = "redis"), expect(dead_code, reason = "memory misses none"))]
    Gap,
}

impl Resource {
    pub fn new(id: ResourceId, path: Arc<str>) -> Self {
        Self {
            id,
            #[cfg(feature = "redis")]
            hash: crc16::State::<crc16::XMODEM>::calculate(path.as_bytes()),
            path,
            known: Mutex::default(),
            sightings: OnceLock::new(),
            local: OnceLock::new(),
        }
    }

    /// The newest view seen.
    pub fn view(&self) -> View {
        self.known.lock().view.clone()
    }

    /// This client's own work in the tracker.
    pub fn local(&self) -> &Local {
        self.local.get_or_init(Box::default)
    }

    pub fn watch(&self) -> broadcast::Receiver<Sighting> {
        self.sightings.get_or_init(|| broadcast::Sender::new(SIGHTINGS_KEPT)).subscribe()
    }

    #[cfg(feature = "redis")]
    pub fn is_watched(&self) -> bool {
        self.sightings.get().is_some_and(|sightings| sightings.receiver_count() > 0)
    }

    /// Takes in a view. Returns the configuration known until now if Redis has lost it.
    pub(super) fn observe(&self, view: &View, now: Instant) -> Option<Arc<Config>> {
        let mut known = self.known.lock();
        let version = |view: &View| view.config.as_ref().map(|config| config.version);
        let forgotten = view.epoch > known.view.epoch && version(view) < version(&known.view);
        let forgotten = forgotten.then(|| known.view.config.clone()).flatten();
        if (view.epoch, view.clock) >= (known.view.epoch, known.view.clock) {
            known.view.clone_from(view);
            known.recheck = view.due.map(|due| now + due);
            if let Some(local) = self.local.get()
                && !may_share(view)
            {
                local.slot.close();
            }
        }
        drop(known);
        self.show(|| Sighting::View(view.clone()));
        forgotten
    }

    /// Runs `open` if increments may join a share. No view that says otherwise is observed meanwhile.
    pub fn if_sharing(&self, open: impl FnOnce()) {
        let known = self.known.lock();
        if may_share(&known.view) {
            open();
        }
    }

    #[cfg(feature = "redis")]
    pub(super) fn doubt(&self) {
        self.show(|| Sighting::Gap);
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

fn may_share(view: &View) -> bool {
    !view.is_gate_closed() && view.threshold(Threshold::default()) == 1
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
            registry.by_path.retain(|_, resource| Arc::strong_count(resource) > 1 || resource.view().config.is_some());
            registry.prune_at = 2 * registry.by_path.len() + 256;
        }
        registry.by_path.entry(path.clone()).or_insert_with(|| Arc::new(Resource::new(id, path))).clone()
    }

    #[cfg(feature = "redis")]
    pub fn get(&self, path: &str) -> Option<Arc<Resource>> {
        self.0.lock().by_path.get(path).cloned()
    }

    #[cfg(feature = "redis")]
    pub(super) fn all(&self) -> Vec<Arc<Resource>> {
        self.0.lock().by_path.values().cloned().collect()
    }
}
