//! Changing what is stored about a resource.

use std::{sync::Arc, time::Duration};

use crate::{
    Error, Result,
    proto::{Config, Op, Outcome},
    session::{Resource, SharedSession},
};

/// How often a change is tried again when others keep changing the same declaration.
const MAX_TRIES: u64 = 16;

/// Changes a resource's configuration by compare-and-swap, which a replay cannot repeat.
pub(crate) async fn reconfigure<T>(
    session: &SharedSession,
    resource: &Resource,
    change: impl Fn(&mut Config) -> Result<T>,
) -> Result<T> {
    let (_, mut view) = session.call(resource, Op::Read { watch: false }).await?;
    for tries in 0..MAX_TRIES {
        let old = view.config.as_deref().cloned().unwrap_or_default();
        let mut new = old.clone();
        let result = change(&mut new)?;
        if new.spec.is_none() {
            new.unknown.clear();
        }
        if new == old {
            return Ok(result);
        }
        let config = (new.spec.is_some() || new.blocked).then(|| Arc::new(new.clone()));
        let outcome;
        (outcome, view) = session.call(resource, Op::Configure { expect: old.version, config }).await?;
        // When the answer was lost, the replay finds its own work.
        let found = Config { version: new.version, ..view.config.as_deref().cloned().unwrap_or_default() };
        if matches!(outcome, Outcome::Done) || found == new {
            if view.is_behind() {
                session.read_swept(resource).await?;
            }
            return Ok(result);
        }
        tokio::time::sleep(Duration::from_millis(fastrand::u64(0..=tries * 4))).await;
    }
    Err(Error::unavailable(format!("others kept changing {}: try again", resource.id)))
}
