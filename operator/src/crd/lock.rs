//! `locks.penstock.dev`.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The limit to enforce.
#[derive(Clone, CustomResource, Debug, Deserialize, JsonSchema, Serialize)]
#[kube(
    group = "penstock.dev",
    version = "v1alpha1",
    kind = "Lock",
    namespaced,
    category = "penstock",
    shortname = "plock",
    status = "LockStatus",
    doc = "A Lock limits how much work may use a shared resource at once, across every client of one Redis. Clients name it by its namespace and name.",
    scale(spec_replicas_path = ".spec.maxLocks", status_replicas_path = ".status.held"),
    printcolumn(name = "Limit", type_ = "integer", json_path = ".spec.maxLocks"),
    printcolumn(name = "Held", type_ = "integer", json_path = ".status.held"),
    printcolumn(name = "Waiting", type_ = "integer", json_path = ".status.waiting"),
    printcolumn(
        name = "Available",
        type_ = "string",
        json_path = ".status.conditions[?(@.type==\"Available\")].status"
    ),
    printcolumn(name = "Ready", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].status"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn = r#"{"name": "Suspend", "type": "boolean", "jsonPath": ".spec.suspend", "priority": 1}"#,
    printcolumn = r#"{"name": "Reason", "type": "string", "jsonPath": ".status.conditions[?(@.type==\"Available\")].reason", "priority": 1}"#
)]
#[serde(default, rename_all = "camelCase")]
pub struct LockSpec {
    /// The most weight that may be held at once, from 1 to 100000. A permit weighs 1 unless its client
    /// asks for more, and each key has this limit to itself. Raising it admits waiters at once. Lowering
    /// it revokes nothing. `kubectl scale --replicas` sets it.
    #[schemars(range(max = 100_000))]
    #[schemars(extend("x-kubernetes-validations" = [{
        "rule": "self >= 1",
        "message": "must be at least 1; to admit nobody, set spec.suspend to true",
    }]))]
    pub max_locks: i32,
    /// How long a permit or a place in the queue outlives a client that stops renewing it, from 1 to
    /// 3600 seconds.
    #[schemars(range(min = 1, max = 3600))]
    pub lease_seconds: i32,
    /// Admits nobody while true. Holders keep their permits, and waiters their places.
    pub suspend: bool,
    /// How many Redis replicas must have a grant before it counts. With 0, a grant does not wait for
    /// replication.
    #[schemars(range(min = 0, max = 255))]
    pub min_replicas: i32,
}

impl Default for LockSpec {
    fn default() -> Self {
        let core = penstock_core::LockSpec::default();
        Self {
            max_locks: core.max_locks.get() as i32,
            lease_seconds: core.lease_seconds.get().as_secs() as i32,
            suspend: core.suspend,
            min_replicas: core.min_replicas.into(),
        }
    }
}

/// The lock's live state in Redis, updated at most once a second.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct LockStatus {
    /// The generation of the spec that this status describes.
    pub observed_generation: Option<i64>,
    /// The weight held, over all keys. Absent while the Lock is not Ready.
    pub held: Option<i64>,
    /// The number of waiters, over all keys. Absent while the Lock is not Ready.
    pub waiting: Option<i64>,
    /// The 20 holders that have held longest.
    pub holders: Option<Vec<Holder>>,
    /// Ready is True when Redis enforces this generation. Available is True when a permit is free under
    /// every key, and Unknown while the Lock is not Ready.
    #[serde(default)]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
}

/// One permit.
#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq, Serialize)]
pub struct Holder {
    /// The client that holds it: by default its host or pod name.
    pub instance: String,
    /// Its fencing token, which `penstock revoke --token` takes.
    pub token: i64,
    /// How much of the limit it takes.
    pub weight: i64,
    /// The key that it was taken under, if any.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
    /// What the holder says it is doing.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub note: Option<String>,
    /// When it was granted, by Redis's clock.
    pub since: Time,
}
