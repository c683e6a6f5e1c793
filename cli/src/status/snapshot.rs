//! One reading of the locks and trackers, and its report.

use std::io;

use futures::{StreamExt, TryStreamExt, stream};
use penstock_core::{Client, Error, Kind, LockStatus, Name, ResourceId, TrackerStatus};
use serde::Serialize;

use super::{
    blame::is_hold_back,
    tables::{self, Columns},
};
use crate::term::{self, Paint, Tone};

/// Holders and waiters shown for each lock in the overview. Naming the lock shows them all.
const OVERVIEW_ROWS: usize = 8;
const READS_AT_ONCE: usize = 64;

/// The locks and trackers of a scope, by namespace and name.
#[derive(Default, Serialize)]
pub struct Snapshot {
    pub locks: Vec<LockStatus>,
    pub trackers: Vec<TrackerStatus>,
}

/// What to read.
pub struct Scope {
    pub client: Client,
    pub name: Option<Name>,
    pub all_namespaces: bool,
}

impl Scope {
    /// What to say when it holds nothing.
    pub fn nothing(&self) -> String {
        let named = self.name.as_ref().map(|name| format!(" named {name}")).unwrap_or_default();
        let place = match self.all_namespaces {
            true => "any namespace".to_owned(),
            false => format!("the namespace {}; -A looks in all", self.client.namespace()),
        };
        format!("no lock or tracker{named} is declared or in use in {place}")
    }

    /// A line with what the name may have been meant to be, or else nothing.
    pub async fn suggestion(&self) -> String {
        let Some(name) = &self.name else { return String::new() };
        for kind in [Kind::Lock, Kind::Tracker] {
            if let Ok(Some(nearest)) = self.client.nearest_declared(kind, name).await {
                return format!("\nDid you mean {nearest}?");
            }
        }
        String::new()
    }

    async fn ids(&self) -> Result<Vec<ResourceId>, Error> {
        let id = |kind, name: &Name| ResourceId::new(kind, self.client.namespace().clone(), name.clone());
        let mut ids = match &self.name {
            _ if self.all_namespaces => self.client.list_all().await?,
            // Listing searches the whole of Redis, which a name makes needless.
            Some(name) => vec![id(Kind::Lock, name), id(Kind::Tracker, name)],
            None => self.client.list().await?,
        };
        ids.retain(|id| self.name.as_ref().is_none_or(|name| *name == id.name));
        Ok(ids)
    }
}

impl Snapshot {
    pub async fn take(scope: &Scope) -> Result<Self, Error> {
        let ids = scope.ids().await?;
        let client = |id: &ResourceId| scope.client.in_namespace(id.namespace.clone());
        let names = |kind| stream::iter(ids.iter().filter(move |id| id.kind == kind));
        let locks = names(Kind::Lock).map(async |id| client(id).lock(id.name.as_str())?.status().await);
        let trackers = names(Kind::Tracker).map(async |id| client(id).tracker(id.name.as_str())?.status().await);
        let (locks, trackers) = tokio::try_join!(
            locks.buffered(READS_AT_ONCE).try_collect(),
            trackers.buffered(READS_AT_ONCE).try_collect(),
        )?;
        let mut snapshot = Self { locks, trackers };
        snapshot.locks.retain(|lock| {
            let backs_off = lock.back_off_ms.is_some() || !lock.key_back_offs.is_empty();
            lock.spec.is_some() || lock.held + lock.waiting > 0 || backs_off
        });
        snapshot.trackers.retain(|tracker| {
            let in_use = tracker.count + tracker.waiting > 0 || tracker.blocked || tracker.gate_closed;
            // During a hold-back any name is a busy tracker's, which is no news if a lock was meant.
            let may_be_forgotten = !tracker.idle && (scope.name.is_none() || snapshot.locks.is_empty());
            tracker.spec.is_some() || in_use || may_be_forgotten
        });
        Ok(snapshot)
    }

    pub fn is_empty(&self) -> bool {
        self.locks.is_empty() && self.trackers.is_empty()
    }

    /// The longest hold-back that anyone meets or would meet, in words.
    pub fn hold_back(&self) -> Option<&str> {
        let locks = self.locks.iter().flat_map(|lock| {
            let waiters = lock.waiters.iter().map(|waiter| &waiter.verdict);
            waiters.chain([&lock.verdict])
        });
        let trackers = self.trackers.iter().flat_map(|tracker| {
            let waiters = tracker.waiters.iter().map(|waiter| &waiter.verdict);
            let drainers = tracker.drainers.iter().map(|drainer| &drainer.verdict);
            waiters.chain(drainers).chain([&tracker.verdict, &tracker.gate_verdict])
        });
        let hold_backs = locks.chain(trackers).flatten().filter(|verdict| is_hold_back(verdict));
        Some(&hold_backs.max_by_key(|verdict| verdict.left_ms)?.reason)
    }

    pub fn text(&self, scope: &Scope) -> String {
        let (paint, width) = (Paint::stdout(), term::width(&io::stdout()));
        let columns = Columns { live: false, namespace: scope.all_namespaces };
        let rows = if scope.name.is_some() { usize::MAX } else { OVERVIEW_ROWS };
        let mut sections = vec![
            tables::locks(&self.locks, columns).render(paint, width),
            tables::trackers(&self.trackers, columns).render(paint, width),
        ];
        let locks = self.locks.iter().map(|lock| tables::lock_detail(lock, rows, columns));
        let trackers = self.trackers.iter().map(|tracker| tables::tracker_detail(tracker, rows, columns));
        for detail in locks.chain(trackers) {
            let table = detail.table.render(paint, width);
            if !table.is_empty() {
                let title = paint.with(Tone::Strong, &detail.title);
                let more = detail.more.map(|more| paint.with(Tone::Faint, &more) + "\n");
                sections.push(format!("{title}\n{table}{}", more.unwrap_or_default()));
            }
        }
        sections.extend(self.hold_back().map(|line| paint.with(Tone::Bad, &format!("Grants are {line}.")) + "\n"));
        sections.retain(|section| !section.is_empty());
        sections.join("\n")
    }
}
