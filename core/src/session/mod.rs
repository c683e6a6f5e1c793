//! A client's claims and their renewal, whatever the backend.

mod claim;
mod hold;
mod keeper;
pub(crate) mod machine;
mod nearest;
mod rechecks;
mod reconfigure;
mod resource;
mod shared;
pub(crate) mod undeclared;

pub(crate) use self::{
    claim::{Claim, Counted},
    hold::{Grant, Hold, Wait, unfit, unreplicated},
    nearest::nearest_declared,
    reconfigure::reconfigure,
    resource::{Blame, Resource, Sharing, Sighting},
    shared::{RESTARTED, Session, Settings, new_client_id, why_held_back},
};
