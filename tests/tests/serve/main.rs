//! `penstock serve` against a real Temporal server, Redis and OCI registry.

mod harness;

mod components;
mod connection;
mod drain;
mod http;
mod outage;
mod permits;
mod pipeline;
mod runs;
mod temporal;
