//! The host, through compiled components. `make guests` builds them.

#![expect(clippy::unwrap_used, reason = "a test's helpers fail by panicking")]

mod builtins;
mod cache;
mod chain;
mod cleanup;
mod compatibility;
mod defaults;
mod escapes;
mod events;
mod http;
mod loading;
mod locks;
mod names;
mod outages;
mod pool;
mod rates;
mod retention;
mod rig;
mod sandbox;
mod sockets;
mod state;
mod stopping;
mod telemetry;
mod trackers;
mod waits;
