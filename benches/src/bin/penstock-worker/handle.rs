//! The lock that a task uses.

use std::time::Duration;

use anyhow::Result;
use penstock_benches::Job;
use penstock_core::{Client, Key, Lock, MaxLocks};

pub const LONGEST_WAIT: Duration = Duration::from_secs(60);

pub fn handle(client: &Client, job: &Job, task: u32) -> Result<Lock> {
    let mut lock = client.lock(job.lock_name(task))?;
    if job.spec.is_none() {
        lock = lock.max_locks(MaxLocks::new(job.limit)?);
    }
    if let Some(key) = job.keys.of(task) {
        lock = lock.key(Key::new(key)?);
    }
    Ok(lock)
}
