//! The gate's calls to Redis: one lock's permits, as far as they belong to this cluster's pods.

use std::time::Duration;

use penstock_core::{Acquire, Client, Key, Lock, LockSpec, LockStatus, Name, Permit, ResourceId, Result, Token};

use super::pod::{Pod, Uid};
use crate::key::{is_dns_name, is_dns_subdomain};

/// The longest that core allows. With no operator to say that a pod has ended, it must be taken to run.
const TTL: Duration = Duration::from_secs(30 * 24 * 3600);

pub struct Permits {
    lock: Lock,
    /// An owner is `pod:CLUSTER/UID/NAME`. This is the part before the UID.
    prefix: String,
}

/// A pod's permit, as Redis lists it.
pub struct Held {
    pub uid: Uid,
    pub name: Name,
    pub token: Token,
    key: Option<Key>,
}

impl Permits {
    pub fn new(redis: &Client, id: &ResourceId, cluster: &str) -> Result<Self> {
        let lock = redis.in_namespace(id.namespace.clone()).lock(&id.name)?;
        Ok(Self { lock, prefix: format!("pod:{cluster}/") })
    }

    pub async fn declaration(&self) -> Result<Option<LockSpec>> {
        self.lock.declaration().await
    }

    pub async fn status(&self) -> Result<LockStatus> {
        self.lock.status().await
    }

    /// The wait for a pod's turn. Only this names its costs, so putting a permit back charges nothing.
    pub fn ask(&self, pod: &Pod) -> Result<Acquire> {
        let mut lock = self.handle(pod).priority(pod.terms.priority);
        for cost in &pod.terms.costs.0 {
            lock = lock.cost(cost.rate().as_str(), cost.amount())?;
        }
        Ok(lock.acquire().timeout(Duration::MAX))
    }

    /// Makes a granted permit the pod's, so that it outlives the operator.
    pub async fn hand_over(&self, pod: &Pod, permit: Permit) -> Result<Token> {
        permit.detach(&self.owner(&pod.uid, &pod.name), TTL).await
    }

    /// Extends the pod's permit, or puts it back whether or not there is room. True if it was missing.
    pub async fn reclaim(&self, pod: &Pod, token: Token) -> Result<bool> {
        self.handle(pod).reclaim_detached(&self.owner(&pod.uid, &pod.name), token, TTL).await
    }

    pub async fn release(&self, pod: &Pod) -> Result<()> {
        self.under(pod.terms.key.as_ref()).release_detached(&self.owner(&pod.uid, &pod.name), None).await.map(drop)
    }

    pub async fn release_held(&self, held: &Held) -> Result<()> {
        self.under(held.key.as_ref()).release_detached(&self.owner(&held.uid, &held.name), None).await.map(drop)
    }

    pub async fn held(&self) -> Result<Vec<Held>> {
        let ours = self.lock.detached().await?.into_iter().filter_map(|permit| {
            let (uid, name) = permit.owner.strip_prefix(&self.prefix)?.split_once('/')?;
            // The name goes into an API path.
            let name = Name::new(name).ok().filter(|_| is_dns_name(uid) && is_dns_subdomain(name))?;
            Some(Held { uid: uid.into(), name, token: permit.token, key: permit.key })
        });
        Ok(ours.collect())
    }

    /// It names no limit, so Redis grants nothing while the Lock is not declared.
    fn handle(&self, pod: &Pod) -> Lock {
        self.under(pod.terms.key.as_ref()).instance(pod.name.clone()).weight(pod.terms.weight)
    }

    fn under(&self, key: Option<&Key>) -> Lock {
        key.cloned().into_iter().fold(self.lock.clone(), Lock::key)
    }

    fn owner(&self, uid: &str, name: &Name) -> String {
        format!("{}{uid}/{}", self.prefix, name.as_str())
    }
}
