//! The permits, guards and gates of one call, whoever took them, and the watch on their leases.

use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use futures::FutureExt;
use futures::future::BoxFuture;
use opentelemetry::KeyValue;
use opentelemetry::metrics::Histogram;
use parking_lot::Mutex;
use penstock_core::{Holding, Lock, Name, Part};

use crate::metrics::lock_in_guest;
use crate::waits::unless;
use crate::{Error, ErrorKind, Result};

/// Each is looked at whenever the guest resumes.
const MAX_HELD: usize = 1024;

/// After this a release goes on in the background, and the result no longer waits for it.
const RELEASE_WAIT: Duration = Duration::from_secs(1);

struct Entry {
    id: u64,
    held: Arc<Holding>,
    /// Made only once the call first waits, which a quick one never does.
    lost: Option<BoxFuture<'static, penstock_core::Error>>,
}

pub(crate) struct Holdings {
    entries: Mutex<Entries>,
    hold_seconds: Histogram<f64>,
}

#[derive(Default)]
struct Entries {
    list: Vec<Entry>,
    next_id: u64,
    watcher: Option<Waker>,
}

impl Holdings {
    pub(crate) fn new(hold_seconds: Histogram<f64>) -> Arc<Self> {
        Arc::new(Self { entries: Mutex::default(), hold_seconds })
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.entries.lock().list.is_empty()
    }

    pub(crate) fn all_valid(&self) -> bool {
        self.entries.lock().list.iter().all(|entry| entry.held.is_valid())
    }

    pub(crate) fn check_room(&self, more: usize) -> Result<()> {
        if self.entries.lock().list.iter().map(|entry| entry.held.parts().len()).sum::<usize>() + more > MAX_HELD {
            return Err(Error::invalid(format!("a call may hold at most {MAX_HELD} permits and guards; release some")));
        }
        Ok(())
    }

    /// The id of a guard or gate that this call holds on the tracker. An increment under it never
    /// waits, so a drain cannot deadlock with the work that it is waiting for.
    pub(crate) fn parent_in(&self, tracker: &Name) -> Option<String> {
        let entries = self.entries.lock();
        let mut passes = entries.list.iter().flat_map(|entry| entry.held.gate_passes());
        passes.find(|(name, _)| *name == tracker).map(|(_, id)| id)
    }

    /// Ready once any lease is lost.
    pub(crate) fn poll_lost(&self, context: &mut Context<'_>) -> Poll<Error> {
        let mut entries = self.entries.lock();
        entries.watcher = Some(context.waker().clone());
        for Entry { held, lost, .. } in &mut entries.list {
            let watch = |held: Arc<Holding>| async move { held.lost().await }.boxed();
            if let Poll::Ready(error) = lost.get_or_insert_with(|| watch(held.clone())).poll_unpin(context) {
                *lost = None;
                return Poll::Ready(Error::new(ErrorKind::Lost, format!("{error}; the guest was stopped")));
            }
            // Under load a timer fires late, but the clock is never behind.
            if !held.is_valid() {
                return Poll::Ready(Error::new(ErrorKind::Lost, "a lease ran out; the guest was stopped"));
            }
        }
        Poll::Pending
    }
}

/// A holding that the call watches. Dropping it gives it back.
pub(crate) struct Watched {
    holdings: Arc<Holdings>,
    held: Weak<Holding>,
    /// Each permit's lock, for metrics.
    labels: Vec<KeyValue>,
    id: u64,
    since: Instant,
}

impl Watched {
    pub(crate) fn new(holdings: &Arc<Holdings>, holding: Holding, labels: Vec<KeyValue>) -> Self {
        let mut entries = holdings.entries.lock();
        let id = entries.next_id;
        entries.next_id += 1;
        let held = Arc::new(holding);
        let watched =
            Self { holdings: holdings.clone(), held: Arc::downgrade(&held), labels, id, since: Instant::now() };
        entries.list.push(Entry { id, held, lost: None });
        if let Some(watcher) = entries.watcher.take() {
            watcher.wake();
        }
        watched
    }

    /// For what a guest has taken by itself.
    pub(crate) fn part(holdings: &Arc<Holdings>, part: Part) -> Self {
        let labels = matches!(part, Part::Permit(_)).then(lock_in_guest).into_iter().collect();
        Self::new(holdings, Holding::from_iter([part]), labels)
    }

    /// That of the permit at this position.
    pub(crate) fn account(&self, position: usize) -> Account {
        Account(self.held.clone(), position)
    }

    pub(crate) async fn refund(&self) -> Result<()> {
        Ok(self.held.upgrade().unwrap_or_default().refund().await?)
    }

    /// Gives it back and waits for that.
    pub(crate) async fn release(self) -> Result<()> {
        unless(too_slow(), async { Ok(self.take().unwrap_or_default().release().await?) }).await
    }

    fn take(&self) -> Option<Holding> {
        let Entry { held, lost, .. } = {
            let list = &mut self.holdings.entries.lock().list;
            list.swap_remove(list.iter().position(|entry| entry.id == self.id)?)
        };
        drop(lost);
        for label in &self.labels {
            self.holdings.hold_seconds.record(self.since.elapsed().as_secs_f64(), std::slice::from_ref(label));
        }
        Arc::into_inner(held)
    }
}

impl Drop for Watched {
    fn drop(&mut self) {
        self.take();
    }
}

async fn too_slow() -> Error {
    tokio::time::sleep(RELEASE_WAIT).await;
    Error::new(ErrorKind::Unavailable, "the backend has not answered yet")
}

/// The way to a permit's costs, which does not keep it held. The default is that of a permit that is gone.
#[derive(Clone, Default)]
pub(crate) struct Account(Weak<Holding>, usize);

impl Account {
    pub(crate) async fn settle(&self, rate: &str, actual: u64) -> Result<()> {
        match self.0.upgrade().as_ref().and_then(|held| held.parts().get(self.1)) {
            Some(Part::Permit(permit)) => Ok(permit.settle(rate, actual).await?),
            _ => Err(Error::invalid("this permit has been released; settle it before that")),
        }
    }
}

/// An attempt's permit of a lock in the activity's definition.
#[derive(Clone)]
pub(crate) struct NeededPermit {
    /// With this call's key.
    pub lock: Lock,
    pub token: u64,
    pub account: Account,
}
