//! The operations on one lock or tracker, in memory. lua/operations.lua has the same for Redis.

use std::{
    collections::HashMap,
    mem,
    sync::Arc,
    time::{Duration, Instant},
};

use super::{
    lines::{LineId, Lines},
    pace::{Pace, Scene},
    rules::Rules,
};
use crate::{
    Ask, Config, Cost, Delay, Entry, EntryId, Handover, Key, Line, Mode, Notice, Op, Outcome, Page, Terms, View,
};

/// No client can die and leave its entries in this process, so their leases need never lapse.
const LEASE: Duration = Duration::from_secs(10 * 366 * 24 * 3600);

/// What one operation needs, and what it leaves to be told.
pub struct Call {
    /// The highest token so far, which goes from one call to the next.
    pub clock: u64,
    now: Instant,
    unix_micros: u64,
    /// Each with its entry's client and serial.
    pub notices: Vec<((u64, u64), Notice)>,
    /// Whether a reader wants to hear of this change.
    pub announce: bool,
}

impl Call {
    pub fn new(clock: u64, now: Instant, unix_micros: u64) -> Self {
        Self { clock, now, unix_micros, notices: Vec::new(), announce: false }
    }

    /// The time, and never the same twice.
    fn tick(&mut self) -> u64 {
        self.clock = self.unix_micros.max(self.clock + 1);
        self.clock
    }

    fn tell(&mut self, id: &EntryId, notice: Notice) {
        if let EntryId::Leased { client, serial } = id {
            self.notices.push(((*client, *serial), notice));
        }
    }
}

#[derive(Default)]
pub struct Pool {
    lines: Lines,
    /// When each detached entry ends.
    ends: HashMap<EntryId, Instant>,
    /// Holds only the configuration.
    declared: View,
    /// While it has a total, rates or a back-off.
    pace: Option<Box<Pace>>,
    watched: bool,
}

impl Pool {
    pub fn is_empty(&self, now: Instant) -> bool {
        self.declared.config.is_none()
            && self.lines.entries().len() == self.ends.values().filter(|end| **end <= now).count()
            && self.pace.as_ref().is_none_or(|pace| pace.is_spent(now))
    }

    pub fn run(&mut self, call: &mut Call, op: &Op) -> (Outcome, View) {
        let ended: Vec<_> = self.ends.iter().filter(|(_, end)| **end <= call.now).map(|(id, _)| id.clone()).collect();
        for id in ended {
            self.remove(call, &id);
        }
        self.take_turns(call);
        let outcome = match op {
            Op::Acquire { id, terms, ask, .. } => self.acquire(call, id, terms, ask),
            Op::Renew { id, weight, place, .. } => self.renew(id, *weight, *place),
            Op::GiveBack { id, was_held, .. } => {
                let charged = self.lines.get(id).filter(|_| !was_held).map(|entry| entry.costs.clone());
                for refund in charged.iter().flatten().flat_map(|cost| Cost::new(cost.rate().as_str(), 0)) {
                    self.settle(call, id, &refund);
                }
                self.release(call, id, 0)
            }
            Op::Remove { id, token } => self.release(call, id, *token),
            Op::Warn { id, token } => self.warn(call, id, *token),
            Op::Detach { id, to, ttl } => self.detach(call, id, to, *ttl),
            Op::Adopt { id, terms, token, ttl } => self.adopt(call, id, terms, *token, *ttl),
            Op::Read { .. } | Op::Restore(_) | Op::RestoreLease(_) | Op::Init => Outcome::Done,
            Op::Inspect { .. } => {
                let listed = |entry: &Entry| Entry { lowest_limit: self.lines.lowest(&entry.line()), ..entry.clone() };
                let entries = self.lines.entries().map(listed).collect();
                let keys = self.pace.as_ref().map(|pace| pace.delayed_keys(call.now)).unwrap_or_default();
                Outcome::Page(Box::new(Page { cursor: 0, now: call.unix_micros, entries, keys }))
            }
            Op::Configure { expect, config } => self.configure(call, *expect, config.as_deref()),
            Op::Settle { id, actual } => self.settle(call, id, actual),
            Op::BackOff { key: Some(_), .. } if self.declared.refuses_keys() => Outcome::Unfit,
            Op::BackOff { key, pause } => self.back_off(call, key.as_ref(), Some(call.now + *pause)),
            Op::ClearBackOff { key } => self.back_off(call, key.as_ref(), None),
        };
        (outcome, self.close(call, matches!(op, Op::Inspect { .. })))
    }

