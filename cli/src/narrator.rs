//! Tells of a wait: with a spinner on a terminal, and in a log with a few lines.

use std::{
    cell::Cell,
    future::pending,
    sync::Arc,
    time::{Duration, Instant},
};

use crate::{
    status::blame::Reasons,
    term::{Progress, duration, note},
};

/// Nobody is in the way in a hold-back, so it looks like a hang unless it is explained at once.
const HOLD_BACK_LINE: Duration = Duration::from_millis(300);
/// Any other wait that is shorter is not worth a line.
const FIRST_LINE: Duration = Duration::from_secs(3);
/// Some CI services end a job that has printed nothing for ten minutes.
const NEXT_LINE: Duration = Duration::from_secs(300);

pub struct Narrator {
    pub progress: Arc<Progress>,
    started: Instant,
    quiet: bool,
    has_written: Cell<bool>,
}

impl Narrator {
    pub fn new(quiet: bool) -> Self {
        Self {
            progress: Arc::new(if quiet { Progress::hidden() } else { Progress::spinner() }),
            started: Instant::now(),
            quiet,
            has_written: Cell::new(false),
        }
    }

    /// Awaits `wait`. If that takes long, or Redis holds grants back, it writes `what` and the `reasons` as they are by then.
    pub async fn during<T>(
        &self,
        what: &str,
        reasons: impl AsyncFn() -> Reasons,
        wait: impl IntoFuture<Output = T>,
    ) -> T {
        let write = |reasons: Reasons| {
            note(format_args!("{what}, for {} so far\n{}", duration(self.started.elapsed()), reasons.text));
            self.has_written.set(true);
        };
        let narrate = async {
            tokio::time::sleep(HOLD_BACK_LINE).await;
            let mut pause = FIRST_LINE.saturating_sub(HOLD_BACK_LINE);
            let early = reasons().await;
            if early.is_held_back {
                write(early);
                pause = NEXT_LINE;
            }
            if Progress::is_possible() {
                return pending().await;
            }
            loop {
                tokio::time::sleep(pause).await;
                write(reasons().await);
                pause = NEXT_LINE;
            }
        };
        tokio::select! {
            biased;
            done = wait.into_future() => done,
            never = narrate, if !self.quiet => never,
        }
    }

    /// Says how the wait ended, if a line has told of it.
    pub fn conclude(&self, what: &str) {
        if self.has_written.get() {
            note(format_args!("{what}, after a wait of {}", duration(self.started.elapsed())));
        }
    }
}
