//! The two activities with which a workflow holds a permit across its own activities.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use penstock_core::{Lock, MaxLocks, Name, Token};
use penstock_host::{Error, ErrorKind};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::json;
use tokio_util::sync::CancellationToken;

use crate::failure::Failure;
use crate::service::Service;

// serde reads these from an array too, which is what positional arguments become.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Acquire {
    lock_name: Name,
    /// Without one, only a declared lock is granted.
    max_locks: Option<MaxLocks>,
    ttl_seconds: u32,
    owner_id: String,
}

#[derive(Deserialize)]
struct Release {
    resource_id: String,
    owner_id: String,
}

fn arguments<T: DeserializeOwned>(signature: &str, input: &str) -> Result<T, Failure> {
    serde_path_to_error::deserialize(&mut serde_json::Deserializer::from_str(input))
        .map_err(|error| Failure::invalid(format!("bad arguments for {signature}: {error}")))
}

/// Cancellation arrives only with a heartbeat, so `still_wanted` asks Temporal before a permit is kept.
pub(super) async fn acquire(
    service: &Service,
    input: &str,
    wait: Duration,
    cancel: &CancellationToken,
    still_wanted: impl Future<Output = bool>,
) -> Result<String, Failure> {
    let request: Acquire = arguments("acquire_distributed_lock(lock_name, max_locks, ttl_seconds, owner_id)", input)?;
    let token = if penstock_core::locking_disabled()? {
        0
    } else {
        let lock = service.host.client().lock(request.lock_name.as_str())?;
        let lock = request.max_locks.into_iter().fold(lock, Lock::max_locks);
        let ttl = Duration::from_secs(request.ttl_seconds.into());
        let cancelled = || Error::new(ErrorKind::Cancelled, "cancelled while waiting for a permit");
        let kept = AtomicBool::new(false);
        let keep = async {
            if !still_wanted.await {
                return Err(cancelled());
            }
            kept.store(true, Ordering::Relaxed);
            Ok(())
        };
        let interrupted = async {
            let failure = tokio::select! {
                () = cancel.cancelled() => cancelled().into(),
                () = service.shutdown.draining.cancelled() => Failure::ShuttingDown { started: false },
            };
            // The workflow must hear of a permit that is being made its own.
            if kept.load(Ordering::Relaxed) { std::future::pending().await } else { failure }
        };
        tokio::select! {
            biased;
            token = service.breaker.guard(lock.acquire_detached_if(&request.owner_id, ttl, wait, keep)) => token?.get(),
            failure = interrupted => return Err(failure),
        }
    };
    // With the token in the id, a release that Temporal repeats spares the owner's next permit.
    let resource_id = format!("{}:{token}", request.lock_name.as_str());
    Ok(json!({ "resource_id": resource_id, "owner_id": request.owner_id, "token": token }).to_string())
}

pub(super) async fn release(service: &Service, input: &str) -> Result<String, Failure> {
    let request: Release = arguments("release_distributed_lock(resource_id, owner_id)", input)?;
    let (name, token) = request
        .resource_id
        .rsplit_once(':')
        .and_then(|(name, token)| Some((name, token.parse::<u64>().ok()?)))
        .ok_or_else(|| Failure::invalid("resource_id must be one that acquire_distributed_lock returned"))?;
    if token == 0 {
        // Handed out with locking disabled: nothing is held.
        return Ok(false.to_string());
    }
    let lock = service.host.client().lock(name)?;
    let release = async { Ok(lock.release_detached(&request.owner_id, Some(Token::new(token))).await?) };
    Ok(service.breaker.guard(release).await?.to_string())
}
