//! What a worker process is told to do, and what it reports.

use std::time::Duration;

use nix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

/// Nanoseconds on the clock that all processes of a machine share.
pub fn now() -> u64 {
    clock_gettime(ClockId::CLOCK_MONOTONIC).map_or(0, |time| Duration::from(time).as_nanos() as u64)
}

/// Whose code a worker runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Subject {
    Penstock,
    /// Penstock, with a key.
    Keyed,
    Rslock,
    Redsync,
    /// A cycle is one PING. With a hold, that is a pause before each, and the turn is the PING.
    Ping,
    /// A cycle is an INCR and a DECR.
    Counter,
    /// A cycle is an increment and a decrement, while other work stays in flight.
    Tracker,
    /// Holds a guard, then pauses. A turn's last time is the decrement's.
    Decrementer,
    /// Waits for idle. A turn's middle time is the wake-up's.
    IdleWaiter,
}

/// Each task repeats a cycle from `start` to `end`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Job {
    pub subject: Subject,
    pub url: String,
    pub name: String,
    pub tasks: u32,
    /// Whether each task has a lock to itself.
    pub own_lock: bool,
    pub limit: u32,
    pub start: u64,
    pub end: u64,
    /// How long a permit is held. When it is not zero, every turn is reported.
    pub hold_ms: u64,
    /// A peer's pause between tries; zero for its defaults.
    pub poll_ms: u64,
}

/// When a task asked, was granted, and began to release.
pub type Turn = [u64; 3];

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Report {
    pub cycles: u64,
    pub turns: Vec<Turn>,
}

impl Report {
    pub fn sum(reports: impl IntoIterator<Item = Self>) -> Self {
        reports.into_iter().fold(Self::default(), |mut total, mut report| {
            total.cycles += report.cycles;
            total.turns.append(&mut report.turns);
            total
        })
    }
}
