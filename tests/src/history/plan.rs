//! The locks and trackers of a run. Clients use them, and the checker knows their rules from here.

use std::ops::RangeInclusive;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// The shortest there is, so that faults outlast leases as often as not.
pub const LEASE: Duration = Duration::from_secs(1);

/// The limits that [`LockName::Resized`] is declared with.
pub const RESIZES: RangeInclusive<u32> = 2..=6;

/// The total of [`LockName::Totalled`].
pub const TOTAL: u32 = 2;

/// A rate of [`LockName::Rated`].
#[derive(Clone, Copy, Debug)]
pub struct Pace {
    /// Its name.
    pub name: &'static str,
    /// Its limit, with a period of a second.
    pub per_second: u32,
    /// Its burst, which no cost is over.
    pub burst: u32,
}

/// The rate that all keys share. Requests name a cost, and settle it.
pub const TOKENS: Pace = Pace { name: "tokens", per_second: 100, burst: 10 };

/// The rate that each key has to itself. Every grant costs 1.
pub const CALLS: Pace = Pace { name: "calls", per_second: 15, burst: 2 };

/// The locks of a run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum LockName {
    /// Has room for one.
    Mutex,
    /// Is asked for with several weights.
    Weighted,
    /// Is asked for under several keys.
    Keyed,
    /// Has room about as often as not, so that grants with and without a queue alternate.
    Roomy,
    /// Declared again and again, with another limit each time.
    Resized,
    /// Declared with `minReplicas: 1`. Used only where there are replicas.
    Replicated,
    /// Declared with [`TOTAL`]. Many tasks flood one key, and one task of each process has a key of its own.
    Totalled,
    /// Declared with [`TOKENS`] and [`CALLS`].
    Rated,
    /// Each process asks with a lease of its own, and a holder that is cut off works on until that ends.
    MixedLeases,
}

impl LockName {
    /// The locks that must be declared before they are used, and that may be backed off.
    pub const PACED: [Self; 2] = [Self::Totalled, Self::Rated];

    /// The key of [`Self::Totalled`] that many tasks use.
    pub const FLOOD: u8 = 1;

    /// The key of [`Self::Totalled`] that one task of this process has to itself.
    pub fn own_key(process: u32) -> u8 {
        2 + (process % 250) as u8
    }

    /// The ordinary locks that a topology with or without replicas can serve.
    pub fn all(with_replicas: bool) -> impl Iterator<Item = Self> + Clone {
        let always = [Self::Mutex, Self::Weighted, Self::Keyed, Self::Roomy, Self::Resized];
        always.into_iter().chain(with_replicas.then_some(Self::Replicated))
    }

    /// The limit that requests bring, or that it is first declared with.
    pub fn limit(self) -> u32 {
        match self {
            Self::Mutex => 1,
            Self::Weighted => 5,
            Self::Roomy | Self::Totalled | Self::Rated => 8,
            Self::Keyed | Self::Replicated | Self::MixedLeases => 2,
            Self::Resized => *RESIZES.start(),
        }
    }

    /// The largest weight that requests bring.
    pub fn heaviest(self) -> u32 {
        match self {
            Self::Weighted => 3,
            Self::Roomy | Self::Resized => 2,
            Self::Mutex | Self::Keyed | Self::Replicated | Self::Totalled | Self::Rated | Self::MixedLeases => 1,
        }
    }

    /// How many keys it has, numbered from 1.
    pub fn keys(self) -> u8 {
        match self {
            Self::Keyed => 6,
            Self::Rated => 3,
            Self::Totalled => 1,
            Self::Mutex | Self::Weighted | Self::Roomy | Self::Resized | Self::Replicated | Self::MixedLeases => 0,
        }
    }

    /// How many tasks of each client compete for it.
    pub fn tasks(self) -> usize {
        match self {
            Self::Keyed => 16,
            Self::Totalled => 4,
            Self::Weighted | Self::Resized | Self::Rated => 3,
            Self::Mutex | Self::Roomy | Self::Replicated | Self::MixedLeases => 2,
        }
    }
}

/// The trackers of a run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum TrackerName {
    /// Takes the in-memory fast path.
    Shared,
    /// Sends every change.
    Exact,
}

impl TrackerName {
    /// Every tracker.
    pub const ALL: [Self; 2] = [Self::Shared, Self::Exact];

    /// How many guards make it busy.
    pub fn threshold(self) -> u32 {
        match self {
            Self::Shared => 1,
            Self::Exact => 3,
        }
    }
}
