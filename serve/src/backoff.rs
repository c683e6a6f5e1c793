//! Pauses between tries.

use std::time::Duration;

use backon::ExponentialBuilder;

/// Endless pauses that double from `first` to `longest`. Each is cut by up to half at random, so that a fleet does
/// not act in step.
pub(crate) fn backoff(first: Duration, longest: Duration) -> ExponentialBuilder {
    // The jitter adds up to as much again.
    ExponentialBuilder::new().with_min_delay(first / 2).with_max_delay(longest / 2).with_jitter().without_max_times()
}
