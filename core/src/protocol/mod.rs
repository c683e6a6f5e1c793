//! What passes between a client and its backend, as plain data.
//!
//! Locks and trackers are one mechanism. Each is a pool of leased entries that either hold or wait in a
//! queue; an entry's [`Mode`] decides when it fits.

mod entry;
mod op;
mod target;
mod timing;
mod view;

pub(crate) use self::{
    entry::{Ask, Entry, EntryId, Mode, Page, Terms},
    op::{Handover, Notice, Op, Outcome},
    target::Target,
    timing::{GRACE, PATIENCE, RESTORE_WINDOW},
    view::{Config, Pacing, View},
};
