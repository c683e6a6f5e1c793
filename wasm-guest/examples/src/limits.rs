//! Three ways to work under a limit. Each only sleeps, and reports when.

use std::time::{Duration, SystemTime};

use penstock_guest::{Context, Failure, Lock, Tracker, activity};
use serde::{Deserialize, Serialize};

#[derive(Deserialize)]
pub struct Work {
    #[serde(default)]
    ms: u64,
}

#[derive(Debug, Serialize)]
pub struct Held {
    token: Option<u64>,
    started_ms: u128,
    ended_ms: u128,
}

/// Holds a permit of `database` for `ms` milliseconds.
#[activity(needs_lock(name = "database", max_locks = 3))]
pub fn hold(context: &Context, work: Work) -> Result<Held, Failure> {
    sleep(&work, context.token())
}

/// Like `hold`, with two permits for each `tenant` of the input.
#[activity(needs_lock(name = "tenants", max_locks = 2, key_from = "tenant"))]
pub fn per_tenant(context: &Context, work: Work) -> Result<Held, Failure> {
    sleep(&work, context.token())
}

/// Like `hold`, but takes the permit itself and counts the work in the tracker `queries`.
#[activity]
pub fn manual(work: Work) -> Result<Held, Failure> {
    let permit = Lock::new("database").max_locks(3).acquire()?;
    let _guard = Tracker::new("queries").note("manual").increment()?;
    sleep(&work, Some(permit.token()))
}

fn sleep(work: &Work, token: Option<u64>) -> Result<Held, Failure> {
    let started_ms = SystemTime::UNIX_EPOCH.elapsed()?.as_millis();
    if work.ms > 0 {
        std::thread::sleep(Duration::from_millis(work.ms));
    }
    Ok(Held { token, started_ms, ended_ms: SystemTime::UNIX_EPOCH.elapsed()?.as_millis() })
}

#[cfg(test)]
mod tests {
    use penstock_guest::testing::TestContext;

    use super::*;

    #[test]
    fn hold_reports_its_token() {
        let context = TestContext::new().with_token(7);
        assert_eq!(hold(&context, Work { ms: 0 }).unwrap().token, Some(7));
    }

    #[test]
    fn manual_gives_its_permit_back() {
        let context = TestContext::new();
        manual(Work { ms: 0 }).unwrap();
        assert_eq!(context.acquired(), ["database"]);
        assert!(context.held().is_empty());
    }

    #[test]
    fn manual_can_be_retried_when_the_lock_is_full() {
        let _context = TestContext::new().with_full_lock("database");
        assert!(manual(Work { ms: 0 }).unwrap_err().is_retryable());
    }
}
