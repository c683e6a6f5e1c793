//! What a worker process is told to do, and what it reports: a line of JSON each, in Rust, Go and Java alike.

use std::time::Duration;

use nix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

/// Nanoseconds on the clock that all processes of a machine share.
pub fn now() -> u64 {
    clock_gettime(ClockId::CLOCK_MONOTONIC).map_or(0, |time| Duration::from(time).as_nanos() as u64)
}

/// Whose code a worker runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Subject {
    /// Penstock's lock.
    #[default]
    Penstock,
    /// rslock's.
    Rslock,
    /// go-redsync's.
    Redsync,
    /// Redisson's `RPermitExpirableSemaphore`.
    RedissonSemaphore,
    /// Redisson's fair lock.
    RedissonFairLock,
    /// redis_rate, behind a semaphore of leases in a sorted set, which its waiters poll.
    RateBehindRedisSemaphore,
    /// redis_rate, behind a first-come semaphore that limits one process only.
    RateBehindLocalSemaphore,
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
    /// Acquires, holds and releases for each of the job's arrivals, or without those in a closed loop.
    Requests,
    /// The tasks wait at a full lock and the arrivals time out at another, while a probe takes turns at a free one.
    ManyWaiters,
}

/// The keys under which Penstock's tasks ask.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub enum Keys {
    /// No key.
    #[default]
    None,
    /// All under this one.
    One(String),
    /// Each under its own.
    EachTask,
    /// Under so many, in turn.
    InTurn(u32),
}

impl Keys {
    /// A task's key.
    pub fn of(&self, task: u32) -> Option<String> {
        match self {
            Self::None => None,
            Self::One(key) => Some(key.clone()),
            Self::EachTask => Some(format!("tenant-{task}")),
            Self::InTurn(count) => Self::EachTask.of(task % count),
        }
    }
}

/// An HTTP API, and the rate at which to call it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Api {
    /// Its host and port.
    pub address: String,
    /// Calls a second, over all processes.
    pub per_second: u32,
    /// How many may go at once after a lull.
    pub burst: u32,
}

/// Requests that come at a steady rate, whatever became of the earlier ones.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Arrivals {
    /// How many.
    pub per_second: u32,
    /// How long each waits for a permit.
    pub timeout: Duration,
}

/// Each task repeats a cycle, from `start` for `length`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Job {
    /// Whose code runs.
    pub subject: Subject,
    /// Where Redis is.
    pub url: String,
    /// The host and port of a `penstock serve` to send requests to, in place of using the library.
    pub server: Option<String>,
    /// The lock's or tracker's name.
    pub name: String,
    /// How many tasks, goroutines or threads.
    pub tasks: u32,
    /// Whether each task has a lock to itself.
    pub own_lock: bool,
    /// The keys within the lock.
    pub keys: Keys,
    /// How many may hold at once.
    pub limit: u32,
    /// What the rig declares each lock as, before the start. Handles then bring no limit of their own.
    pub spec: Option<serde_json::Value>,
    /// When to begin, by [`now`].
    pub start: u64,
    /// In nanoseconds.
    pub length: u64,
    /// For how many nanoseconds before `length` requests are made and not counted.
    pub lead_in: u64,
    /// Requests that wait for no task.
    pub arrivals: Option<Arrivals>,
    /// How long a permit is held. When it is not zero, every turn is reported.
    pub hold_ms: u64,
    /// Called in place of a hold.
    pub api: Option<Api>,
    /// The pause after a release.
    pub pause_ms: u64,
    /// A peer's pause between tries; zero for its defaults.
    pub poll_ms: u64,
}

impl Job {
    /// The name of a task's lock.
    pub fn lock_name(&self, task: u32) -> String {
        if self.own_lock { format!("{}-{task}", self.name) } else { self.name.clone() }
    }
}

/// When a task asked, was granted, and began to release.
pub type Turn = [u64; 3];

/// What one task, or several, did.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Report {
    /// The cycles that ended in time.
    pub cycles: u64,
    /// Every turn that had a hold.
    pub turns: Vec<Turn>,
    /// What went wrong without ending the job.
    #[serde(default)]
    pub faults: Vec<String>,
}

impl Report {
    /// All of them as one.
    pub fn sum(reports: impl IntoIterator<Item = Self>) -> Self {
        reports.into_iter().fold(Self::default(), |mut total, mut report| {
            total.cycles += report.cycles;
            total.turns.append(&mut report.turns);
            total.faults.append(&mut report.faults);
            total
        })
    }

    /// Each turn's wait, in milliseconds.
    pub fn waits(&self) -> impl Iterator<Item = f64> {
        self.turns.iter().map(|[asked, granted, _]| (granted - asked) as f64 / 1e6)
    }

    /// How many permits were held, on average, between two moments.
    pub fn held(&self, from: u64, to: u64) -> f64 {
        let within = |[_, granted, released]: &Turn| to.min(*released).saturating_sub(from.max(*granted));
        self.turns.iter().map(within).sum::<u64>() as f64 / (to - from) as f64
    }
}
