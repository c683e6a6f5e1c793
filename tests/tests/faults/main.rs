//! What Penstock survives, shown from outside against real servers. docs/guarantees.md cites these tests.

mod data_loss;
mod failover;
mod holder;
mod network;
mod processes;
mod replicas;
mod scale;
mod scene;
mod server;
mod support;
mod topologies;
mod variables;
