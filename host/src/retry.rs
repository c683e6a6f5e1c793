//! How calls are retried.

use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBuilder};

use crate::waits::LONGEST_WAIT;

/// How often a call is tried, and the pauses between. Default: 3 attempts, from 200 ms up to 30 s.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RetryPolicy {
    attempts: u32,
    first: Duration,
    longest: Duration,
}

impl RetryPolicy {
    /// At most this many attempts, the first included. Zero counts as one.
    pub fn new(attempts: u32) -> Self {
        Self { attempts: attempts.max(1), first: Duration::from_millis(200), longest: Duration::from_secs(30) }
    }

    /// One attempt.
    pub fn none() -> Self {
        Self::new(1)
    }

    /// The pause doubles from `first` up to `longest`. Each is cut by up to half at random, so that
    /// calls that failed together do not return together.
    #[must_use]
    pub fn backoff(self, first: Duration, longest: Duration) -> Self {
        Self { first, longest: longest.min(LONGEST_WAIT), ..self }
    }

    /// One pause before each attempt after the first.
    pub(crate) fn pauses(&self) -> impl Iterator<Item = Duration> + use<> {
        // The jitter adds up to as much again.
        let halves = ExponentialBuilder::new().with_min_delay(self.first / 2).with_max_delay(self.longest / 2);
        halves.with_jitter().with_max_times(self.attempts as usize - 1).build()
    }
}

impl Default for RetryPolicy {
    fn default() -> Self {
        Self::new(3)
    }
}
