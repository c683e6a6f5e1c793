//! The stages of a drain, and their bounds.

use std::io;
use std::time::Duration;

use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

// These three add up to less than the five seconds that the manual promises beyond the grace period.
/// How long a guest that outlasts the grace period has to save its progress.
pub(super) const LAST_WORDS: Duration = Duration::from_secs(1);
/// How long results may then take to reach their callers.
const REPORTING: Duration = Duration::from_millis(1500);
/// How long releases, events and telemetry may then take to leave the process.
pub(super) const FLUSHING: Duration = Duration::from_secs(2);

#[derive(Clone, Default)]
pub(super) struct Shutdown {
    /// No more work is taken.
    pub(super) draining: CancellationToken,
    /// Work that still runs is stopped.
    pub(super) grace_over: CancellationToken,
    /// What a drain waits for.
    pub(super) tasks: TaskTracker,
}

impl Shutdown {
    /// Waits for the tasks, and says whether they all ended in time. A second signal cuts the grace period short.
    pub(super) async fn drain(&self, grace: Duration, signals: &mut Signals) -> bool {
        self.draining.cancel();
        self.tasks.close();
        tokio::select! {
            () = self.tasks.wait() => return true,
            () = tokio::time::sleep(grace) => {}
            () = signals.next() => {}
        }
        tracing::warn!("the grace period is over: stopping what still runs");
        self.grace_over.cancel();
        if tokio::time::timeout(LAST_WORDS + REPORTING, self.tasks.wait()).await.is_err() {
            tracing::warn!("exiting before every result was delivered");
            return false;
        }
        true
    }
}

/// SIGTERM and SIGINT.
pub(super) struct Signals {
    terminate: Signal,
    interrupt: Signal,
}

impl Signals {
    pub(super) fn install() -> io::Result<Self> {
        Ok(Self { terminate: signal(SignalKind::terminate())?, interrupt: signal(SignalKind::interrupt())? })
    }

    pub(super) async fn next(&mut self) {
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
        }
    }
}
