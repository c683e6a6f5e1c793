//! What keeps a waiter waiting. An error carries it, so nothing here can fail: rate.rs checks a rate's name.

use std::{fmt, sync::Arc};

use serde::{Deserialize, Serialize};

/// The name of a rate: 1 to 63 letters, digits, `-`, `_` and `.`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct RateName(pub(super) Arc<str>);

/// What keeps a waiter waiting. As text, and serialized, it is `full`, `total`, `rate NAME`, `back-off`, `suspended`,
/// `recovering`, `drain`, `work` or `blocked`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Obstacle {
    /// Its key has no room.
    Full,
    /// All keys together have none.
    Total,
    /// This rate.
    Rate(RateName),
    /// A back-off, of the lock or of its key.
    BackOff,
    /// The lock or tracker is suspended.
    Suspended,
    /// Grants are held back, because Redis may have lost data.
    Recovering,
    /// A drain has closed the tracker's gate.
    Drain,
    /// The tracker has work in flight.
    Work,
    /// The tracker is held busy by hand.
    Blocked,
}

impl fmt::Display for Obstacle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Full => "full",
            Self::Total => "total",
            Self::Rate(name) => return f.pad(&format!("rate {name}")),
            Self::BackOff => "back-off",
            Self::Suspended => "suspended",
            Self::Recovering => "recovering",
            Self::Drain => "drain",
            Self::Work => "work",
            Self::Blocked => "blocked",
        })
    }
}

impl Serialize for Obstacle {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}
