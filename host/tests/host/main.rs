//! The host, through compiled components. `make guests` builds them.

#![expect(clippy::unwrap_used, reason = "a test's helpers fail by panicking")]

mod builtins;
mod cache;
mod chain;
mod cleanup;
mod compatibility;
mod events;
mod http;
mod loading;
mod locks;
mod outages;
mod pool;
mod rig;
mod sandbox;
mod state;
mod stopping;
mod telemetry;
mod trackers;
