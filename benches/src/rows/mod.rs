//! The comparisons.

pub mod contention;
pub mod redis_time;
pub mod throughput;
pub mod wake_up;
pub mod wasm;

use crate::job::Subject;

/// A subject with a tuning, and its label.
#[derive(Clone, Copy)]
struct Entrant {
    label: &'static str,
    subject: Subject,
    poll_ms: u64,
}

const fn entrant(label: &'static str, subject: Subject, poll_ms: u64) -> Entrant {
    Entrant { label, subject, poll_ms }
}

const PENSTOCK: Entrant = entrant("Penstock", Subject::Penstock, 0);
const RSLOCK: Entrant = entrant("rslock", Subject::Rslock, 0);
const REDSYNC: Entrant = entrant("go-redsync", Subject::Redsync, 0);
