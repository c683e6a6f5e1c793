//! Names who, or what, is in a waiter's way.

use std::time::Duration;

use futures::future::join_all;
use penstock_core::{Client, Error, ErrorKind, Key, Lock, Obstacle, Tracker, TrackerStatus, Verdict};
use tokio::time::timeout;

use crate::exit::Exit;

/// An explanation is not worth a long wait of its own.
const STATUS_TIMEOUT: Duration = Duration::from_secs(2);

/// Why a request waits.
#[derive(Default)]
pub struct Reasons {
    pub text: String,
    /// Whether it is because Redis holds grants back.
    pub is_held_back: bool,
}

/// A wait that has failed.
pub struct Failed {
    /// Such as `could not get lock database within 5s`.
    pub what: String,
    /// Whether that names several locks, so that the one in the way has yet to be named.
    pub has_several: bool,
    pub was_a_try: bool,
}

impl Failed {
    /// For a wait that ran out, `what` with the error's reason. Any other error speaks for itself.
    ///
    /// The error of a try names nobody, so only then are the `names` read, and only if someone is in the way.
    pub async fn explain(self, error: Error, names: impl AsyncFn() -> Reasons) -> anyhow::Error {
        if error.kind() != ErrorKind::Timeout || error.is_held_back() {
            return error.into();
        }
        let mut text = match error.reason() {
            Some(reason) if !self.has_several => format!("{}: {reason}", self.what),
            _ => format!("{}\n{error}", self.what),
        };
        if self.was_a_try
            && let Some(Obstacle::Full | Obstacle::Total | Obstacle::Drain | Obstacle::Work) = error.obstacle()
        {
            text = format!("{text}\n{}", names().await.text);
        }
        Exit::TIMED_OUT.because(text)
    }
}

pub fn is_hold_back(verdict: &Verdict) -> bool {
    verdict.waiting_for == Obstacle::Recovering
}

/// What keeps a request under `key` out, with a line for each lock.
pub async fn locks(locks: &[Lock], key: Option<&Key>) -> Reasons {
    let statuses = timeout(STATUS_TIMEOUT, join_all(locks.iter().map(Lock::status))).await.unwrap_or_default();
    let lines = statuses.iter().flatten().filter_map(|lock| Some(format!("{}: {}", lock.name, lock.why_waiting(key)?)));
    let mut verdicts = statuses.iter().flatten().filter_map(|lock| {
        let first = lock.waiters.iter().find(|waiter| waiter.key.as_ref() == key);
        first.map_or(&lock.verdict, |first| &first.verdict).as_ref()
    });
    Reasons { text: lines.collect::<Vec<_>>().join("\n"), is_held_back: verdicts.any(is_hold_back) }
}

/// What keeps the tracker from being idle.
pub async fn busy(tracker: &Tracker) -> Reasons {
    of_tracker(tracker, |status| (status.why_busy(), status.verdict)).await
}

/// What keeps an increment of the tracker waiting.
pub async fn gate(tracker: &Tracker) -> Reasons {
    of_tracker(tracker, |status| (status.why_closed(), status.gate_verdict)).await
}

async fn of_tracker(tracker: &Tracker, why: fn(TrackerStatus) -> (Option<String>, Option<Verdict>)) -> Reasons {
    let Ok(Ok(status)) = timeout(STATUS_TIMEOUT, tracker.status()).await else { return Reasons::default() };
    let (text, verdict) = why(status);
    Reasons { text: text.unwrap_or_default(), is_held_back: verdict.as_ref().is_some_and(is_hold_back) }
}

/// The hold-back, if any, of a lock that nobody uses, which is cheap to read. In a Cluster it is one partition's.
pub async fn hold_back(client: &Client) -> Option<String> {
    let unused = client.lock("penstock-unused").ok()?.status().await.ok()?;
    Some(unused.verdict.filter(is_hold_back)?.reason)
}
