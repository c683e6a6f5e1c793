//! Why a waiter waits. Errors, statuses and everything that shows them get it from here.

use std::time::Duration;

use serde::Serialize;

use crate::{Delay, Key, Line, Mode, Obstacle, Threshold, View};

/// Why there is a hold-back. A clean restart looks the same as one that lost writes.
pub const RESTARTED: &str = "since Redis restarted or failed over and may have forgotten who holds";

/// Why one waiter waits.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Verdict {
    /// What is in its way.
    pub waiting_for: Obstacle,
    /// The same in words, such as `its key is in a back-off for 4s more`.
    pub reason: String,
    /// The key whose own limit, rate or back-off that is. Without one it is the whole lock's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub blocked_key: Option<Key>,
    /// What is left of a back-off or a hold-back.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub left_ms: Option<u64>,
    /// Whether it is a rate of which over 5% goes unused, because its `burst` is too small.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub burst_too_small: bool,
    /// Whether it is a hold-back that `penstock init` would end, if Redis is new.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub found_empty: bool,
    /// Whether it is one key's own, where requests that name none count as one more.
    #[serde(skip)]
    is_of_key: bool,
}

impl Verdict {
    /// Whether the same is in the way of a request under `key`.
    pub fn applies_to(&self, key: Option<&Key>) -> bool {
        !self.is_of_key || self.blocked_key.as_ref() == key
    }
}

#[doc(hidden)]
impl Verdict {
    /// For a request in `line` with this key and lease of its own. `None` if nothing is in its way.
    pub fn of(view: &View, line: &Line, mode: Mode, key: Option<&Key>, lease: Duration) -> Option<Self> {
        if let Some((feature, _)) = view.config.as_ref().and_then(|config| config.unknown.first()) {
            let reason = format!("it needs the feature \"{}\": upgrade Penstock", crate::printable(feature));
            return Some(Self::new(Obstacle::Suspended, reason));
        }
        // A pause by hand comes first, since it outlasts a hold-back.
        match mode {
            Mode::Drain if view.is_blocked_by_hand() => return Some(Self::blocked()),
            Mode::Permit | Mode::Guard | Mode::Share if view.is_suspended() => {
                return Some(Self::new(Obstacle::Suspended, "suspended"));
            }
            _ => {}
        }
        Self::held_back(view, lease.max(line.lease)).or_else(|| match mode {
            Mode::Permit => Self::of_permit(view, line, key),
            Mode::Drain if view.keyed_held == 0 && view.held > 0 => Some(Self::work(view)),
            Mode::Drain => view.is_gate_closed().then(|| Self::new(Obstacle::Drain, "another drain goes first")),
            Mode::Guard | Mode::Share => {
                view.is_gate_closed().then(|| Self::new(Obstacle::Drain, "a drain has closed its gate"))
            }
        })
    }

    /// For a lock that nobody waits for: why a request of weight 1 would under some key, but for that key's own
    /// rates and back-off. `fullest` is the key that holds most, and how much.
    pub fn of_next_request(view: &View, fullest: (Option<&Key>, u64), limit: u32, lease: Duration) -> Option<Self> {
        let all_held = view.held + view.keyed_held;
        let total = view.lock_spec().and_then(|spec| spec.max_total).filter(|total| all_held >= total.get().into());
        let rate = view.pacing.as_ref().and_then(|pacing| pacing.spent_rate.clone()).map(Obstacle::Rate);
        let delay = Delay { obstacle: total.map(|_| Obstacle::Total).or(rate), ..Delay::default() };
        // Every key meets a total that is in use, and only some a limit.
        let held = if total.is_some() {
            0
        } else if view.refuses_keys() {
            all_held
        } else {
            fullest.1
        };
        Self::of(view, &Line { held, limit, weight: 1, lease, delay }, Mode::Permit, fullest.0, lease)
    }

    /// For one who waits until a tracker is idle. `None` if it is.
    pub fn of_busy(view: &View, threshold: Threshold, lease: Duration) -> Option<Self> {
        if view.is_blocked_by_hand() {
            return Some(Self::blocked());
        }
        view.is_at_work(threshold).then(|| Self::work(view)).or_else(|| Self::held_back(view, lease))
    }

