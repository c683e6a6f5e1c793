//! Counts each attempt in the activity's trackers.

use async_trait::async_trait;

use super::{Interceptor, Next};
use crate::holdings::{Held, Holding};
use crate::scope::unless;
use crate::{Call, Result};

pub(super) struct Trackers;

#[async_trait]
impl Interceptor for Trackers {
    fn applies(&self, call: &Call) -> bool {
        !call.definition().trackers.is_empty()
    }

    async fn call(&self, call: &mut Call, next: Next<'_>) -> Result<String> {
        let scope = call.scope.clone();
        // One order for everyone, so that two drains and two calls cannot wait on each other in a ring.
        let mut trackers: Vec<_> =
            scope.activity.definition().trackers.iter().zip(&scope.activity.0.trackers).collect();
        trackers.sort_by_key(|(needed, _)| needed.name.as_str());

        let mut holdings = Vec::with_capacity(trackers.len());
        for (needed, tracker) in trackers {
            let increment = scope.increment(tracker, &needed.name, None, call.wait_left());
            let guard = unless(scope.wait_abandoned(), increment).await?;
            holdings.push(Holding::new(&scope, Held::Guard(guard, needed.name.clone())));
        }
        next.run(call).await
    }
}
