//! Who is measured: a program, the subject that it runs, and its tuning.

use std::fmt;

use penstock_benches::{Job, Subject};
use serde_json::json;

use crate::programs::Program;

#[derive(Clone, Copy)]
pub struct Entrant {
    pub label: &'static str,
    pub program: Program,
    subject: Subject,
    tune: fn(Job) -> Job,
}

pub const PENSTOCK: Entrant = Entrant::new("Penstock", Program::Worker, Subject::Penstock);
pub const DECLARED: Entrant =
    PENSTOCK.tuned("Penstock, declared", |job| Job { spec: Some(json!({"maxLocks": job.limit})), ..job });
pub const RSLOCK: Entrant = Entrant::new("rslock", Program::Worker, Subject::Rslock);
pub const REDSYNC: Entrant = Entrant::new("go-redsync", Program::GoPeers, Subject::Redsync);
pub const POOLED_REDSYNC: Entrant =
    REDSYNC.tuned("go-redsync, a connection for each task", |job| Job { poll_ms: 1, ..job });
pub const SEMAPHORE: Entrant = Entrant::new("Redisson's semaphore", Program::Redisson, Subject::RedissonSemaphore);
pub const FAIR_LOCK: Entrant = Entrant::new("Redisson's fair lock", Program::Redisson, Subject::RedissonFairLock);

/// The labels of Penstock on undeclared locks and on declared ones, which have the same targets.
pub const BOTH: [&str; 2] = [PENSTOCK.label, DECLARED.label];

impl Entrant {
    pub const fn new(label: &'static str, program: Program, subject: Subject) -> Self {
        Self { label, program, subject, tune: |job| job }
    }

    pub const fn running(self, subject: Subject) -> Self {
        Self { subject, ..self }
    }

    pub const fn tuned(self, label: &'static str, tune: fn(Job) -> Job) -> Self {
        Self { label, tune, ..self }
    }

    /// A row's job, as this entrant does it.
    pub fn job(&self, job: Job) -> Job {
        (self.tune)(Job { subject: self.subject, ..job })
    }
}

impl fmt::Display for Entrant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.label)
    }
}
