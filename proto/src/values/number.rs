//! Numbers that cannot hold a bad value.

use std::{fmt, str::FromStr, time::Duration};

use serde::{Deserialize, Serialize};

use crate::{Error, Result, parse_duration, printable};

macro_rules! count {
    ($(#[$doc:meta])* $type:ident, $what:literal, default $default:literal) => {
        count!($(#[$doc])* $type, $what, default $default, up to 100_000, "100,000");
    };
    ($(#[$doc:meta])* $type:ident, $what:literal, default $default:literal, up to $max:literal, $shown:literal) => {
        $(#[$doc])*
        ///
        #[doc = concat!("From 1 to ", $shown, "; ", $default, " by default.")]
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(try_from = "i64")]
        pub struct $type(u32);

        impl $type {
            /// The largest value.
            pub const MAX: u32 = $max;

            /// Checks the number.
            ///
            /// # Errors
            /// If it is out of range.
            pub fn new(value: u32) -> Result<Self> {
                i64::from(value).try_into()
            }

            /// The plain number.
            pub fn get(self) -> u32 {
                self.0
            }

            fn out_of_range(value: impl fmt::Display) -> Error {
                Error::invalid(format!("{} must be a whole number from 1 to {}, not {value}", $what, Self::MAX))
            }
        }

        impl Default for $type {
            fn default() -> Self {
                Self($default)
            }
        }

        impl TryFrom<i64> for $type {
            type Error = Error;
            fn try_from(value: i64) -> Result<Self> {
                match u32::try_from(value) {
                    Ok(value @ 1..=Self::MAX) => Ok(Self(value)),
                    _ => Err(Self::out_of_range(value)),
                }
            }
        }

        impl FromStr for $type {
            type Err = Error;
            fn from_str(text: &str) -> Result<Self> {
                text.trim().parse::<i64>().map_err(|_| Self::out_of_range(printable(text)))?.try_into()
            }
        }

        impl fmt::Display for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

count!(
    /// A lock's limit: the most weight that may be held at once.
    MaxLocks, "the limit", default 5
);
count!(
    /// How much of a lock's limit one permit takes.
    Weight, "the weight", default 1
);
count!(
    /// The count at which a tracker is busy.
    Threshold, "the busy threshold", default 1
);
count!(
    /// The most weight that may be held at once under all of a lock's keys together.
    MaxTotal, "the total", default 100_000
);
count!(
    /// The cost that a rate lets in during each period.
    RateLimit, "a rate's limit", default 1, up to 1_000_000_000, "1,000,000,000"
);
count!(
    /// A rate's period, in seconds.
    Period, "a rate's period in seconds", default 1, up to 2_678_400, "2,678,400 (31 days)"
);
count!(
    /// The cost that a rate lets in at once after a quiet time.
    Burst, "a rate's burst", default 1, up to 1_000_000_000, "1,000,000,000"
);

/// How long a permit, guard or queue place outlives a client that has stopped renewing it.
///
/// From 1 second to 1 hour; 15 seconds by default. It is serialized as whole seconds, rounded up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "i64", into = "i64")]
pub struct Lease(Duration);

impl Lease {
    /// Checks the duration.
    ///
    /// # Errors
    /// If it is out of range.
    pub fn new(lease: Duration) -> Result<Self> {
        if (Duration::from_secs(1)..=Duration::from_secs(3600)).contains(&lease) {
            Ok(Self(Duration::from_millis(lease.as_millis() as u64)))
        } else {
            Err(Self::out_of_range(humantime::format_duration(lease)))
        }
    }

    /// The plain duration.
    pub fn get(self) -> Duration {
        self.0
    }

    fn out_of_range(value: impl fmt::Display) -> Error {
        Error::invalid(format!("the lease must be from 1 second to 1 hour (3600 seconds), not {value}"))
    }
}

impl Default for Lease {
    fn default() -> Self {
        Self(Duration::from_secs(15))
    }
}

impl TryFrom<i64> for Lease {
    type Error = Error;
    fn try_from(seconds: i64) -> Result<Self> {
        let lease = u64::try_from(seconds).ok().and_then(|s| Self::new(Duration::from_secs(s)).ok());
        lease.ok_or_else(|| Self::out_of_range(seconds))
    }
}

impl From<Lease> for i64 {
    fn from(lease: Lease) -> Self {
        lease.0.as_millis().div_ceil(1000) as Self
    }
}

impl FromStr for Lease {
    type Err = Error;
    fn from_str(text: &str) -> Result<Self> {
        Self::new(parse_duration(text)?)
    }
}

impl fmt::Display for Lease {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        humantime::format_duration(self.0).fmt(f)
    }
}

/// A fencing token. Each grant of a lock has a higher one than the grant before.
///
/// Tokens are below 2^53, so every JSON reader keeps them exact.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Token(u64);

impl Token {
    /// Wraps a token that was stored or printed.
    pub fn new(token: u64) -> Self {
        Self(token)
    }

    /// The plain number.
    pub fn get(self) -> u64 {
        self.0
    }
}

impl FromStr for Token {
    type Err = Error;
    fn from_str(text: &str) -> Result<Self> {
        let refuse = |_| Error::invalid(format!("a token is a whole number, not {}", printable(text)));
        text.trim().parse().map(Self).map_err(refuse)
    }
}

impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
