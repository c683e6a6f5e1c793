//! Tells of a wait: with a spinner on a terminal, and in a log with a few lines.

use std::{
    cell::Cell,
    sync::Arc,
    time::{Duration, Instant},
};

use penstock_core::Client;
use tokio::time::sleep;

use crate::{
    status::blame::{self, Reasons},
    term::{Progress, duration, note},
};

/// Nobody is in the way in a hold-back, so it looks like a hang unless it is explained at once.
const HOLD_BACK_LINE: Duration = Duration::from_millis(300);
/// How often it looks for one that has begun since.
const HOLD_BACK_INTERVAL: Duration = Duration::from_secs(3);
/// Any other wait that is shorter is not worth a line.
const FIRST_LINE: Duration = Duration::from_secs(3);
/// Some CI services end a job that has printed nothing for ten minutes.
const NEXT_LINE: Duration = Duration::from_secs(300);

pub struct Narrator<'a> {
    client: &'a Client,
    pub progress: Arc<Progress>,
    started: Instant,
    quiet: bool,
    has_written: Cell<bool>,
}

impl<'a> Narrator<'a> {
    pub fn new(client: &'a Client, quiet: bool) -> Self {
        Self {
            client,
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
        let hold_backs = async {
            sleep(HOLD_BACK_LINE).await;
            // `None` if no reason could be read, or else whether it was the hold-back.
            let tell = async || {
                let reasons = Some(reasons().await).filter(|reasons| !reasons.text.is_empty())?;
                let is_held_back = reasons.is_held_back;
                if is_held_back {
                    write(reasons);
                }
                Some(is_held_back)
            };
            let mut has_looked = tell().await == Some(true);
            loop {
                sleep(HOLD_BACK_INTERVAL).await;
                // The reasons take a reading of every waiter, so each of them reads once for each hold-back.
                has_looked = blame::hold_back(self.client).await.is_some() && (has_looked || tell().await.is_some());
            }
        };
        let long_wait = async {
            sleep(FIRST_LINE).await;
            if !self.has_written.get() {
                write(reasons().await);
            }
            loop {
                sleep(NEXT_LINE).await;
                write(reasons().await);
            }
        };
        tokio::select! {
            biased;
            done = wait.into_future() => done,
            never = hold_backs, if !self.quiet => never,
            never = long_wait, if !self.quiet && !Progress::is_possible() => never,
        }
    }

    /// Says how the wait ended, if a line has told of it.
    pub fn conclude(&self, what: &str) {
        if self.has_written.get() {
            note(format_args!("{what}, after a wait of {}", duration(self.started.elapsed())));
        }
    }
}
