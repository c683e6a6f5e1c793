//! A back-off and the levels of some rates, for a whole lock or for one key. lua/meter.lua is the same, and says
//! what it keeps to.

use std::time::{Duration, Instant};

use crate::{Cost, Delay, Obstacle, Rate, RateName, Rates};

const LONGEST_DEBT: Duration = Duration::from_secs(366 * 24 * 3600);

const WASTE_WINDOW: Duration = Duration::from_secs(10);
const TOLERATED_WASTE: f64 = 0.05;
const LONGEST_LATENESS: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(super) struct Meter {
    pub paused_until: Option<Instant>,
    levels: Vec<Level>,
    /// The rate that a waiter waits for.
    binding: Option<RateName>,
    /// The seconds of that rate that went unused lately, and when that was.
    wasted: Option<(f64, Instant)>,
}

struct Level {
    rate: RateName,
    amount: f64,
    at: Instant,
    /// The one that the rate had then.
    interval: f64,
    /// The amount from before the rate was lowered, and the interval at which it goes on draining.
    former: (f64, f64),
}

impl Level {
    /// The amount now, below zero by what has drained since it was empty, and what is left of the former one.
    ///
    /// A rate that was lowered is empty when the old one would have been, so its level shrinks. The former level counts
    /// again if the rate is raised meanwhile.
    fn drained(&self, interval: f64, now: Instant) -> (f64, (f64, f64)) {
        let is_lowered = interval > self.interval;
        let (former, former_interval) =
            if is_lowered && self.amount > self.former.0 { (self.amount, self.interval) } else { self.former };
        let counted = |interval: f64| former * (former_interval / interval).min(1.0);
        let amount = match is_lowered {
            true => self.amount * self.interval / interval,
            false => self.amount + (counted(interval) - counted(self.interval)),
        };
        let elapsed = now.saturating_duration_since(self.at).as_secs_f64();
        (amount - elapsed / interval, ((former - elapsed / former_interval).max(0.0), former_interval))
    }
}

/// The seconds in which a cost of 1 drains.
fn interval(rate: &Rate) -> f64 {
    f64::from(rate.period_seconds.get()) / f64::from(rate.limit.get())
}

pub(super) fn cost_of(rate: &Rate, costs: &[Cost]) -> u64 {
    costs.iter().find(|cost| *cost.rate() == rate.name).map_or(Cost::DEFAULT.into(), Cost::amount)
}

impl Meter {
    /// Below zero by what has drained since it was empty.
    fn balance(&self, rate: &Rate, now: Instant) -> f64 {
        self.levels
            .iter()
            .find(|level| level.rate == rate.name)
            .map_or(0.0, |level| level.drained(interval(rate), now).0)
    }

    fn level(&self, rate: &Rate, now: Instant) -> f64 {
        self.balance(rate, now).max(0.0)
    }

    fn wasted(&self, now: Instant) -> f64 {
        let fade = |at| (-now.saturating_duration_since(at).div_duration_f64(WASTE_WINDOW)).exp();
        self.wasted.map_or(0.0, |(seconds, at)| seconds * fade(at))
    }

    fn waste(&mut self, seconds: f64, now: Instant) {
        self.wasted = Some(((self.wasted(now) + seconds).min(WASTE_WINDOW.as_secs_f64()), now));
    }

    pub fn delay(&self, obstacle: Option<&Obstacle>, now: Instant) -> Delay {
        let burst_is_too_small = matches!(obstacle, Some(Obstacle::Rate(_)))
            && self.wasted(now) > TOLERATED_WASTE * WASTE_WINDOW.as_secs_f64();
        Delay { obstacle: obstacle.cloned(), burst_is_too_small, back_off: self.pause(now) }
    }

    /// Notes what a waiter now waits for.
    pub fn bind(&mut self, obstacle: &Obstacle) {
        if let Obstacle::Rate(rate) = obstacle {
            self.binding = Some(rate.clone());
        }
    }

    /// Forgets that, and counts the time for which the rate has been empty meanwhile.
    pub fn unbind(&mut self, rates: &Rates, now: Instant) {
        if let Some(rate) = self.binding.take().and_then(|name| rates.named(name.as_str())) {
            let late = -self.balance(rate, now) * interval(rate);
            self.waste(late.clamp(0.0, LONGEST_LATENESS.as_secs_f64()), now);
        }
    }

    /// How long until a rate's level has fallen to `level`.
    fn until(&self, rate: &Rate, level: f64, now: Instant) -> Duration {
        let seconds = (self.level(rate, now) - level).max(0.0) * interval(rate);
        Duration::from_secs_f64(seconds.min(LONGEST_DEBT.as_secs_f64()))
    }

    pub fn pause(&self, now: Instant) -> Duration {
        self.paused_until.map_or(Duration::ZERO, |until| until.saturating_duration_since(now))
    }

    /// How long it keeps these costs waiting, and why.
    pub fn wait<'a>(
        &self,
        rates: impl Iterator<Item = &'a Rate>,
        costs: &[Cost],
        now: Instant,
    ) -> Option<(Duration, Obstacle)> {
        let wait = |rate: &Rate| {
            let allowed = u64::from(rate.burst.get()).saturating_sub(cost_of(rate, costs));
            (self.until(rate, allowed as f64, now), Obstacle::Rate(rate.name.clone()))
        };
        let longest = rates.map(wait).max_by_key(|(wait, _)| *wait).filter(|(wait, _)| !wait.is_zero());
        match self.pause(now) {
            Duration::ZERO => longest,
            pause => Some((longest.map_or(pause, |(wait, _)| wait.max(pause)), Obstacle::BackOff)),
        }
    }

    /// A refund never builds up credit.
    pub fn add(&mut self, rate: &Rate, amount: f64, now: Instant) {
        let (amount, interval) = (self.level(rate, now) + amount, interval(rate));
        if amount < 0.0 && self.binding.as_ref() == Some(&rate.name) {
            self.waste(-amount * interval, now);
        }
        // Threads read the clock before their turn, so `now` may be a little in the past.
        let earlier = self.levels.extract_if(.., |level| level.rate == rate.name).next();
        let former = earlier.as_ref().map_or((0.0, interval), |level| level.drained(interval, now).1);
        let (amount, at) =
            (amount.clamp(0.0, LONGEST_DEBT.as_secs_f64() / interval), earlier.map_or(now, |level| level.at.max(now)));
        self.levels.push(Level { rate: rate.name.clone(), amount, at, interval, former });
    }

    /// How long until there is nothing left to remember.
    pub fn empty_in<'a>(&self, rates: impl Iterator<Item = &'a Rate>, now: Instant) -> Duration {
        rates.map(|rate| self.until(rate, 0.0, now)).fold(self.pause(now), Duration::max)
    }
}
