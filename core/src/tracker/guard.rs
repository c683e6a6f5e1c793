//! One piece of tracked work, and the work nested under it.

use std::{fmt, sync::Arc, time::Instant};

use super::share::Seat;
use crate::{Error, ResourceId, hold::Hold, proto::EntryId, session::Resource};

tokio::task_local! {
    /// The guards and drains that the running future is nested under, innermost last.
    static PARENTS: Vec<(Arc<Resource>, EntryId)>;
}

/// Counts in a tracker until it is dropped.
#[must_use = "dropping a guard decrements the tracker"]
pub struct Guard(pub(super) Arc<Seat<Hold>>);

impl Guard {
    fn hold(&self) -> &Hold {
        &self.0.0.value
    }

    /// Names it to [`Increment::under`](super::Increment::under), also in another process.
    pub fn id(&self) -> String {
        format_id(self.hold())
    }

    /// Whether it still counts. Once false, it stays false.
    pub fn is_valid(&self) -> bool {
        self.hold().is_valid()
    }

    /// Resolves, with the reason, when it is revoked, or its lease could not be renewed and a fifth of it is left.
    pub async fn lost(&self) -> Error {
        self.hold().lost().await
    }

    /// When the tracker may look idle despite this work, unless the lease is renewed first.
    pub fn expires_at(&self) -> Instant {
        self.hold().expires_at()
    }

    /// Runs `work` nested under this guard: its increments of the same tracker pass a closed gate, where
    /// they would otherwise wait for a drain that waits for them. Tasks that it spawns are not nested.
    pub async fn scope<F: Future>(&self, work: F) -> F::Output {
        nest(self.hold(), work).await
    }
}

impl fmt::Debug for Guard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Guard").field("tracker", &self.hold().resource.id).finish_non_exhaustive()
    }
}

pub(super) async fn nest<F: Future>(hold: &Hold, work: F) -> F::Output {
    let mut parents = PARENTS.try_with(Vec::clone).unwrap_or_default();
    parents.push((hold.resource.clone(), hold.id()));
    PARENTS.scope(parents, work).await
}

/// The innermost guard or drain of this tracker that the running future is nested under.
pub(super) fn parent_in_scope(tracker: &ResourceId) -> Option<EntryId> {
    PARENTS.try_with(|parents| Some(parents.iter().rfind(|(resource, _)| resource.id == *tracker)?.1.clone())).ok()?
}

pub(super) fn format_id(hold: &Hold) -> String {
    format!("{:x}-{:x}", hold.session.id, hold.serial)
}

pub(super) fn parse_id(id: &str) -> Option<EntryId> {
    let (client, serial) = id.split_once('-')?;
    Some(EntryId::Leased {
        client: u64::from_str_radix(client, 16).ok()?,
        serial: u64::from_str_radix(serial, 16).ok()?,
    })
}
