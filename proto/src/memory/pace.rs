//! Whose turn it is in a lock whose keys compete for a total or a rate. lua/turns.lua is the same, and describes the
//! indexes.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet, HashMap},
    time::{Duration, Instant},
};

use super::{
    lines::{LineId, Lines},
    meter::{Meter, cost_of},
    rules::Rules,
};
use crate::{Cost, Delay, Entry, EntryId, Key, Obstacle, Pacing, Rate};

/// Priority, the weight held, and when it was served.
type Turn = (Reverse<i32>, u64, u64);

#[derive(Default)]
pub(super) struct Pace {
    meter: Meter,
    records: HashMap<LineId, Record>,
    ready: BTreeSet<(Turn, LineId)>,
    sleeping: BTreeMap<(Instant, LineId), Obstacle>,
    resting: BTreeSet<(Instant, LineId)>,
    /// The keys that were in a back-off when they were last filed.
    paused: BTreeSet<LineId>,
    /// What keeps the first ready key waiting, and until when.
    hindrance: Option<(Obstacle, Option<Instant>)>,
}

#[derive(Default)]
struct Record {
    meter: Meter,
    served: Option<u64>,
    chosen: Option<EntryId>,
    filed: Option<Filed>,
}

#[derive(Clone, Copy)]
enum Filed {
    Ready(Turn),
    Sleeping(Instant),
    Resting(Instant),
}

/// What a decision is made on.
#[derive(Clone, Copy)]
pub(super) struct Scene<'a> {
    pub rules: Rules<'a>,
    pub lines: &'a Lines,
    pub now: Instant,
}

impl Pace {
    /// Whether there is nothing to remember, once time has done its work.
    pub fn is_spent(&self, now: Instant) -> bool {
        self.meter.pause(now).is_zero()
            && self.records.len() == self.resting.len()
            && self.resting.last().is_none_or(|(at, _)| *at <= now)
    }

    /// The keys that have only a meter left.
    pub fn resting_keys(&self) -> impl Iterator<Item = LineId> {
        self.resting.iter().map(|(_, line)| line.clone())
    }

    /// The meter of a key, or with none, of the whole lock. The key must be filed afterwards.
    pub fn meter(&mut self, line: Option<&LineId>) -> &mut Meter {
        match line {
            Some(line) => &mut self.records.entry(line.clone()).or_default().meter,
            None => &mut self.meter,
        }
    }

    pub fn add(&mut self, entry: &Entry, rate: &Rate, amount: f64, now: Instant) {
        self.meter(rate.per_key.then(|| entry.line()).as_ref()).add(rate, amount, now);
    }

    /// Charges a grant. From here on the entry's costs are those that are still to be settled.
    pub fn charge(&mut self, rules: Rules<'_>, entry: &mut Entry, now: Instant) {
        let asked = std::mem::take(&mut entry.costs);
        for rate in rules.declared.rates().iter() {
            let amount = cost_of(rate, &asked);
            self.add(entry, rate, amount as f64, now);
            entry.costs.extend(Cost::new(rate.name.as_str(), amount));
        }
    }

    /// Files a key as it now stands. `served` is given when it was just granted or let go.
    pub fn file(&mut self, Scene { rules, lines, now }: Scene<'_>, line: &LineId, served: Option<u64>) {
        let mut record = self.records.remove(line).unwrap_or_default();
        match record.filed.take() {
            Some(Filed::Ready(turn)) => _ = self.ready.remove(&(turn, line.clone())),
            Some(Filed::Sleeping(at)) => _ = self.sleeping.remove(&(at, line.clone())),
            Some(Filed::Resting(at)) => _ = self.resting.remove(&(at, line.clone())),
            None => {}
        }
        record.meter.unbind(rules.declared.rates(), now);
        _ = if record.meter.pause(now).is_zero() { self.paused.remove(line) } else { self.paused.insert(line.clone()) };
        let filed = if let Some(head) = lines.head(line).filter(|head| rules.has_room(lines, head)) {
            record.served = served.or(record.served);
            record.chosen.take_if(|chosen| *chosen != head.id);
            if let Some((wait, why)) = record.meter.wait(rules.rates(true), &head.costs, now) {
                record.meter.bind(&why);
                self.sleeping.insert((now + wait, line.clone()), why);
                Filed::Sleeping(now + wait)
            } else {
                let turn = match (rules.total(), &record.chosen) {
                    (None, _) => (Reverse(head.priority), 0, head.stamp),
                    (Some(_), Some(_)) => (Reverse(head.priority), 0, 0),
                    (Some(_), None) => (Reverse(head.priority), lines.held(line), record.served.unwrap_or(head.stamp)),
                };
                self.ready.insert((turn, line.clone()));
                Filed::Ready(turn)
            }
        } else {
            (record.served, record.chosen) = (None, None);
            let empty_in = record.meter.empty_in(rules.rates(true), now);
            if empty_in.is_zero() {
                return;
            }
            self.resting.insert((now + empty_in, line.clone()));
            Filed::Resting(now + empty_in)
        };
        self.records.insert(line.clone(), Record { filed: Some(filed), ..record });
    }

