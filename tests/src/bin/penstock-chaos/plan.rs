//! The locks and trackers of a run. Clients use them, and the checker knows their rules from here.

use std::ops::RangeInclusive;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// The shortest there is, so that faults outlast leases as often as not.
pub const LEASE: Duration = Duration::from_secs(1);

/// The limits that [`LockName::Resized`] is declared with.
pub const RESIZES: RangeInclusive<u32> = 2..=6;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum LockName {
    Mutex,
    Weighted,
    Keyed,
    /// Has room about as often as not, so that grants with and without a queue alternate.
    Roomy,
    /// Declared again and again, with another limit each time.
    Resized,
    /// Declared with `minReplicas: 1`. Used only where there are replicas.
    Replicated,
}

impl LockName {
    pub fn all(with_replicas: bool) -> impl Iterator<Item = Self> + Clone {
        let always = [Self::Mutex, Self::Weighted, Self::Keyed, Self::Roomy, Self::Resized];
        always.into_iter().chain(with_replicas.then_some(Self::Replicated))
    }

    /// The limit that requests bring.
    pub fn limit(self) -> u32 {
        match self {
            Self::Mutex => 1,
            Self::Weighted => 5,
            Self::Roomy => 8,
            Self::Keyed | Self::Replicated => 2,
            Self::Resized => *RESIZES.start(),
        }
    }

    pub fn heaviest(self) -> u32 {
        match self {
            Self::Weighted => 3,
            Self::Roomy | Self::Resized => 2,
            Self::Mutex | Self::Keyed | Self::Replicated => 1,
        }
    }

    pub fn keys(self) -> u8 {
        if self == Self::Keyed { 6 } else { 0 }
    }

    /// How many tasks of each client compete for it.
    pub fn tasks(self) -> usize {
        match self {
            Self::Keyed => 16,
            Self::Weighted | Self::Resized => 3,
            Self::Mutex | Self::Roomy | Self::Replicated => 2,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum TrackerName {
    /// Takes the in-memory fast path.
    Shared,
    /// Sends every change.
    Exact,
}

impl TrackerName {
    pub const ALL: [Self; 2] = [Self::Shared, Self::Exact];

    pub fn threshold(self) -> u32 {
        match self {
            Self::Shared => 1,
            Self::Exact => 3,
        }
    }
}
