//! The right to go.

use std::{fmt, time::Instant};

use crate::{Error, Result, Token, hold::Hold};

/// A share of a lock's limit, renewed in the background until it is released or dropped.
#[must_use = "dropping a permit releases it"]
pub struct Permit {
    pub(super) hold: Hold,
    token: Token,
}

impl Permit {
    pub(super) fn new(hold: Hold, token: Token) -> Self {
        Self { hold, token }
    }

    /// Its fencing token.
    pub fn token(&self) -> Token {
        self.token
    }

    /// Whether it is still held. Once false, it stays false.
    pub fn is_valid(&self) -> bool {
        self.hold.is_valid()
    }

    /// Resolves, with the reason, when the work must stop: at once on a revocation, or when the lease could
    /// not be renewed and a fifth of it is left. Nobody else is granted before [`Self::expires_at`] unless
    /// it was revoked.
    pub async fn lost(&self) -> Error {
        self.hold.lost().await
    }

    /// When someone else may be granted in its place, unless it is renewed first.
    pub fn expires_at(&self) -> Instant {
        self.hold.expires_at()
    }

    /// Releases it and waits, for at most 8 seconds, until the backend has done so. Dropping does the same
    /// without waiting.
    ///
    /// # Errors
    /// If Redis cannot be reached. The permit is then freed within a lease.
    pub async fn release(self) -> Result<()> {
        self.hold.release().await
    }
}

impl fmt::Debug for Permit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Permit").field("lock", &self.hold.resource.id).field("token", &self.token).finish()
    }
}