    pub fn held_back(view: &View, lease: Duration) -> Option<Self> {
        let left = millis(view.held_back(lease)?);
        let (rounded, why) = (age(left.max(1).next_multiple_of(1000)), why_held_back(view.found_empty));
        let reason = format!("held back for up to {rounded} more, {why}");
        Some(Self { left_ms: Some(left), found_empty: view.found_empty, ..Self::new(Obstacle::Recovering, reason) })
    }

    fn of_permit(view: &View, line: &Line, key: Option<&Key>) -> Option<Self> {
        let Line { held, limit, weight, delay, .. } = line;
        let key = key.filter(|_| !view.refuses_keys());
        let own = |verdict| Self { blocked_key: key.cloned(), is_of_key: !view.refuses_keys(), ..verdict };
        if let Some(verdict) = view.pacing.as_ref().and_then(|pacing| Self::back_off("", millis(pacing.delay.back_off)))
        {
            return Some(verdict);
        }
        if let Some(verdict) = key.and_then(|key| Self::key_back_off(key, millis(delay.back_off))) {
            return Some(verdict);
        }
        if *limit > 0 && held + u64::from(*weight) > u64::from(*limit) {
            let reason = match (*held >= u64::from(*limit), key) {
                (true, None) => "full".to_owned(),
                (true, Some(_)) => "its key is full".to_owned(),
                (false, None) => format!("no room for a weight of {weight}"),
                (false, Some(_)) => format!("its key has no room for a weight of {weight}"),
            };
            return Some(own(Self::new(Obstacle::Full, format!("{reason}, with {held} of {limit} held"))));
        }
        let obstacle = delay.obstacle.clone()?;
        let reason = match &obstacle {
            Obstacle::Rate(rate) if delay.burst_is_too_small => {
                format!("the burst of its rate {rate} is in the way, and leaves the rate underused: raise it")
            }
            Obstacle::Rate(rate) => format!("its rate {rate} is used up"),
            Obstacle::Total => "its total is in use".to_owned(),
            // The waiter whose turn it is has a longer lease, and so a longer hold-back.
            Obstacle::Recovering => format!("held back, {}", why_held_back(view.found_empty)),
            // It has ended since the rules met it.
            _ => return None,
        };
        let is_own = matches!(&obstacle, Obstacle::Rate(name) if view.rates().named(name.as_str())?.per_key);
        let verdict = Self { burst_too_small: delay.burst_is_too_small, ..Self::new(obstacle, reason) };
        Some(if is_own { own(verdict) } else { verdict })
    }

    pub fn key_back_off(key: &Key, left_ms: u64) -> Option<Self> {
        Some(Self { blocked_key: Some(key.clone()), is_of_key: true, ..Self::back_off("its key is ", left_ms)? })
    }

    fn back_off(whose: &str, left_ms: u64) -> Option<Self> {
        let reason = (left_ms > 0).then(|| format!("{whose}in a back-off for {} more", age(left_ms)))?;
        Some(Self { left_ms: Some(left_ms), ..Self::new(Obstacle::BackOff, reason) })
    }

    fn blocked() -> Self {
        Self::new(Obstacle::Blocked, "set to blocked")
    }

    fn work(view: &View) -> Self {
        Self::new(Obstacle::Work, format!("{} in flight", view.held))
    }

    fn new(waiting_for: Obstacle, reason: impl Into<String>) -> Self {
        let (blocked_key, left_ms, burst_too_small, found_empty, is_of_key) = Default::default();
        Self { waiting_for, reason: reason.into(), blocked_key, left_ms, burst_too_small, found_empty, is_of_key }
    }
}

/// The cause of a hold-back, and what to do about it.
pub fn why_held_back(found_empty: bool) -> &'static str {
    match found_empty {
        true => "since Redis was empty and may have forgotten who holds (if it is new, run `penstock init`)",
        false => RESTARTED,
    }
}

/// Rounded up.
pub fn millis(duration: Duration) -> u64 {
    duration.as_micros().div_ceil(1000) as u64
}

/// In whole seconds, unless it is under one.
pub fn age(millis: u64) -> humantime::FormattedDuration {
    humantime::format_duration(Duration::from_millis(if millis < 1000 { millis } else { millis - millis % 1000 }))
}
