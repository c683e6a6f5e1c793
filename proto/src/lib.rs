//! Penstock's protocol, with no I/O and no clock: events and the time go in, and requests come out. `penstock-core`
//! drives it over the network, and the simulator in virtual time. Only what `penstock-core` re-exports is stable.
//!
//! Locks and trackers are one mechanism. Each is a pool of leased entries that either hold or wait in a queue; an
//! entry's [`Mode`] decides when it fits.

#![allow(missing_docs, reason = "what is public only for penstock-core has a comment where one helps")]

pub mod claim;
mod entry;
mod history;
pub mod keys;
pub mod lane;
pub mod lua;
pub mod memory;
mod op;
pub mod session;
mod timing;
#[warn(missing_docs)]
mod values;
pub mod verdict;
mod view;
pub mod wire;

pub use self::{entry::*, history::*, op::*, timing::*, values::*, view::*};
