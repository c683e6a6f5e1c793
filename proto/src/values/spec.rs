//! What people declare about a lock or a tracker.

use std::fmt;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde::{Deserialize, Serialize};

use crate::{Lease, MaxLocks, MaxTotal, Name, Namespace, Rates, Threshold};

/// A declared lock. It wins over the limit and lease that a request brings.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default, deny_unknown_fields)]
#[non_exhaustive]
pub struct LockSpec {
    /// The most weight that may be held at once: for each key, if it [takes keys](Self::takes_keys).
    pub max_locks: MaxLocks,
    /// The lease of every permit and queue place.
    pub lease_seconds: Lease,
    /// Admit nobody. Holders keep their permits.
    pub suspend: bool,
    /// A grant or renewal counts only once this many Redis replicas have it.
    pub min_replicas: u8,
    /// Give each key `max_locks` of its own, with no bound on all of them together.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub per_key: bool,
    /// The most weight that may be held at once under all keys, and no key, together. Keys share it fairly.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_total: Option<MaxTotal>,
    /// How fast permits may be granted.
    #[serde(skip_serializing_if = "Rates::is_empty")]
    pub rates: Rates,
}

impl LockSpec {
    /// Whether requests may name a key: it has `per_key`, a total, or a rate for each key. Otherwise they are refused.
    pub fn takes_keys(&self) -> bool {
        self.per_key || self.max_total.is_some() || self.rates.iter().any(|rate| rate.per_key)
    }
}

/// A declared tracker. It wins over the threshold and lease that a handle brings.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default, deny_unknown_fields)]
#[non_exhaustive]
pub struct TrackerSpec {
    /// The count at which the tracker is busy.
    pub busy_threshold: Threshold,
    /// The lease of every instance's share.
    pub lease_seconds: Lease,
    /// Hold the tracker busy, whatever its count.
    pub blocked: bool,
    /// Close the gate, so that new increments wait.
    pub suspend: bool,
}

/// A declaration of either kind.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Spec {
    /// A lock's.
    Lock(LockSpec),
    /// A tracker's.
    Tracker(TrackerSpec),
}

impl Spec {
    /// What it declares.
    pub fn kind(&self) -> Kind {
        match self {
            Self::Lock(_) => Kind::Lock,
            Self::Tracker(_) => Kind::Tracker,
        }
    }
}

impl From<LockSpec> for Spec {
    fn from(spec: LockSpec) -> Self {
        Self::Lock(spec)
    }
}

impl From<TrackerSpec> for Spec {
    fn from(spec: TrackerSpec) -> Self {
        Self::Tracker(spec)
    }
}

/// Lock or tracker. A lock and a tracker of one name have nothing to do with each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Kind {
    /// A lock.
    Lock,
    /// A tracker.
    Tracker,
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Lock => "lock",
            Self::Tracker => "tracker",
        })
    }
}

/// Names one lock or tracker.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub struct ResourceId {
    /// Lock or tracker.
    pub kind: Kind,
    /// Its namespace.
    pub namespace: Namespace,
    /// Its name.
    pub name: Name,
}

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

/// Text with no separator, brace or glob character left in it.
pub(crate) fn escape(text: &str) -> impl fmt::Display {
    utf8_percent_encode(text, ESCAPED)
}

impl ResourceId {
    /// Puts the parts together.
    pub fn new(kind: Kind, namespace: Namespace, name: Name) -> Self {
        Self { kind, namespace, name }
    }

    /// The form used in Redis keys: `lock:default/database`. No two ids share one.
    #[doc(hidden)]
    pub fn path(&self) -> String {
        format!("{}:{}/{}", self.kind, escape(self.namespace.as_str()), escape(self.name.as_str()))
    }

    #[doc(hidden)]
    pub fn from_path(path: &str) -> Option<Self> {
        let (kind, rest) = path.split_once(':')?;
        let kind = [Kind::Lock, Kind::Tracker].into_iter().find(|known| known.to_string() == kind)?;
        let (namespace, name) = rest.split_once('/')?;
        let unescape = |text| percent_decode_str(text).decode_utf8().ok();
        Some(Self::new(kind, Namespace::new(unescape(namespace)?).ok()?, Name::new(unescape(name)?).ok()?))
    }
}

impl fmt::Display for ResourceId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}/{}", self.kind, self.namespace, self.name)
    }
}

/// The Kubernetes object that a declaration mirrors.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Owner {
    /// Tells one cluster from another on the same Redis.
    pub id: String,
    /// The object's UID.
    pub uid: String,
    /// When the object was created, in Unix seconds. It orders an object and its re-creation.
    pub created: u64,
    /// The object's generation.
    pub generation: u64,
}

impl Owner {
    /// Puts the parts together. `id` and `uid` may have 1 to 253 bytes each.
    pub fn new(id: impl Into<String>, uid: impl Into<String>, created: u64, generation: u64) -> Self {
        Self { id: id.into(), uid: uid.into(), created, generation }
    }

    #[doc(hidden)]
    pub fn is_newer_than(&self, other: &Self) -> bool {
        if self.uid == other.uid { self.generation > other.generation } else { self.created > other.created }
    }
}
