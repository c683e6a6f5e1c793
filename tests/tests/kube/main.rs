//! The operator and the chart, on a real Kubernetes API server with real kubectl, Helm and Redis.

#![allow(clippy::unwrap_used, reason = "a test's helpers may panic like the test itself")]

mod chart;
mod election;
mod empty_redis;
mod harness;
mod lifecycle;
mod local_cluster;
mod locks;
mod outages;
mod ownership;
mod pacing;
mod pod_faults;
mod pod_keys;
mod pod_pacing;
mod pod_policies;
mod pods;
mod production_redis;
mod schema;
mod trackers;
mod ui;
mod upgrade;
mod worker;

#[expect(dead_code, reason = "the tests of `penstock serve` use the rest")]
#[path = "../serve/harness/registry.rs"]
mod registry;

// `registry` expects this of its parent.
use harness::http_client;
