//! Refuses a name that is probably a slip, where a command would otherwise succeed and protect nothing.

use anyhow::{Error, Result, anyhow, bail};
use penstock_core::{Client, Kind, Name, ResourceId, Tracker};

/// Checks the tracker that `exec --drain` or `wait` is about to wait for. One that nobody uses is idle at once.
///
/// `own_locks` are those that the command itself is about to take.
pub async fn check_tracker(client: &Client, name: &Name, allow_undeclared: bool, own_locks: &[Name]) -> Result<()> {
    let tracker = client.tracker(name)?;
    let is_a_lock =
        async { anyhow::Ok(own_locks.contains(name) || client.kinds_of(name).await?.contains(&Kind::Lock)) };
    // Any other failure is left to the wait itself, which may outlast it.
    let is_refused = async { !allow_undeclared && is_undeclared(&tracker).await };
    let (is_a_lock, is_refused) = tokio::join!(is_a_lock, is_refused);
    if is_a_lock? && tracker.status().await?.spec.is_none() {
        bail!(
            "{name} is a lock, and only a tracker can be drained or waited for: take a permit with \
             `penstock exec --lock {name}`, or declare a tracker of this name"
        );
    }
    if is_refused {
        return Err(refusal(client, Kind::Tracker, name, "is not declared, and a misspelt name would look idle").await);
    }
    Ok(())
}

/// Checks the tracker that `exec --track` is about to count in. Under a misspelt name the work would leave the
/// declared one idle.
pub async fn check_tracked(client: &Client, name: &Name) -> Result<()> {
    if is_undeclared(&client.tracker(name)?).await
        && let Ok(Some(_)) = client.nearest_declared(Kind::Tracker, name).await
    {
        return Err(refusal(client, Kind::Tracker, name, "is not declared, so no drain may see this work").await);
    }
    Ok(())
}

/// Checks the lock that `back-off` is about to pause.
pub async fn check_lock(client: &Client, name: &Name) -> Result<()> {
    if client.kinds_of(name).await?.contains(&Kind::Lock) {
        return Ok(());
    }
    Err(refusal(client, Kind::Lock, name, "is not declared or in use, so a back-off may pause nothing").await)
}

async fn is_undeclared(tracker: &Tracker) -> bool {
    tracker.clone().require_declared().is_blocked().await.is_err_and(|error| error.is_undeclared())
}

async fn refusal(client: &Client, kind: Kind, name: &Name, problem: &str) -> Error {
    let id = ResourceId::new(kind, client.namespace().clone(), name.clone());
    match client.nearest_declared(kind, name).await {
        Ok(Some(nearest)) => anyhow!("{id} {problem}: did you mean {nearest}? If not, pass --allow-undeclared"),
        _ => anyhow!("{id} {problem}: declare it, or pass --allow-undeclared"),
    }
}
