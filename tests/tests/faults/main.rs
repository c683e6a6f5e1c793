//! What Penstock survives, shown from outside against real servers. docs/guarantees.md cites these tests.

mod support;
mod topologies;
