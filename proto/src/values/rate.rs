//! How fast a lock's permits may be granted.

use std::{fmt, ops::Deref, str::FromStr};

use serde::{Deserialize, Serialize};

use super::{Burst, Error, Period, RateLimit, RateName, Result, printable};

impl RateName {
    /// Checks the text.
    ///
    /// # Errors
    /// If it is empty, too long, or has other characters.
    pub fn new(text: impl AsRef<str>) -> Result<Self> {
        let text = text.as_ref();
        if (1..=63).contains(&text.len())
            && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
        {
            return Ok(Self(text.into()));
        }
        let shown: String = printable(text).chars().take(80).collect();
        let message = format!("a rate's name must be 1 to 63 letters, digits, -, _ or ., not \"{shown}\"");
        Err(Error::invalid(message))
    }

    /// The plain text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl AsRef<str> for RateName {
    fn as_ref(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for RateName {
    type Error = Error;
    fn try_from(text: String) -> Result<Self> {
        Self::new(text)
    }
}

impl fmt::Display for RateName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// In any time t, the cost granted is at most `limit * t / period`, plus `burst` or the last request's cost,
/// whichever is larger.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct Rate {
    /// What costs and settlements call it.
    pub name: RateName,
    /// The cost that may be granted in each period.
    pub limit: RateLimit,
    /// The period.
    pub period_seconds: Period,
    /// The cost that may be granted at once after a quiet time. At most `limit`.
    #[serde(default)]
    pub burst: Burst,
    /// Whether each key has this rate to itself.
    #[serde(default)]
    pub per_key: bool,
}

impl Rate {
    /// A rate with a burst of 1, which all keys share.
    ///
    /// # Errors
    /// If a part is out of range.
    pub fn new(name: &str, limit: u32, period_seconds: u32) -> Result<Self> {
        let (name, limit, period_seconds) =
            (RateName::new(name)?, RateLimit::new(limit)?, Period::new(period_seconds)?);
        Ok(Self { name, limit, period_seconds, burst: Burst::default(), per_key: false })
    }
}

/// A lock's rates: up to 4, with different names. A grant needs all of them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Vec<Rate>")]
pub struct Rates(Vec<Rate>);

impl Rates {
    /// The most that a lock may have.
    pub const MAX: usize = 4;

    pub(crate) const NONE: &Self = &Self(Vec::new());

    /// Checks the rates.
    ///
    /// # Errors
    /// If there are too many, two have one name, or a burst is over its limit.
    pub fn new(rates: Vec<Rate>) -> Result<Self> {
        if rates.len() > Self::MAX {
            return Err(Error::invalid(format!("a lock may have up to {} rates, not {}", Self::MAX, rates.len())));
        }
        for (index, Rate { name, limit, burst, .. }) in rates.iter().enumerate() {
            if rates[..index].iter().any(|earlier| earlier.name == *name) {
                return Err(Error::invalid(format!("two rates are named {name}: give each a name of its own")));
            }
            if burst.get() > limit.get() {
                let message = format!("the burst of the rate {name} must be from 1 to its limit, {limit}, not {burst}");
                return Err(Error::invalid(message));
            }
        }
        Ok(Self(rates))
    }

    /// The one of this name.
    pub fn named(&self, name: &str) -> Option<&Rate> {
        self.0.iter().find(|rate| rate.name.as_str() == name)
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Why this cost can never be granted, to follow the lock's name.
    #[doc(hidden)]
    pub fn objection(&self, cost: &Cost) -> Option<String> {
        let Cost { rate: name, amount } = cost;
        let Some(Rate { limit, .. }) = self.named(name.as_str()) else { return Some(self.lack_of(name)) };
        (*amount > limit.get()).then(|| {
            format!(
                "allows {limit} {name} in a period, so a cost of {amount} can never fit: lower it or raise the limit"
            )
        })
    }

    #[doc(hidden)]
    pub fn lack_of(&self, name: &RateName) -> String {
        match self.0.iter().map(|rate| rate.name.as_str()).collect::<Vec<_>>().join(", ") {
            names if names.is_empty() => {
                format!("has no rate named {name}, nor any other: declare it, or name no cost")
            }
            names => format!("has no rate named {name}: its rates are {names}"),
        }
    }
}

impl Deref for Rates {
    type Target = [Rate];
    fn deref(&self) -> &[Rate] {
        &self.0
    }
}

impl TryFrom<Vec<Rate>> for Rates {
    type Error = Error;
    fn try_from(rates: Vec<Rate>) -> Result<Self> {
        Self::new(rates)
    }
}

/// How much of a rate one grant takes. It is written `tokens=1200`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cost {
    rate: RateName,
    amount: u32,
}

impl Cost {
    /// What a grant costs of each rate for which it names no cost.
    pub const DEFAULT: u32 = 1;

    /// Checks the parts.
    ///
    /// # Errors
    /// If `rate` is no rate's name, or `amount` is over 1,000,000,000.
    pub fn new(rate: &str, amount: u64) -> Result<Self> {
        let rate = RateName::new(rate)?;
        match u32::try_from(amount) {
            Ok(amount @ ..=RateLimit::MAX) => Ok(Self { rate, amount }),
            _ => Err(Self::out_of_range(amount)),
        }
    }

    /// The rate's name.
    pub fn rate(&self) -> &RateName {
        &self.rate
    }

    /// How much of it.
    pub fn amount(&self) -> u64 {
        self.amount.into()
    }

    fn out_of_range(amount: impl fmt::Display) -> Error {
        Error::invalid(format!("a cost must be a whole number from 0 to {}, not {amount}", RateLimit::MAX))
    }
}

impl FromStr for Cost {
    type Err = Error;
    fn from_str(text: &str) -> Result<Self> {
        let unreadable = || Error::invalid(format!("write a cost like tokens=1200, not \"{}\"", printable(text)));
        // A URL's secret is only hidden while it is whole.
        let (rate, amount) = text.split_once('=').filter(|_| !text.contains("://")).ok_or_else(unreadable)?;
        Self::new(rate.trim(), amount.trim().parse().map_err(|_| Self::out_of_range(printable(amount)))?)
    }
}

impl fmt::Display for Cost {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}={}", self.rate, self.amount)
    }
}
