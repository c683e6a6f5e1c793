//! Who holds, who waits, and why.

pub(crate) mod blame;
mod snapshot;
mod types;

pub(crate) use self::snapshot::Snapshot;
pub use self::types::{Drainer, Holder, KeyBackOff, KeyUse, LockStatus, TrackerInstance, TrackerStatus, Waiter};
