//! The operator and the chart, on a real Kubernetes API server with real kubectl, Helm and Redis.

#![allow(clippy::unwrap_used, reason = "a test's helpers may panic like the test itself")]

mod chart;
mod election;
mod harness;
mod lifecycle;
mod local_cluster;
mod locks;
mod outages;
mod ownership;
mod production_redis;
mod schema;
mod trackers;
mod worker;

#[expect(dead_code, reason = "the tests of `penstock serve` use the rest")]
#[path = "../serve/harness/registry.rs"]
mod registry;

// `registry` expects this of its parent.
use harness::http_client;
