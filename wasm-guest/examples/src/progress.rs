//! Activities that need no lock.

use std::time::Duration;

use penstock_guest::{Context, Failure, activity, log};
use serde::{Deserialize, Serialize};
use serde_json::Value;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Steps {
    to: u64,
    #[serde(default)]
    ms: u64,
}

#[derive(Debug, Serialize)]
pub struct Counted {
    from: u64,
    to: u64,
    attempt: u32,
}

/// Counts to `to`, a step every `ms` milliseconds. A later attempt goes on where the last one stopped.
#[activity]
pub fn count(context: &Context, steps: Steps) -> Result<Counted, Failure> {
    let from = context.progress()?.unwrap_or(0);
    log::info("counting", &[("from", &from), ("to", &steps.to)]);
    for done in from..steps.to {
        if context.is_cancelled() {
            return Err(Failure::cancelled());
        }
        std::thread::sleep(Duration::from_millis(steps.ms));
        context.heartbeat(&(done + 1))?;
    }
    Ok(Counted { from, to: steps.to, attempt: context.attempt() })
}

/// Gives back its input.
#[activity]
pub fn echo(input: Value) -> Result<Value, Failure> {
    Ok(input)
}

#[cfg(test)]
mod tests {
    use penstock_guest::testing::TestContext;

    use super::*;

    #[test]
    fn count_resumes_from_the_last_heartbeat() {
        let context = TestContext::new().with_progress(3.into());
        assert_eq!(count(&context, Steps { to: 5, ms: 0 }).unwrap().from, 3);
        assert_eq!(context.progress(), Ok(Some(5)));
        assert_eq!(context.logs(), ["counting"]);
    }

    #[test]
    fn count_stops_when_cancelled() {
        let context = TestContext::new().cancelled();
        assert_eq!(count(&context, Steps { to: 5, ms: 0 }).unwrap_err(), Failure::cancelled());
    }
}