    fn close(&mut self, call: &mut Call, inspected: bool) -> View {
        if mem::take(&mut self.lines.changed) {
            call.clock += 1;
            call.announce = mem::take(&mut self.watched);
        }
        self.watched |= inspected && self.declared.config.is_some();
        self.pace.take_if(|pace| !self.declared.is_paced() && pace.is_spent(call.now));
        let rules = Rules { declared: &self.declared };
        View {
            clock: call.clock,
            due: self.ends.values().min().map(|end| end.saturating_duration_since(call.now)),
            config: self.declared.config.clone(),
            pacing: self.pace.as_ref().map(|pace| Arc::new(pace.pacing(rules, call.now))),
            ..self.lines.counts()
        }
    }

    fn rules(&self) -> Rules<'_> {
        Rules { declared: &self.declared }
    }

    fn acquire(&mut self, call: &mut Call, id: &EntryId, terms: &Terms, ask: &Ask) -> Outcome {
        // A waiter asks again at its deadline, and a nested one in place of renewing.
        if self.lines.get(id).is_some() {
            return self.leave_unless(call, id, ask.may_queue).unwrap_or_else(|| self.report(id, ask.wants_place));
        }
        let entry = Entry::new(id, ask.mode, terms, call.tick());
        if terms.costs.iter().any(|cost| self.declared.rates().objection(cost).is_some()) {
            return Outcome::Unfit;
        }
        if let Some(refusal) = self.rules().refusal(&self.lines, &entry) {
            return refusal;
        }
        let (line, limit) = (entry.line(), entry.max_locks);
        let nested = ask.parent.as_ref().and_then(|id| self.lines.get(id)).is_some_and(|parent| parent.token != 0);
        let first = self.lines.head(&line).is_none_or(|head| entry.rank() < head.rank());
        if self.pace.is_some() {
            // Everyone takes a turn, and a try stands in the queue for an instant.
            self.lines.insert(entry);
            if ask.may_queue {
                self.note_limit(call, &line, limit);
            }
            self.review(call, &line, None);
            if let Some(refusal) = self.leave_unless(call, id, ask.may_queue) {
                return refusal;
            }
        } else if nested || (first && self.rules().fits(&self.lines, &entry)) {
            self.grant(call, entry);
        } else if ask.may_queue {
            self.lines.insert(entry);
        } else {
            return self.refusal(&entry, call.now);
        }
        self.note_limit(call, &line, limit);
        // The answer tells it.
        call.notices.retain(|&((client, serial), _)| *id != EntryId::Leased { client, serial });
        self.report(id, ask.wants_place)
    }

    /// Turns away an entry that waits and may not.
    fn leave_unless(&mut self, call: &mut Call, id: &EntryId, may_queue: bool) -> Option<Outcome> {
        let refusal = self.refusal(self.lines.get(id).filter(|entry| entry.token == 0 && !may_queue)?, call.now);
        self.remove(call, id);
        Some(refusal)
    }

    fn refusal(&self, entry: &Entry, now: Instant) -> Outcome {
        let head = self.lines.head(&entry.line()).filter(|head| head.rank() < entry.rank()).unwrap_or(entry);
        let delay = self.pace.as_ref().map(|pace| match pace.delay_of(&entry.line(), now) {
            Delay { obstacle: None, back_off, .. } => Delay { back_off, ..pace.delay(now) },
            own => own,
        });
        let (held, limit) = (self.rules().held(&self.lines, head), self.rules().limit(&self.lines, head));
        let (weight, lease, delay) = (head.weight, head.lease, delay.unwrap_or_default());
        Outcome::Refused(Box::new(Line { held, limit, weight, lease, delay }))
    }

    /// Waiters may be too heavy for a lower limit.
    fn note_limit(&mut self, call: &mut Call, line: &LineId, limit: u32) {
        if self.lines.note_limit(line, limit) && !self.declared.is_declared() {
            self.turn_away_hopeless(call);
            self.review(call, line, None);
        }
    }

    fn turn_away_hopeless(&mut self, call: &mut Call) {
        let hopeless = self.lines.entries().filter(|entry| self.rules().refusal(&self.lines, entry).is_some());
        for id in hopeless.map(|entry| entry.id.clone()).collect::<Vec<_>>() {
            self.lines.remove(&id);
            call.tell(&id, Notice::Check);
        }
    }

    fn renew(&mut self, id: &EntryId, weight: u32, place: bool) -> Outcome {
        if self.lines.get(id).is_some_and(|entry| entry.mode == Mode::Share && entry.weight != weight)
            && let Some(entry) = self.lines.extract(id)
        {
            self.lines.insert(Entry { weight, ..entry });
        }
        self.report(id, place)
    }

    fn has(&self, id: &EntryId, token: u64) -> bool {
        self.lines.get(id).is_some_and(|entry| token == 0 || token == entry.token)
    }

    fn release(&mut self, call: &mut Call, id: &EntryId, token: u64) -> Outcome {
        if !self.has(id, token) {
            return Outcome::Missing;
        }
        self.remove(call, id);
        Outcome::Done
    }

    fn warn(&self, call: &mut Call, id: &EntryId, token: u64) -> Outcome {
        let Some(entry) = self.lines.get(id).filter(|_| self.has(id, token)) else { return Outcome::Missing };
        call.tell(id, Notice::Revoked { token: entry.token });
        Outcome::Done
    }

    fn prolong(&mut self, id: &EntryId, until: Instant) {
        let end = self.ends.entry(id.clone()).or_insert(until);
        *end = until.max(*end);
    }

    fn detach(&mut self, call: &Call, id: &EntryId, to: &EntryId, ttl: Duration) -> Outcome {
        if self.lines.get(to).is_none() {
            let Some(entry) = self.lines.extract(id) else { return Outcome::Done };
            self.lines.insert(Entry { id: to.clone(), ..entry });
        }
        self.prolong(to, call.now + ttl);
        Outcome::Done
    }

    fn adopt(&mut self, call: &mut Call, id: &EntryId, terms: &Terms, token: u64, ttl: Duration) -> Outcome {
        self.prolong(id, call.now + ttl);
        if self.lines.get(id).is_some() {
            return Outcome::Done;
        }
        let entry = Entry { token, ..Entry::new(id, Mode::Permit, terms, token) };
        let (line, limit) = (entry.line(), entry.max_locks);
        self.lines.insert(entry);
        self.note_limit(call, &line, limit);
        self.review(call, &line, None);
        Outcome::Missing
    }

    fn configure(&mut self, call: &mut Call, expect: u64, config: Option<&Config>) -> Outcome {
        if self.declared.config.as_ref().map_or(0, |config| config.version) != expect {
            return Outcome::Missing;
        }
        self.declared.config = config.map(|config| Arc::new(Config { version: call.tick(), ..config.clone() }));
        self.lines.changed = true;
        let mut lines = self.lines.ids();
        self.turn_away_hopeless(call);
        if self.declared.is_paced() {
            self.pace.get_or_insert_default();
        }
        // The rate that a key rests for may be gone.
        lines.extend(self.pace.iter().flat_map(|pace| pace.resting_keys()));
        lines.sort();
        self.review_all(call, &lines, None);
        Outcome::Done
    }

    fn settle(&mut self, call: &mut Call, id: &EntryId, actual: &Cost) -> Outcome {
        if self.lines.get(id).is_none_or(|entry| entry.token == 0) {
            return Outcome::Missing;
        }
        let (Some(rate), Some(pace)) = (self.declared.rates().named(actual.rate().as_str()), &mut self.pace) else {
            return Outcome::Unfit;
        };
        let Some(mut entry) = self.lines.extract(id) else { return Outcome::Missing };
        let charged = entry.costs.extract_if(.., |cost| cost.rate() == actual.rate()).next();
        if let Some(charged) = charged {
            pace.add(&entry, rate, actual.amount() as f64 - charged.amount() as f64, call.now);
        }
        let line = entry.line();
        self.lines.insert(entry);
        self.review(call, &line, None);
        Outcome::Done
    }

    /// Extends a back-off to `until`, or with none, ends it.
    fn back_off(&mut self, call: &mut Call, key: Option<&Key>, until: Option<Instant>) -> Outcome {
        let line = key.cloned().map(LineId::Keyed);
        let mut lines = if self.pace.is_none() { self.lines.ids() } else { Vec::new() };
        let meter = self.pace.get_or_insert_default().meter(line.as_ref());
        meter.paused_until = until.and_then(|until| meter.paused_until.max(Some(until)));
        lines.extend(line);
        self.lines.changed = true;
        self.review_all(call, &lines, None);
        Outcome::Done
    }

    fn report(&self, id: &EntryId, place: bool) -> Outcome {
        match self.lines.get(id) {
            None => Outcome::Missing,
            Some(entry) if entry.token != 0 => {
                Outcome::Granted { token: entry.token, lease: LEASE, shared: entry.mode == Mode::Share }
            }
            Some(entry) => Outcome::Queued {
                stamp: entry.stamp,
                lease: LEASE,
                place: if place { self.lines.place(entry) } else { 0 },
            },
        }
    }

    fn grant(&mut self, call: &mut Call, mut entry: Entry) -> Notice {
        (entry.mode, entry.token) = (self.rules().mode_when_granted(&entry), call.tick());
        let handover = Handover { epoch: 0, stamp: entry.stamp, token: entry.token, shared: entry.mode == Mode::Share };
        self.lines.insert(entry);
        Notice::Granted(handover)
    }

    fn remove(&mut self, call: &mut Call, id: &EntryId) {
        let Some(entry) = self.lines.remove(id) else { return };
        if let EntryId::Detached(_) = id {
            self.ends.remove(id);
        }
        if entry.mode == Mode::Permit {
            let served = (entry.token != 0 && self.rules().total().is_some()).then(|| call.tick());
            self.review(call, &entry.line(), served);
            if entry.key.is_some() && self.declared.refuses_keys() {
                self.review(call, &LineId::Plain, None);
            }
        } else {
            self.review_all(call, &[LineId::Plain, LineId::Drains], None);
        }
    }

    fn review(&mut self, call: &mut Call, line: &LineId, served: Option<u64>) {
        self.review_all(call, std::slice::from_ref(line), served);
    }

    /// Grants whoever now may hold, after a change in these lines.
    fn review_all(&mut self, call: &mut Call, lines: &[LineId], served: Option<u64>) {
        for line in lines {
            match &mut self.pace {
                Some(pace) => {
                    let scene = Scene { rules: Rules { declared: &self.declared }, lines: &self.lines, now: call.now };
                    pace.file(scene, line, served);
                }
                None => self.admit_in_order(call, line),
            }
        }
        self.take_turns(call);
    }

    fn admit_in_order(&mut self, call: &mut Call, line: &LineId) {
        while let Some(head) = self.lines.head(line).filter(|head| self.rules().fits(&self.lines, head))
            && let id = head.id.clone()
            && let Some(entry) = self.lines.extract(&id)
        {
            let notice = self.grant(call, entry);
            call.tell(&id, notice);
        }
    }

    fn take_turns(&mut self, call: &mut Call) {
        let Some(mut pace) = self.pace.take() else { return };
        let now = call.now;
        while let Some(id) = pace.next(Scene { rules: self.rules(), lines: &self.lines, now })
            && let Some(mut entry) = self.lines.extract(&id)
        {
            pace.charge(self.rules(), &mut entry, now);
            let line = entry.line();
            let notice = self.grant(call, entry);
            call.tell(&id, notice);
            let served = self.rules().total().map(|_| call.tick());
            pace.file(Scene { rules: self.rules(), lines: &self.lines, now }, &line, served);
        }
        self.pace = Some(pace);
    }
}
