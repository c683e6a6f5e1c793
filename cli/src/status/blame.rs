//! Names who, or what, is in a waiter's way.

use std::time::Duration;

use futures::future::join_all;
use penstock_core::{Client, Error, ErrorKind, Key, Lock, Obstacle, Tracker, TrackerStatus};
use tokio::time::timeout;

use super::pace;
use crate::exit::Exit;

/// An explanation is not worth a long wait of its own.
const PATIENCE: Duration = Duration::from_secs(2);

/// Why a request waits.
#[derive(Default)]
pub struct Reasons {
    pub text: String,
    /// Whether Redis holds grants back.
    pub is_held_back: bool,
}

/// For a wait that ran out, the error `what` with its `reasons`. Any other error speaks for itself.
pub async fn explain(error: Error, what: String, reasons: impl AsyncFn() -> Reasons) -> anyhow::Error {
    if error.kind() != ErrorKind::Timeout || error.is_held_back() {
        return error.into();
    }
    // The waiter has gone, so a status no longer shows these.
    let obstacle = match error.obstacle() {
        Some(Obstacle::Rate(rate)) => format!(": its rate {rate} allows no more yet"),
        Some(Obstacle::BackOff) => ", because of a back-off".to_owned(),
        _ => String::new(),
    };
    Exit::TIMED_OUT.because(format!("{what}{obstacle}\n{}", reasons().await.text))
}

/// What keeps a request under `key` out, with a line for each lock.
pub async fn locks(locks: &[Lock], key: Option<&Key>) -> Reasons {
    let statuses = timeout(PATIENCE, join_all(locks.iter().map(Lock::status))).await.unwrap_or_default();
    let lines = statuses.iter().flatten().filter_map(|lock| Some(format!("{}: {}", lock.name, lock.why_waiting(key)?)));
    let is_held_back = statuses.iter().flatten().any(|lock| lock.recovering);
    Reasons { text: lines.collect::<Vec<_>>().join("\n"), is_held_back }
}

/// What `why` makes of the tracker's status.
pub async fn tracker(tracker: &Tracker, why: fn(&TrackerStatus) -> Option<String>) -> Reasons {
    match timeout(PATIENCE, tracker.status()).await {
        Ok(Ok(status)) => Reasons { text: why(&status).unwrap_or_default(), is_held_back: status.recovering },
        _ => Reasons::default(),
    }
}

/// The hold-back, if any, of a lock that nobody uses, which is cheap to read. In a Cluster it is one partition's.
pub async fn hold_back(client: &Client) -> Option<String> {
    let unused = client.lock("penstock-unused").ok()?.status().await.ok()?;
    Some(pace::hold_back(unused.held_back_ms?, unused.found_empty))
}
