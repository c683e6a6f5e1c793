//! Starts the real servers that Penstock's tests run against.
//!
//! Everything here blocks and owns its own threads, so it serves `#[test]` and `#[tokio::test]`
//! alike. A helper that cannot do its job panics with the cause: a test never skips.

mod clock;
pub mod history;
mod paths;
mod ports;
mod process;
mod proxy;
mod server;
mod side_by_side;
mod topology;
mod wait;

pub use clock::Clock;
pub use paths::{binary, cache_dir, repo_root, tool};
pub use ports::free_port;
pub use process::{Process, isolated};
pub use proxy::{Gateway, Proxy};
pub use server::{Redis, RedisBuilder};
pub use topology::{Pki, Topology, TopologyBuilder};
pub use wait::{PATIENCE, eventually, eventually_async, eventually_within, within};

pub use nix::sys::signal::Signal;
