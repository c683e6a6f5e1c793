//! Declarations, and who may change them.

use crate::{
    Client, Error, ErrorKind, Kind, Name, Owner, ResourceId, Result, Spec, printable, reconfigure::reconfigure,
};

/// What [`Client::declare`] did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Applied {
    /// There was no declaration before.
    Created,
    /// It replaced a different one.
    Configured,
    /// The same one was there.
    Unchanged,
    /// Nothing: the same owner has declared a newer generation.
    Superseded,
}

/// Whose declaration [`Client::undeclare`] may remove.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Undeclare {
    /// One without an owner. An owned one is a [`Conflict`](ErrorKind::Conflict).
    Unowned,
    /// One of this owner. Any other is left alone.
    Owned {
        /// The owner's id.
        id: String,
        /// If given, only the declaration of this very object.
        uid: Option<String>,
    },
    /// Anyone's.
    Any,
}

impl Client {
    /// Declares a lock or tracker for every client. Holders, waiters and their order stay; a larger limit
    /// has admitted waiters by the time this returns. An owner adopts a declaration that has none.
    ///
    /// # Errors
    /// [`Conflict`](ErrorKind::Conflict) if someone else owns the declaration, or if Redis cannot be reached.
    pub async fn declare(&self, name: &Name, spec: Spec, owner: Option<Owner>) -> Result<Applied> {
        if let Some(owner) = &owner {
            for part in [&owner.id, &owner.uid] {
                Name::new(part).map_err(|error| Error::invalid(format!("bad owner: {error}")))?;
            }
        }
        let resource = self.resource(spec.kind(), name.clone());
        reconfigure(&self.session, &resource, |config| {
            config.check_features(&resource.id)?;
            match (&config.owner, &owner) {
                (Some(old), Some(new)) if old.id == new.id && old.is_newer_than(new) => {
                    return Ok(Applied::Superseded);
                }
                (Some(old), new) if new.as_ref().is_none_or(|new| new.id != old.id) => {
                    return Err(owned(&resource.id, old));
                }
                _ => {}
            }
            config.owner.clone_from(&owner);
            Ok(match config.spec.replace(spec.clone()) {
                None => Applied::Created,
                Some(old) if old == spec => Applied::Unchanged,
                Some(_) => Applied::Configured,
            })
        })
        .await
    }

    /// Removes a declaration, and says whether it did. Holders keep their permits. Requests that name no limit of
    /// their own are refused from then on, also those that wait.
    ///
    /// # Errors
    /// See [`Undeclare`]; or if Redis cannot be reached.
    pub async fn undeclare(&self, kind: Kind, name: &Name, whose: Undeclare) -> Result<bool> {
        let resource = self.resource(kind, name.clone());
        reconfigure(&self.session, &resource, |config| {
            match (&whose, &config.owner) {
                (Undeclare::Unowned, Some(owner)) => return Err(owned(&resource.id, owner)),
                (Undeclare::Owned { id, uid }, Some(owner))
                    if *id == owner.id && uid.as_ref().is_none_or(|uid| *uid == owner.uid) => {}
                (Undeclare::Owned { .. }, _) => return Ok(false),
                (Undeclare::Unowned | Undeclare::Any, _) => {}
            }
            config.owner = None;
            Ok(config.spec.take().is_some())
        })
        .await
    }
}

fn owned(id: &ResourceId, owner: &Owner) -> Error {
    let message =
        format!("{id} is declared by the Kubernetes cluster {}: change it there, with kubectl", printable(&owner.id));
    Error::new(ErrorKind::Conflict, message)
}
