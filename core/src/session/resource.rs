//! What a client's handles of one lock or tracker share.

use std::{
    any::Any,
    collections::HashMap,
    sync::{Arc, OnceLock, atomic::AtomicBool},
    time::Instant,
};

use tokio::sync::broadcast;

use crate::{
    ResourceId,
    proto::{Page, Target, View, session::Session},
};

/// How many views a tracker's reader may lag by before it reads afresh.
const VIEWS_KEPT: usize = 64;

pub(crate) struct Resource {
    pub id: ResourceId,
    pub target: Arc<Target>,
    /// The holders that timeouts name, and until when that list will do.
    pub holders: tokio::sync::Mutex<Option<(Instant, Arc<Page>)>>,
    /// Whether a drain has looked for a lock of the same name.
    pub was_drained: AtomicBool,
    views: OnceLock<broadcast::Sender<Option<View>>>,
    sharing: OnceLock<Box<dyn Sharing>>,
}

/// Where a client's increments of a tracker find a share to join.
pub(crate) trait Sharing: Any + Send + Sync {
    /// Lets nobody join the shares that there are.
    fn close(&self);
}

impl Resource {
    /// This client's own work in the tracker. All callers name the same `T`.
    pub fn sharing<T: Sharing + Default>(&self) -> &T {
        let sharing: &dyn Any = &**self.sharing.get_or_init(|| Box::<T>::default());
        sharing.downcast_ref().expect("a tracker's work has one type")
    }

    /// A tracker's views, with `None` where some may have been missed.
    pub fn watch(&self) -> broadcast::Receiver<Option<View>> {
        self.views.get_or_init(|| broadcast::Sender::new(VIEWS_KEPT)).subscribe()
    }

    pub fn is_watched(&self) -> bool {
        self.views.get().is_some_and(|views| views.receiver_count() > 0)
    }

    pub(super) fn show(&self, view: Option<View>, newest: Option<&View>) {
        if let Some(sharing) = self.sharing.get().filter(|_| !newest.is_some_and(View::may_share)) {
            sharing.close();
        }
        if let Some(views) = self.views.get() {
            drop(views.send(view));
        }
    }
}

/// One [`Resource`] for each path in use, and for each declaration that may need restoring.
#[derive(Default)]
pub(crate) struct Resources {
    by_path: HashMap<Arc<str>, Arc<Resource>>,
    made: u64,
    prune_at: usize,
}

impl Resources {
    pub(super) fn get_or_add(&mut self, id: ResourceId, path: Arc<str>, session: &mut Session) -> Arc<Resource> {
        if self.by_path.len() >= self.prune_at {
            self.by_path.retain(|_, resource| Arc::strong_count(resource) > 1 || !session.remove(&resource.target));
            self.prune_at = 2 * self.by_path.len() + 256;
        }
        let add = || {
            self.made += 1;
            let target = Target::new(self.made, id.kind, path.clone());
            session.add(target.clone());
            let (holders, was_drained, views, sharing) = Default::default();
            Arc::new(Resource { id, target, holders, was_drained, views, sharing })
        };
        self.by_path.entry(path.clone()).or_insert_with(add).clone()
    }

    pub fn get(&self, path: &str) -> Option<&Resource> {
        self.by_path.get(path).map(Arc::as_ref)
    }
}
