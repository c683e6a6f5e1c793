//! At most N at once.

mod acquire;
mod detached;
mod handle;
mod pacing;
mod permit;

pub use self::{acquire::Acquire, detached::Detached, handle::Lock, permit::Permit};
