//! The one error type.

use std::sync::Arc;

use super::Obstacle;

/// The result of a Penstock call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong. The message names the cause and, where there is one, the fix. It holds no secret.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    is_undeclared: bool,
    obstacle: Option<Arc<Obstacle>>,
    /// Where in the message a timeout's reason starts, or 0.
    reason_at: u16,
    message: Arc<str>,
}

/// The kinds of [`Error`] that a caller may want to tell apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A name, number or setting is out of range, or no declaration or limit covers the request.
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
    /// Redis refuses us: credentials, rights, its version or settings, or state in another format.
    Rejected,
}

#[doc(hidden)]
impl Error {
    pub fn new(kind: ErrorKind, message: impl Into<Arc<str>>) -> Self {
        Self { kind, is_undeclared: false, obstacle: None, reason_at: 0, message: message.into() }
    }

    pub fn timeout(obstacle: Option<Obstacle>, message: impl Into<Arc<str>>) -> Self {
        Self { obstacle: obstacle.map(Arc::new), ..Self::new(ErrorKind::Timeout, message) }
    }

    pub fn because(self, reason: &str) -> Self {
        let reason_at = (self.message.len() + 2) as u16;
        Self { message: format!("{}: {reason}", self.message).into(), reason_at, ..self }
    }

    pub fn invalid(message: impl Into<Arc<str>>) -> Self {
        Self::new(ErrorKind::Invalid, message)
    }

    pub fn undeclared(message: impl Into<Arc<str>>) -> Self {
        Self { is_undeclared: true, ..Self::invalid(message) }
    }

    pub fn unavailable(message: impl Into<Arc<str>>) -> Self {
        Self::new(ErrorKind::Unavailable, message)
    }

    pub fn stopped() -> Self {
        Self::unavailable("the runtime that this client was made on has stopped")
    }
}

impl Error {
    /// Which kind of error this is.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// For a [`Timeout`](ErrorKind::Timeout), the end of its message: what was in the way, and who.
    pub fn reason(&self) -> Option<&str> {
        self.message.get(self.reason_at.into()..).filter(|_| self.reason_at > 0)
    }

    /// For a [`Timeout`](ErrorKind::Timeout), what this very request waited for. `None` if Redis did not say in time.
    pub fn obstacle(&self) -> Option<&Obstacle> {
        self.obstacle.as_deref()
    }

    /// Whether it is a [`Timeout`](ErrorKind::Timeout) in the hold-back that follows a start or failover of Redis.
    /// Nothing is granted then, so it does not show that anyone else is at work.
    pub fn is_held_back(&self) -> bool {
        self.obstacle() == Some(&Obstacle::Recovering)
    }

    /// Whether it is [`Invalid`](ErrorKind::Invalid) because the lock or tracker is not declared.
    pub fn is_undeclared(&self) -> bool {
        self.is_undeclared
    }

    /// Whether the same call may succeed later, with nothing changed by the caller.
    pub fn is_transient(&self) -> bool {
        matches!(self.kind, ErrorKind::Timeout | ErrorKind::Unavailable | ErrorKind::Lost)
    }
}
