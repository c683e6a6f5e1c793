//! When an entry may hold. lua/rules.lua has the same rules for Redis.

use super::lines::{LineId, Lines};
use crate::{Entry, LockSpec, Mode, Outcome, Rate, View};

/// A pool's declaration, applied to its entries.
#[derive(Clone, Copy)]
pub(super) struct Rules<'a> {
    /// Only its configuration is read.
    pub declared: &'a View,
}

impl<'a> Rules<'a> {
    fn spec(self) -> Option<&'a LockSpec> {
        self.declared.lock_spec()
    }

    pub fn total(self) -> Option<u64> {
        Some(self.spec()?.max_total?.get().into())
    }

    pub fn rates(self, per_key: bool) -> impl Iterator<Item = &'a Rate> {
        self.declared.rates().iter().filter(move |rate| rate.per_key == per_key)
    }

    /// The declared one; or else the lowest of the entry's own and its line's. Zero if there is none.
    pub fn limit(self, lines: &Lines, entry: &Entry) -> u32 {
        self.spec().map(|spec| spec.max_locks.get()).unwrap_or_else(|| match lines.lowest(&entry.line()) {
            0 => entry.max_locks,
            lowest => lowest.min(entry.max_locks),
        })
    }

    /// Why a permit that is not granted yet never can be.
    pub fn refusal(self, lines: &Lines, entry: &Entry) -> Option<Outcome> {
        if entry.mode != Mode::Permit || entry.token != 0 {
            return None;
        }
        let limit = self.limit(lines, entry).min(self.total().map_or(u32::MAX, |total| total as u32));
        if limit == 0 || (entry.key.is_some() && self.declared.refuses_keys()) {
            return Some(Outcome::Unfit);
        }
        (entry.weight > limit).then_some(Outcome::Overweight { limit })
    }

    /// The weight that counts against its limit. That includes those who took a key before a declaration refused keys.
    pub fn held(self, lines: &Lines, entry: &Entry) -> u64 {
        if self.declared.refuses_keys() { lines.all_held() } else { lines.held(&entry.line()) }
    }

    pub fn has_room(self, lines: &Lines, entry: &Entry) -> bool {
        let no_drain = || lines.held(&LineId::Drains) == 0;
        match entry.mode {
            Mode::Permit => self.held(lines, entry) + u64::from(entry.weight) <= u64::from(self.limit(lines, entry)),
            Mode::Guard | Mode::Share => no_drain(),
            Mode::Drain => no_drain() && lines.held(&LineId::Plain) == 0,
        }
    }

    /// Whether it may hold, if nobody in its line is ahead of it. A paced lock has more conditions.
    pub fn fits(self, lines: &Lines, entry: &Entry) -> bool {
        let allowed = match entry.mode {
            Mode::Permit => !self.declared.is_suspended(),
            Mode::Guard | Mode::Share => {
                !self.declared.is_suspended()
                    && lines.head(&LineId::Drains).is_none_or(|drain| entry.rank() < drain.rank())
            }
            Mode::Drain => !self.declared.is_blocked_by_hand(),
        };
        allowed && self.has_room(lines, entry)
    }

    /// A share's weight lags, which only a threshold of 1 can bear.
    pub fn mode_when_granted(self, entry: &Entry) -> Mode {
        let exact = self.declared.tracker_spec().is_some_and(|spec| spec.busy_threshold.get() > 1);
        if entry.mode == Mode::Share && exact { Mode::Guard } else { entry.mode }
    }
}
