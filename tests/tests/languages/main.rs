//! Python and TypeScript guests beside the Rust one, and the tutorial.

#![expect(clippy::unwrap_used, reason = "a test's helpers fail by panicking")]

mod guests;
mod harness;
mod tutorial;
