//! What `penstock exec` and its warden tell each other: one JSON value a line, over a socket pair.

use std::time::{Duration, Instant};

use nix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

/// From the process that holds the permits to the warden.
#[derive(Serialize, Deserialize)]
pub enum Order {
    Start {
        environment: Vec<(String, String)>,
        deadline: Option<Deadline>,
    },
    /// The leases were renewed.
    Extend(Deadline),
    Forward(Caught),
    /// A lease is lost: terminate now, and kill at this moment or at the deadline, whichever is first.
    Stop(Moment),
    /// The report has arrived, so the command's daemons may stay.
    Dismiss,
}

/// A signal that `penstock` received.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Caught {
    pub signal: i32,
    /// The terminal sent it, so the whole foreground job has it already.
    pub from_terminal: bool,
}

/// When the warden ends the command unless it hears of a renewal.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Deadline {
    pub terminate: Moment,
    pub kill: Moment,
}

/// The warden's one message, sent when nothing runs under the permits any more.
#[derive(Serialize, Deserialize)]
pub struct Report {
    pub ending: Ending,
    /// Background processes that outlived the command and had to be terminated.
    pub leftovers: usize,
    /// Processes that not even SIGKILL ended.
    pub survivors: usize,
}

#[derive(Serialize, Deserialize)]
pub enum Ending {
    Exited(u8),
    Signalled(i32),
    /// The command could not be started, with this OS error.
    NotStarted(i32),
    /// The warden ended it, because a lease was lost.
    Stopped,
}

/// A point on the machine's monotonic clock. Unlike a duration, it does not grow stale in transit.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Moment(Duration);

impl Moment {
    pub fn now() -> Self {
        let now = clock_gettime(ClockId::CLOCK_MONOTONIC);
        Self(now.expect("every supported system has a monotonic clock").into())
    }

    /// Never later than `instant`, even if this process is paused between the two clock readings.
    pub fn at(instant: Instant) -> Self {
        Self::now().plus(instant.saturating_duration_since(Instant::now()))
    }

    pub fn plus(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(duration))
    }

    pub fn minus(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(duration))
    }

    pub fn remaining(self) -> Duration {
        self.0.saturating_sub(Self::now().0)
    }

    pub fn has_passed(self) -> bool {
        self <= Self::now()
    }
}

pub fn encode(message: &impl Serialize) -> Vec<u8> {
    let mut line = serde_json::to_vec(message).expect("these messages are plain data");
    line.push(b'\n');
    line
}
