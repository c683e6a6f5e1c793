//! The one error type.

use std::sync::Arc;

use crate::ResourceId;

/// The result of a Penstock call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong. The message names the cause and, where there is one, the fix. It holds no secret.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: Arc<str>,
}

/// The kinds of [`Error`] that a caller may want to tell apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A name, number or setting is out of range.
    Invalid,
    /// The weight asked for is above the lock's limit, so it could never be granted.
    Overweight,
    /// A wait reached its deadline.
    Timeout,
    /// Redis cannot be reached, or cannot serve just now.
    Unavailable,
    /// A permit, guard or drain lapsed or was revoked.
    Lost,
    /// The declaration belongs to someone else.
    Conflict,
    /// Redis refuses us: credentials, rights, its version, or state in a newer format.
    Rejected,
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl Into<Arc<str>>) -> Self {
        Self { kind, message: message.into() }
    }

    pub(crate) fn invalid(message: impl Into<Arc<str>>) -> Self {
        Self::new(ErrorKind::Invalid, message)
    }

    pub(crate) fn unavailable(message: impl Into<Arc<str>>) -> Self {
        Self::new(ErrorKind::Unavailable, message)
    }

    pub(crate) fn unreplicated(lock: &ResourceId, wanted: u8, confirmed: u64) -> Self {
        Self::unavailable(format!(
            "{lock} needs {wanted} Redis replicas to confirm a grant, and {confirmed} did: \
             bring the replicas back or lower minReplicas"
        ))
    }

    /// Which kind of error this is.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// Whether the same call may succeed later, with nothing changed by the caller.
    pub fn is_transient(&self) -> bool {
        matches!(self.kind, ErrorKind::Timeout | ErrorKind::Unavailable | ErrorKind::Lost)
    }
}
