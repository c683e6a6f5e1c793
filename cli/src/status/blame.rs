//! Timeout errors that name who is in the way.

use std::time::Duration;

use futures::future::join_all;
use penstock_core::{Key, Lock, LockStatus, Tracker};
use tokio::time::timeout;

use super::tables::millis;
use crate::{exit::Exit, term};

/// The wait is over, and an explanation is not worth much more of one.
const PATIENCE: Duration = Duration::from_secs(2);
const NAMED: usize = 10;

/// The error `what`, followed by the holders of `key` in each lock.
pub async fn locks(locks: &[Lock], key: Option<&Key>, what: String) -> anyhow::Error {
    let statuses = timeout(PATIENCE, join_all(locks.iter().map(Lock::status))).await;
    let mut lines = vec![what];
    for status in statuses.unwrap_or_default().iter().flatten() {
        lines.extend(describe(status, key));
    }
    Exit::TIMED_OUT.because(lines.join("\n"))
}

fn describe(status: &LockStatus, key: Option<&Key>) -> Vec<String> {
    let name = &status.name;
    let mut lines = Vec::new();
    if status.spec.as_ref().is_some_and(|spec| spec.suspend) {
        lines.push(format!("{name} is suspended, and admits nobody"));
    }
    if status.recovering {
        lines.push(format!("{name} admits nobody for one lease, because Redis lost data"));
    }
    let mut holders = status.holders.iter().filter(|holder| holder.key.as_ref() == key);
    for holder in holders.by_ref().take(NAMED) {
        lines.push(format!(
            "{name} is held by {}{} for {}, token {}",
            holder.instance,
            aside(holder.note.as_ref()),
            millis(holder.held_ms),
            holder.token,
        ));
    }
    if holders.next().is_some() || lines.is_empty() && status.held > 0 {
        lines.push(format!("`penstock status {name}` lists more holders"));
    }
    lines
}

/// The error `what`, followed by what keeps the tracker busy or closed.
pub async fn tracker(tracker: &Tracker, what: String) -> anyhow::Error {
    let mut lines = vec![what];
    if let Ok(Ok(status)) = timeout(PATIENCE, tracker.status()).await {
        if status.spec.as_ref().is_some_and(|spec| spec.suspend) {
            lines.push("it is suspended".to_owned());
        } else if status.gate_closed {
            lines.push("a drain holds its gate closed".to_owned());
        }
        if status.blocked {
            lines.push("it is set to blocked".to_owned());
        }
        if status.recovering {
            lines.push("it counts as busy for one lease, because Redis lost data".to_owned());
        }
        lines.extend(status.instances.iter().take(NAMED).map(|each| {
            let note = aside(each.note.as_ref());
            format!("{}{note} has {} in flight", each.instance, each.count)
        }));
        if status.instances.len() > NAMED {
            let more = (status.instances.len() - NAMED) as u64;
            lines.push(format!("and at least {}", term::count(more, "more instance")));
        }
    }
    Exit::TIMED_OUT.because(lines.join("\n"))
}

fn aside(note: Option<impl std::fmt::Display>) -> String {
    note.map(|note| format!(" ({note})")).unwrap_or_default()
}