    /// The waiter to grant now, if there is one.
    pub fn next(&mut self, scene: Scene<'_>) -> Option<EntryId> {
        let Scene { rules, lines, now } = scene;
        let due = |timers: &mut dyn Iterator<Item = &(Instant, LineId)>| -> Vec<LineId> {
            timers.take_while(|(at, _)| *at <= now).map(|(_, line)| line.clone()).collect()
        };
        for line in [due(&mut self.sleeping.keys()), due(&mut self.resting.iter())].concat() {
            self.file(scene, &line, None);
        }
        self.meter.unbind(rules.declared.rates(), now);
        self.hindrance = None;
        let line = self.ready.first()?.1.clone();
        let (head, paused) = (lines.head(&line)?, !self.meter.pause(now).is_zero());
        let free = rules.total().map(|total| total.saturating_sub(lines.all_held()));
        self.hindrance = Some(if rules.declared.is_suspended() {
            (Obstacle::Suspended, None)
        } else if !paused && free.is_some_and(|free| free < head.weight.into()) {
            (Obstacle::Total, None)
        } else if let Some((wait, why)) = self.meter.wait(rules.rates(false), &head.costs, now) {
            self.meter.bind(&why);
            (why, Some(now + wait))
        } else {
            return Some(head.id.clone());
        });
        // There is room that it cannot use yet. Releases would put other keys before it.
        if free.is_some_and(|free| free > 0) && !paused && !rules.declared.is_suspended() {
            self.records.get_mut(&line)?.chosen = Some(head.id.clone());
            self.file(scene, &line, None);
        }
        None
    }

    /// The whole lock's, as the last [`Self::next`] left it.
    pub fn delay(&self, now: Instant) -> Delay {
        self.meter.delay(self.hindrance.as_ref().map(|(obstacle, _)| obstacle), now)
    }

    /// A key's own.
    pub fn delay_of(&self, line: &LineId, now: Instant) -> Delay {
        let Some(record) = self.records.get(line) else { return Delay::default() };
        let until = if let Some(Filed::Sleeping(at)) = record.filed { Some(at) } else { None };
        record.meter.delay(until.and_then(|at| self.sleeping.get(&(at, line.clone()))), now)
    }

    pub fn delayed_keys(&self, now: Instant) -> Vec<(Option<Key>, Delay)> {
        let lines = self.sleeping.keys().map(|(_, line)| line).chain(&self.paused);
        lines.map(|line| (line.key(), self.delay_of(line, now))).collect()
    }

    pub fn pacing(&self, rules: Rules<'_>, now: Instant) -> Pacing {
        let until = self.hindrance.as_ref().and_then(|(_, until)| *until);
        let wake = until.into_iter().chain(self.sleeping.first_key_value().map(|((at, _), _)| *at)).min();
        let spent = self.meter.wait(rules.rates(false), &[], now);
        Pacing {
            wake: wake.map(|at| at.saturating_duration_since(now).max(Duration::from_micros(1))),
            turn: None,
            delay: self.delay(now),
            spent_rate: if let Some((_, Obstacle::Rate(rate))) = spent { Some(rate) } else { None },
        }
    }
}
