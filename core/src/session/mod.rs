//! The session that a client's handles share, and what it needs of a backend.

mod resource;
mod shared;

pub(crate) use self::{
    resource::{Resource, Sharing},
    shared::{Backend, EVENTS_KEPT, Extent, Settings, SharedSession, Signal, State},
};
