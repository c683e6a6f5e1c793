//! What Penstock survives, shown from outside against real servers. docs/reference/guarantees.md cites these tests.

mod a_million_keys;
mod data_loss;
mod empty;
mod failover;
mod full;
mod holder;
mod leases;
mod long_leases;
mod managed;
mod network;
mod processes;
mod refusals;
mod replaced;
mod replicas;
mod roles;
mod scale;
mod scene;
mod server;
mod support;
mod topologies;
mod urls;
mod variables;

// Many wait out a hold-back of 16 s.
penstock_testkit::run_side_by_side!(16);
