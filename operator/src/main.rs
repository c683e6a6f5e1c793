//! Syncs Lock and Tracker resources between Kubernetes and Redis.

fn main() {}
