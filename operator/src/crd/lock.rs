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
    printcolumn(name = "Total", type_ = "string", json_path = ".status.total"),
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
    printcolumn = r#"{"name": "Reason", "type": "string", "jsonPath": ".status.conditions[?(@.type==\"Available\")].reason", "priority": 1}"#,
    printcolumn = r#"{"name": "Waiting-For", "type": "string", "jsonPath": ".status.waitingFor", "priority": 1}"#
)]
#[serde(default, rename_all = "camelCase")]
pub struct LockSpec {
    /// The most weight that may be held at once, from 1 to 100000. A permit weighs 1 unless its client
    /// asks for more. If the Lock takes keys, each has this limit to itself. Raising it admits waiters at
    /// once. Lowering it revokes nothing. `kubectl scale --replicas` sets it.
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
    /// Gives each key maxLocks to itself, with no bound on all of them together. A request with a key is
    /// refused unless the Lock has this, maxTotal or a rate with perKey.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub per_key: bool,
    /// The most weight that may be held at once over all keys, and no key, together, from 1 to 100000.
    /// When it binds, the key that holds least is served first. With it, the Lock takes keys.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 100_000))]
    pub max_total: Option<i64>,
    /// How fast permits may be granted: up to 4 rates with different names. A grant needs all of them,
    /// and costs 1 of each unless its request names a cost.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = penstock_core::Rates::MAX))]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["name"]))]
    pub rates: Vec<Rate>,
}

/// In any time t, the cost granted is at most limit * t / periodSeconds, plus burst or the last request's
/// cost, whichever is larger.
#[derive(Clone, Debug, Deserialize, JsonSchema, Serialize)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "self.burst >= 1 && self.burst <= self.limit",
    "message": "must be from 1 to the rate's limit",
    "fieldPath": ".burst",
}]))]
pub struct Rate {
    /// What costs call it, such as requests or tokens: 1 to 63 letters, digits, dots, hyphens and underscores.
    #[schemars(regex(pattern = r"^[A-Za-z0-9._-]{1,63}$"))]
    pub name: String,
    /// The cost that may be granted in each period, from 1 to 1000000000.
    #[schemars(range(min = 1, max = 1_000_000_000))]
    pub limit: i64,
    /// The period, from 1 to 2678400 seconds, which is 31 days.
    #[schemars(range(min = 1, max = 2_678_400))]
    pub period_seconds: i64,
    /// The cost that may be granted at once after a quiet time, from 1 to the limit.
    #[serde(default = "default_burst")]
    pub burst: i64,
    /// Gives each key this rate to itself. Otherwise all keys share it.
    #[serde(default)]
    pub per_key: bool,
}

fn default_burst() -> i64 {
    penstock_core::Burst::default().get().into()
}

impl Default for LockSpec {
    fn default() -> Self {
        let core = penstock_core::LockSpec::default();
        Self {
            max_locks: core.max_locks.get() as i32,
            lease_seconds: core.lease_seconds.get().as_secs() as i32,
            suspend: core.suspend,
            min_replicas: core.min_replicas.into(),
            per_key: false,
            max_total: None,
            rates: Vec::new(),
        }
    }
}

/// The lock's live state in Redis, updated at most once a second.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct LockStatus {
    /// The generation of the spec that this status describes; -1 until the operator has seen one.
    pub observed_generation: Option<i64>,
    /// The most weight that may be held over all keys together: a number, or "none (per key)" where only
    /// each key has a limit. Absent while the Lock is not Ready.
    pub total: Option<String>,
    /// The weight held, over all keys. Absent while the Lock is not Ready.
    pub held: Option<i64>,
    /// The number of waiters, over all keys. Absent while the Lock is not Ready.
    pub waiting: Option<i64>,
    /// What keeps the first waiter waiting: full, total, rate NAME, back-off, suspended or recovering.
    /// Absent while nobody waits.
    pub waiting_for: Option<String>,
    /// When a back-off of the whole lock ends, to about a second. `penstock back-off` starts and clears one.
    pub back_off_until: Option<Time>,
    /// The 20 holders that have held longest.
    pub holders: Option<Vec<Holder>>,
    /// The first 20 waiters, by priority and then by arrival.
    pub waiters: Option<Vec<Waiter>>,
    /// Ready is True when Redis enforces this generation. Available is True when a permit is free under
    /// every key, and Unknown while the Lock is not Ready.
    #[serde(default)]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
}

/// One permit.
#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq, Serialize)]
pub struct Holder {
    /// The gated pod that holds it, or else the client: by default its host or pod name.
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

/// One place in the queue.
#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq, Serialize)]
pub struct Waiter {
    /// The gated pod that waits, or else the client: by default its host or pod name.
    pub instance: String,
    /// How much of the limit it asks for.
    pub weight: i64,
    /// Higher priorities are served first.
    pub priority: i32,
    /// The key that it waits under, if any.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
    /// What the waiter says it wants to do.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub note: Option<String>,
    /// When it joined the queue, by Redis's clock.
    pub since: Time,
}
