//! The rules, with no thought for speed and none for time: the one rate, `tokens`, never drains.

use std::collections::{BTreeMap, BTreeSet};

use penstock_core::ErrorKind;

/// The limit and the burst of that rate.
pub const BUDGET: u32 = 20;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Want {
    /// Key 0 is no key, limit 0 is no limit, and a cost of 1 is not named.
    Permit {
        key: u8,
        weight: u32,
        limit: u32,
        priority: i32,
        cost: u32,
    },
    Guard,
    Drain,
}

#[derive(Clone, Copy, Debug)]
pub struct Declared {
    pub limit: u32,
    pub suspend: bool,
    pub total: Option<u32>,
    /// Whether it says `perKey: true`.
    pub allows_keys: bool,
    /// If it has the rate, whether each key has its own.
    pub per_key: Option<bool>,
}

#[derive(Clone, Copy, Debug)]
pub enum Step {
    Ask {
        want: Want,
        may_queue: bool,
    },
    /// Drops the n-th of those that hold or wait.
    Drop(usize),
    Settle {
        nth: usize,
        actual: u32,
    },
    /// Key 0 is the whole lock.
    BackOff {
        key: u8,
        on: bool,
    },
    DeclareLock(Declared),
    UndeclareLock,
    DeclareTracker {
        threshold: u32,
        blocked: bool,
        suspend: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fate {
    Waiting,
    Holding,
    Ended(ErrorKind),
}

/// Every request's fate by the number of its step, and whether the tracker is busy.
pub type Outcome = (BTreeMap<usize, Fate>, bool);

#[derive(Clone, Copy)]
struct Asker {
    number: usize,
    key: u8,
    weight: u32,
    limit: u32,
    priority: i32,
    cost: u32,
}

#[derive(Default)]
pub struct Model {
    requests: BTreeMap<usize, (Want, Fate)>,
    lock: Option<Declared>,
    threshold: u32,
    blocked: bool,
    gate_suspended: bool,
    /// Counts arrivals, grants and releases.
    clock: u64,
    arrived: BTreeMap<usize, u64>,
    /// For keys whose head has room under its own key: when they were last served, and a head that was passed room.
    served: BTreeMap<u8, u64>,
    chosen: BTreeSet<usize>,
    /// By key, or under `None` for all together.
    spent: BTreeMap<Option<u8>, u32>,
    settled: BTreeSet<usize>,
    backed_off: BTreeSet<u8>,
    /// By key, the lowest limit that was brought since nobody held or waited there.
    lowest: BTreeMap<u8, u32>,
    /// Waiters that were too heavy for a lowest limit have emptied their line, and race to ask again.
    is_open: bool,
}

impl Model {
    /// There is no outcome once the rules allow more than one.
    pub fn step(&mut self, number: usize, step: Step) -> Option<Outcome> {
        self.requests.retain(|_, (_, fate)| !matches!(fate, Fate::Ended(_)));
        match step {
            Step::Ask { want, may_queue } => self.ask(number, want, may_queue),
            Step::Drop(which) => {
                let dropped = nth(&self.requests, which).and_then(|number| self.requests.remove(&number));
                if let Some((Want::Permit { key, .. }, Fate::Holding)) = dropped {
                    self.serve(key);
                }
            }
            Step::Settle { nth: which, actual } => self.settle(nth(&self.requests, which), actual),
            Step::BackOff { key, on: true } if self.refuses(key) => {}
            Step::BackOff { key, on: true } => _ = self.backed_off.insert(key),
            Step::BackOff { key, on: false } => _ = self.backed_off.remove(&key),
            Step::DeclareLock(declared) => self.lock = Some(declared),
            Step::UndeclareLock => self.lock = None,
            Step::DeclareTracker { threshold, blocked, suspend } => {
                (self.threshold, self.blocked, self.gate_suspended) = (threshold, blocked, suspend);
            }
        }
        self.admit();
        let count = self.all(Fate::Holding).filter(|(_, want)| *want == Want::Guard).count() as u32;
        let fates = self.requests.iter().map(|(number, request)| (*number, request.1));
        (!self.is_open).then(|| (fates.collect(), self.blocked || count >= self.threshold.max(1)))
    }

    fn all(&self, fate: Fate) -> impl Iterator<Item = (usize, Want)> {
        self.requests.iter().filter(move |(_, request)| request.1 == fate).map(|(number, request)| (*number, request.0))
    }

    fn permits(&self, fate: Fate) -> impl Iterator<Item = Asker> {
        self.all(fate).filter_map(|(number, want)| match want {
            Want::Permit { key, weight, limit, priority, cost } => {
                Some(Asker { number, key, weight, limit, priority, cost })
            }
            Want::Guard | Want::Drain => None,
        })
    }

    fn decide(&mut self, number: usize, fate: Fate) {
        self.requests.get_mut(&number).unwrap().1 = fate;
    }

    fn tick(&mut self) -> u64 {
        self.clock += 1;
        self.clock
    }

    fn serve(&mut self, key: u8) {
        let now = self.tick();
        self.served.insert(key, now);
    }

    fn total(&self) -> Option<u32> {
        self.lock?.total
    }

    /// Whose budget a key spends, if the lock has the rate.
    fn budget_of(&self, key: u8) -> Option<Option<u8>> {
        Some(self.lock?.per_key?.then_some(key))
    }

    fn ask(&mut self, number: usize, want: Want, may_queue: bool) {
        let now = self.tick();
        self.arrived.insert(number, now);
        self.requests.insert(number, (want, Fate::Waiting));
        if let Want::Permit { key, cost, .. } = want
            && cost != 1
            && (cost > BUDGET || self.budget_of(key).is_none())
        {
            return self.decide(number, Fate::Ended(ErrorKind::Invalid));
        }
        let asker = self.permits(Fate::Waiting).find(|asker| asker.number == number);
        if let Some(asker) = asker {
            match self.refusal(&asker) {
                Some(kind) => return self.decide(number, Fate::Ended(kind)),
                None if may_queue => self.bring_limit(&asker),
                None => {}
            }
        }
        self.admit();
        if !may_queue && self.requests[&number].1 == Fate::Waiting {
            self.decide(number, Fate::Ended(ErrorKind::Timeout));
        }
    }

    fn settle(&mut self, number: Option<usize>, actual: u32) {
        let Some(holder) = self.permits(Fate::Holding).find(|holder| Some(holder.number) == number) else { return };
        if let Some(budget) = self.budget_of(holder.key)
            && self.settled.insert(holder.number)
        {
            let spent = self.spent.entry(budget).or_default();
            *spent = (*spent + actual).saturating_sub(holder.cost);
        }
    }

    fn refuses(&self, key: u8) -> bool {
        key != 0
            && self.lock.is_some_and(|lock| !lock.allows_keys && lock.total.is_none() && lock.per_key != Some(true))
    }

    fn refusal(&self, waiter: &Asker) -> Option<ErrorKind> {
        if self.limit(waiter) == 0 || self.refuses(waiter.key) {
            return Some(ErrorKind::Invalid);
        }
        (waiter.weight > self.limit(waiter).min(self.total().unwrap_or(u32::MAX))).then_some(ErrorKind::Overweight)
    }

    fn bring_limit(&mut self, asker: &Asker) {
        if asker.limit != 0 {
            let lowest = self.lowest.entry(asker.key).or_insert(asker.limit);
            *lowest = asker.limit.min(*lowest);
        }
    }

    fn turn_away_hopeless(&mut self) {
        let refused = self.permits(Fate::Waiting).filter_map(|waiter| Some((waiter, self.refusal(&waiter)?)));
        let refused: Vec<_> = refused.collect();
        for (waiter, kind) in &refused {
            self.decide(waiter.number, Fate::Ended(*kind));
        }
        let in_use: BTreeSet<_> =
            self.permits(Fate::Waiting).chain(self.permits(Fate::Holding)).map(|asker| asker.key).collect();
        self.lowest.retain(|key, _| in_use.contains(key));
        self.is_open |= refused.iter().any(|(waiter, _)| self.refusal(waiter).is_none());
    }

    fn admit(&mut self) {
        self.turn_away_hopeless();
        while let Some(next) = self.next_permit() {
            self.decide(next.number, Fate::Holding);
            self.bring_limit(&next);
            self.serve(next.key);
            if let Some(budget) = self.budget_of(next.key) {
                *self.spent.entry(budget).or_default() += next.cost;
            }
            self.turn_away_hopeless();
        }
        while let Some(number) = self.next_at_the_gate() {
            self.decide(number, Fate::Holding);
        }
    }

    fn limit(&self, waiter: &Asker) -> u32 {
        let lowest = self.lowest.get(&waiter.key).map_or(waiter.limit, |lowest| waiter.limit.min(*lowest));
        self.lock.map_or(lowest, |lock| lock.limit)
    }

    fn held(&self, key: Option<u8>) -> u32 {
        self.permits(Fate::Holding)
            .filter(|holder| key.is_none_or(|key| key == holder.key))
            .map(|holder| holder.weight)
            .sum()
    }

    fn is_over_budget(&self, waiter: &Asker, budget: Option<u8>) -> bool {
        self.budget_of(waiter.key) == Some(budget) && self.spent.get(&budget).unwrap_or(&0) + waiter.cost > BUDGET
    }

    fn next_permit(&mut self) -> Option<Asker> {
        let head =
            |key| self.permits(Fate::Waiting).filter(|waiter| waiter.key == key).min_by_key(|waiter| -waiter.priority);
        let line = |key| Some(key).filter(|_| !self.refuses(1));
        let has_room = |head: &Asker| self.held(line(head.key)) + head.weight <= self.limit(head);
        let heads: Vec<_> = (0..3).filter_map(head).filter(has_room).collect();
        self.served.retain(|key, _| heads.iter().any(|head| head.key == *key));
        self.chosen.retain(|number| heads.iter().any(|head| head.number == *number));

        let is_awake = |head: &&Asker| {
            (head.key == 0 || !self.backed_off.contains(&head.key)) && !self.is_over_budget(head, Some(head.key))
        };
        let turn = |head: &&Asker| match (self.total(), self.arrived[&head.number]) {
            (None, arrived) => (-head.priority, 0, arrived),
            (Some(_), _) if self.chosen.contains(&head.number) => (-head.priority, 0, 0),
            (Some(_), arrived) => {
                (-head.priority, self.held(Some(head.key)), *self.served.get(&head.key).unwrap_or(&arrived))
            }
        };
        let first = *heads.iter().filter(is_awake).min_by_key(turn)?;
        if self.lock.is_some_and(|lock| lock.suspend) || self.backed_off.contains(&0) {
            return None;
        }
        let free = self.total().map(|total| total.saturating_sub(self.held(None)));
        if free.is_none_or(|free| first.weight <= free) && !self.is_over_budget(&first, None) {
            return Some(first);
        }
        if free.is_some_and(|free| free > 0) {
            self.chosen.insert(first.number);
        }
        None
    }

    fn next_at_the_gate(&self) -> Option<usize> {
        let holding = |kind| self.all(Fate::Holding).any(|(_, held)| held == kind);
        let fits = |&(number, want): &(usize, Want)| {
            let drain_ahead = self.all(Fate::Waiting).any(|(other, waits)| waits == Want::Drain && other < number);
            match want {
                Want::Guard => !self.gate_suspended && !holding(Want::Drain) && !drain_ahead,
                Want::Drain => !self.blocked && !holding(Want::Guard) && !holding(Want::Drain) && !drain_ahead,
                Want::Permit { .. } => false,
            }
        };
        self.all(Fate::Waiting).find(fits).map(|(number, _)| number)
    }
}

pub fn nth<T>(requests: &BTreeMap<usize, T>, nth: usize) -> Option<usize> {
    requests.keys().nth(nth % requests.len().max(1)).copied()
}

pub fn drop_nth<T>(requests: &mut BTreeMap<usize, T>, which: usize) {
    if let Some(number) = nth(requests, which) {
        requests.remove(&number);
    }
}
