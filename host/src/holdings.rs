//! The permits, guards and gates of one call, whoever took them, and the watch on their leases.

use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use futures::FutureExt;
use futures::future::BoxFuture;
use opentelemetry::KeyValue;
use parking_lot::Mutex;
use penstock_core::{Drain, Guard, Name, Permit};

use crate::scope::{Scope, unless};
use crate::{Error, ErrorKind, Result};

/// Each is looked at whenever the guest resumes.
const MAX_HELD: usize = 1024;

/// After this the release goes on in the background, and the result no longer waits for it.
const RELEASE_WAIT: Duration = Duration::from_secs(1);

pub(crate) enum Held {
    /// With the lock's label for metrics.
    Permit(Permit, KeyValue),
    Guard(Guard, Name),
    Gate(Drain, Name),
}

impl Held {
    fn is_valid(&self) -> bool {
        match self {
            Self::Permit(permit, _) => permit.is_valid(),
            Self::Guard(guard, _) => guard.is_valid(),
            Self::Gate(gate, _) => gate.is_valid(),
        }
    }

    async fn lost(self: Arc<Self>) -> penstock_core::Error {
        match &*self {
            Self::Permit(permit, _) => permit.lost().await,
            Self::Guard(guard, _) => guard.lost().await,
            Self::Gate(gate, _) => gate.lost().await,
        }
    }
}

struct Entry {
    id: u64,
    held: Arc<Held>,
    /// Made only once the call first waits, which a quick one never does.
    lost: Option<BoxFuture<'static, penstock_core::Error>>,
}

#[derive(Default)]
pub(crate) struct Holdings(Mutex<Entries>);

#[derive(Default)]
struct Entries {
    list: Vec<Entry>,
    next_id: u64,
    watcher: Option<Waker>,
}

impl Holdings {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.lock().list.is_empty()
    }

    pub(crate) fn all_valid(&self) -> bool {
        self.0.lock().list.iter().all(|entry| entry.held.is_valid())
    }

    pub(crate) fn check_room(&self, more: usize) -> Result<()> {
        if self.0.lock().list.len() + more > MAX_HELD {
            return Err(Error::invalid(format!("a call may hold at most {MAX_HELD} permits and guards; release some")));
        }
        Ok(())
    }

    /// The id of a guard or gate that this call holds on the tracker. An increment under it never
    /// waits, so a drain cannot deadlock with the work that it is waiting for.
    pub(crate) fn parent_in(&self, tracker: &Name) -> Option<String> {
        self.0.lock().list.iter().find_map(|entry| match &*entry.held {
            Held::Guard(guard, name) if name == tracker => Some(guard.id()),
            Held::Gate(gate, name) if name == tracker => Some(gate.id()),
            _ => None,
        })
    }

    /// Ready once any lease is lost.
    pub(crate) fn poll_lost(&self, context: &mut Context<'_>) -> Poll<Error> {
        let mut entries = self.0.lock();
        entries.watcher = Some(context.waker().clone());
        for Entry { held, lost, .. } in &mut entries.list {
            if let Poll::Ready(error) = lost.get_or_insert_with(|| held.clone().lost().boxed()).poll_unpin(context) {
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

/// One watched permit, guard or gate. Dropping it gives it back.
pub(crate) struct Holding {
    scope: Arc<Scope>,
    id: u64,
    since: Instant,
}

impl Holding {
    pub(crate) fn new(scope: &Arc<Scope>, held: Held) -> Self {
        let mut entries = scope.holdings.0.lock();
        let id = entries.next_id;
        entries.next_id += 1;
        entries.list.push(Entry { id, held: Arc::new(held), lost: None });
        if let Some(watcher) = entries.watcher.take() {
            watcher.wake();
        }
        Self { scope: scope.clone(), id, since: Instant::now() }
    }

    /// Gives it back and waits for that. A failure is only logged: the lease will end by itself.
    pub(crate) async fn release(self) {
        let release = async {
            match self.take() {
                Some(Held::Permit(permit, _)) => permit.release().await?,
                Some(Held::Gate(gate, _)) => gate.release().await?,
                Some(Held::Guard(..)) | None => {}
            }
            Ok(())
        };
        let too_slow = async {
            tokio::time::sleep(RELEASE_WAIT).await;
            Error::new(ErrorKind::Unavailable, "the backend has not answered yet")
        };
        if let Err(error) = unless(too_slow, release).await {
            tracing::warn!(%error, activity = self.scope.activity.name(), "a release failed; its lease will free it");
        }
    }

    fn take(&self) -> Option<Held> {
        let Entry { held, lost, .. } = {
            let list = &mut self.scope.holdings.0.lock().list;
            list.swap_remove(list.iter().position(|entry| entry.id == self.id)?)
        };
        drop(lost);
        if let Held::Permit(_, label) = &*held {
            let seconds = self.since.elapsed().as_secs_f64();
            self.scope.host().metrics.lock_hold.record(seconds, std::slice::from_ref(label));
        }
        Arc::into_inner(held)
    }
}

impl Drop for Holding {
    fn drop(&mut self) {
        self.take();
    }
}
