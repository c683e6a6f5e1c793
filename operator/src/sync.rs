//! The I/O for one resource: to Redis with its spec, and to Kubernetes with its status.

use std::time::Duration;

use anyhow::Result;
use kube::api::{Patch, PatchParams};
use penstock_core::{Applied, Client, LockStatus, Obstacle, Owner, Spec, Undeclare, Verdict};
use serde_json::json;

use crate::calls::{bounded, fetch};
use crate::key::{Key, Kind};
use crate::object::{Object, Revision, api};
use crate::status::{Problem, Reason, Snapshot, Status};

/// How soon to look again at what may end unannounced: a used-up rate, or a hold-back that `penstock init` ends.
const POLL: Duration = Duration::from_secs(1);

impl Snapshot {
    /// Also asks Redis to push the resource's next change.
    async fn read(redis: &Client, key: &Key) -> penstock_core::Result<Self> {
        Ok(match key.kind {
            Kind::Lock => Self::Lock(redis.lock(key.name.as_str())?.status().await?),
            Kind::Tracker => Self::Tracker(redis.tracker(key.name.as_str())?.status().await?),
        })
    }

    fn owner(&self) -> Option<&Owner> {
        match self {
            Self::Lock(lock) => lock.owner.as_ref(),
            Self::Tracker(tracker) => tracker.owner.as_ref(),
        }
    }

    fn enforces(&self, spec: &Spec, owner: &Owner) -> bool {
        let declared = match self {
            Self::Lock(lock) => lock.spec.clone().map(Spec::Lock),
            Self::Tracker(tracker) => tracker.spec.clone().map(Spec::Tracker),
        };
        declared.as_ref() == Some(spec) && self.owner() == Some(owner)
    }

    /// When this may change without Redis pushing anything.
    pub fn stale_after(&self) -> Option<Duration> {
        let (next_expiry, held_back_ms, found_empty) = match self {
            Self::Lock(LockStatus {
                waiting: 0,
                verdict: Some(Verdict { waiting_for: Obstacle::Rate(_), .. }),
                ..
            }) => return Some(POLL),
            Self::Lock(lock) => (lock.next_expiry, lock.held_back_ms, lock.found_empty),
            Self::Tracker(tracker) => (tracker.next_expiry, tracker.held_back_ms, tracker.found_empty),
        };
        let hold_back = held_back_ms.map(|left| if found_empty { POLL } else { Duration::from_millis(left) });
        next_expiry.into_iter().chain(hold_back).min()
    }
}

/// Makes Redis enforce `revision`, and returns a snapshot that was taken under it.
///
/// Spec and figures come from one atomic read. That is what makes Idle after `suspend` a drain: the
/// count was seen with the gate already closed.
pub async fn enforce(redis: &Client, cluster: &str, key: &Key, revision: &Revision) -> Result<Snapshot, Problem> {
    let spec = revision.spec.clone()?;
    let redis = redis.in_namespace(key.namespace.clone());
    let owner = Owner::new(cluster, &revision.uid, revision.created.unsigned_abs(), revision.generation.unsigned_abs());
    let snapshot = Snapshot::read(&redis, key).await?;
    if snapshot.enforces(&spec, &owner) {
        return Ok(snapshot);
    }

    let applied = redis.declare(&key.name, spec.clone(), Some(owner.clone())).await?;
    if applied == Applied::Superseded {
        // Usually another leader is ahead of this one's watch, and the API server then refuses this
        // status. If it takes it, Kubernetes itself went back in time.
        return Err(Problem::new(
            Reason::Superseded,
            "Redis holds a newer generation than Kubernetes, as after restoring etcd: delete this resource and create it again",
        ));
    }
    tracing::debug!(resource = %key, generation = revision.generation, ?applied, "declared");
    let snapshot = Snapshot::read(&redis, key).await?;
    if snapshot.enforces(&spec, &owner) {
        Ok(snapshot)
    } else {
        Err(Problem::new(Reason::Conflict, "something else changed the declaration as it was written"))
    }
}

/// Removes this cluster's declaration of a resource that Kubernetes no longer has.
///
/// `deleted` is the UID whose deletion the watch reported, if it did.
pub async fn retire(
    redis: &Client,
    kube: &kube::Client,
    cluster: &str,
    key: &Key,
    deleted: Option<&str>,
) -> Result<()> {
    let redis = redis.in_namespace(key.namespace.clone());
    let snapshot = Snapshot::read(&redis, key).await?;
    let Some(owner) = snapshot.owner().filter(|owner| owner.id == cluster) else {
        return Ok(());
    };
    // A reported deletion needs no confirming, and when its namespace went too, so did the right to ask.
    if deleted != Some(&owner.uid) {
        // The watch may be behind another leader's. Asked after Redis, and removing only the UID seen
        // there, this cannot remove the declaration of an object that exists.
        let objects = api(kube, key.kind, Some(key.namespace.as_str()));
        if fetch(&objects, key.name.as_str()).await?.is_some() {
            return Ok(());
        }
    }
    let ours = Undeclare::Owned { id: cluster.to_owned(), uid: Some(owner.uid.clone()) };
    if redis.undeclare(key.kind.into(), &key.name, ours).await? {
        tracing::info!(resource = %key, "removed the declaration");
    }
    Ok(())
}

/// Returns the object as stored, or `None` when it has changed or gone since `resource_version`.
pub async fn write_status(
    kube: &kube::Client,
    key: &Key,
    resource_version: &str,
    status: &Status,
) -> Result<Option<Object>> {
    let patch = Patch::Merge(json!({"metadata": {"resourceVersion": resource_version}, "status": status}));
    let params = PatchParams::apply("penstock-operator");
    let objects = api(kube, key.kind, Some(key.namespace.as_str()));
    bounded(async {
        match objects.patch_status(key.name.as_str(), &params, &patch).await {
            Err(kube::Error::Api(refusal)) if matches!(refusal.code, 404 | 409) => Ok(None),
            written => written.map(|raw| Some(raw.parse(key.kind))),
        }
    })
    .await
}
