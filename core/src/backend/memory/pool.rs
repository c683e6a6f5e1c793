//! The rules of one lock or tracker, in memory. `pool.lua` is the same for Redis.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use crate::{
    Key, Name, Spec,
    backend::{Config, Entry, EntryId, Mode, Notice, Op, Outcome, Page, View},
    session::Claim,
};

/// No client can die and leave its entries in this process, so their leases need never lapse.
const LEASE: Duration = Duration::from_secs(10 * 366 * 24 * 3600);

/// Unix microseconds, never the same twice.
#[derive(Default)]
pub(super) struct Clock(u64);

impl Clock {
    fn now() -> u64 {
        SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_micros() as u64)
    }

    fn tick(&mut self) -> u64 {
        self.0 = Self::now().max(self.0 + 1);
        self.0
    }
}

/// What one operation needs, and what it leaves to be done once the mutex is free.
pub(super) struct Turn<'a> {
    clock: &'a mut Clock,
    now: Instant,
    instance: &'a Name,
    changed: bool,
    pub notices: Vec<(u64, Notice)>,
    pub announce: bool,
}

impl<'a> Turn<'a> {
    pub fn new(clock: &'a mut Clock, now: Instant, instance: &'a Name) -> Self {
        Self { clock, now, instance, changed: false, notices: Vec::new(), announce: false }
    }

    fn tell(&mut self, id: &EntryId, notice: Notice) {
        if let EntryId::Leased { serial, .. } = id {
            self.notices.push((*serial, notice));
        }
    }
}

/// Which queue an entry belongs to.
#[derive(Clone, PartialEq, Eq, Hash)]
enum LineId {
    Plain,
    Keyed(Key),
    Drains,
}

type Rank = (Reverse<i32>, u64);

impl Entry {
    fn line(&self) -> LineId {
        match (&self.key, self.mode) {
            (_, Mode::Drain) => LineId::Drains,
            (Some(key), _) => LineId::Keyed(key.clone()),
            (None, _) => LineId::Plain,
        }
    }

    fn rank(&self) -> Rank {
        (Reverse(self.priority), self.stamp)
    }
}

#[derive(Default)]
struct Line {
    held: u64,
    queue: BTreeMap<Rank, EntryId>,
}

#[derive(Default)]
pub(super) struct Pool {
    entries: HashMap<EntryId, Entry>,
    plain: Line,
    others: HashMap<LineId, Line>,
    /// When each detached entry ends.
    ends: HashMap<EntryId, Instant>,
    shares: u64,
    /// Holds the configuration, and the totals of `others`.
    view: View,
    watched: bool,
}

impl Pool {
    pub fn is_empty(&self, now: Instant) -> bool {
        self.view.config.is_none() && self.entries.len() == self.ends.values().filter(|end| **end <= now).count()
    }

    pub fn run(&mut self, turn: &mut Turn<'_>, op: &Op) -> (Outcome, View) {
        let ended: Vec<_> = self.ends.iter().filter(|(_, end)| **end <= turn.now).map(|(id, _)| id.clone()).collect();
        for id in ended {
            self.remove(turn, &id);
        }
        let outcome = match op {
            Op::Acquire { claim, .. } => self.acquire(turn, claim),
            Op::Renew { id, weight, place, .. } => self.renew(turn, id, *weight, *place),
            Op::Release { id, token, only_warn } => self.release(turn, id, *token, *only_warn),
            Op::GiveBack(claim) => self.release(turn, &claim.id(), 0, false),
            Op::Detach { id, to, ttl } => self.detach(turn, id, to, *ttl),
            Op::Read { .. } | Op::Restore(_) => Outcome::Done,
            Op::Inspect { .. } => Outcome::Page(Box::new(Page {
                cursor: 0,
                now: Clock::now(),
                entries: self.entries.values().cloned().collect(),
            })),
            Op::Configure { expect, config } => self.configure(turn, *expect, config.as_deref()),
        };
        if turn.changed {
            turn.clock.0 += 1;
            turn.announce = std::mem::take(&mut self.watched);
        }
        self.watched |= matches!(op, Op::Inspect { .. }) && self.view.config.is_some();
        let view = View {
            clock: turn.clock.0,
            due: self.ends.values().min().map(|end| end.saturating_duration_since(turn.now)),
            held: self.plain.held,
            waiting: self.plain.queue.len() as u64,
            approximate: self.shares > 0,
            ..self.view.clone()
        };
        (outcome, view)
    }

    fn acquire(&mut self, turn: &mut Turn<'_>, claim: &Claim) -> Outcome {
        let terms = &claim.terms;
        let entry = Entry {
            id: claim.id(),
            mode: claim.ask.mode,
            token: 0,
            stamp: turn.clock.tick(),
            weight: terms.weight.get(),
            max_locks: terms.max_locks.get(),
            priority: terms.priority,
            key: terms.key.clone(),
            instance: turn.instance.clone(),
            note: terms.note.clone(),
        };
        if entry.weight > self.limit(&entry) {
            return Outcome::Overweight { limit: self.limit(&entry) };
        }
        let nested =
            claim.ask.parent.as_ref().and_then(|id| self.entries.get(id)).is_some_and(|parent| parent.token != 0);
        let first = self.head(&entry.line()).is_none_or(|(rank, _)| entry.rank() < *rank);
        let id = entry.id.clone();
        if nested || (first && self.fits(&entry)) {
            self.grant(turn, entry);
        } else if claim.ask.may_queue {
            self.insert(turn, entry);
        } else {
            return Outcome::Refused;
        }
        self.report(&id, claim.ask.wants_place)
    }

    fn renew(&mut self, turn: &mut Turn<'_>, id: &EntryId, weight: u32, place: bool) -> Outcome {
        if self.entries.get(id).is_some_and(|entry| entry.mode == Mode::Share && entry.weight != weight)
            && let Some(entry) = self.extract(turn, id)
        {
            self.insert(turn, Entry { weight, ..entry });
        }
        self.report(id, place)
    }

    fn release(&mut self, turn: &mut Turn<'_>, id: &EntryId, token: u64, only_warn: bool) -> Outcome {
        if self.entries.get(id).is_none_or(|entry| token != 0 && token != entry.token) {
            return Outcome::Missing;
        }
        if only_warn {
            turn.tell(id, Notice::Revoked { token });
        } else {
            self.remove(turn, id);
        }
        Outcome::Done
    }

    fn detach(&mut self, turn: &mut Turn<'_>, id: &EntryId, to: &EntryId, ttl: Duration) -> Outcome {
        if let Some(end) = self.ends.get_mut(to) {
            *end = (turn.now + ttl).max(*end);
        } else if let Some(entry) = self.extract(turn, id) {
            self.insert(turn, Entry { id: to.clone(), ..entry });
            self.ends.insert(to.clone(), turn.now + ttl);
        }
        Outcome::Done
    }

    fn configure(&mut self, turn: &mut Turn<'_>, expect: u64, config: Option<&Config>) -> Outcome {
        if self.view.config.as_ref().map_or(0, |config| config.version) != expect {
            return Outcome::Missing;
        }
        self.view.config = config.map(|config| Arc::new(Config { version: turn.clock.tick(), ..config.clone() }));
        turn.changed = true;
        let overweight = |entry: &&Entry| entry.token == 0 && entry.weight > self.limit(entry);
        for id in self.entries.values().filter(overweight).map(|entry| entry.id.clone()).collect::<Vec<_>>() {
            self.extract(turn, &id);
            turn.tell(&id, Notice::Check);
        }
        self.admit(turn, &LineId::Plain);
        for line in self.others.keys().cloned().collect::<Vec<_>>() {
            self.admit(turn, &line);
        }
        Outcome::Done
    }

    fn report(&self, id: &EntryId, place: bool) -> Outcome {
        match self.entries.get(id) {
            None => Outcome::Missing,
            Some(entry) if entry.token != 0 => {
                Outcome::Granted { token: entry.token, lease: LEASE, shared: entry.mode == Mode::Share }
            }
            Some(entry) => {
                let line = self.line(&entry.line()).filter(|_| place);
                let place = line.map_or(0, |line| line.queue.range(..=entry.rank()).count() as u64);
                Outcome::Queued { stamp: entry.stamp, lease: LEASE, place }
            }
        }
    }

    fn limit(&self, entry: &Entry) -> u32 {
        match entry.mode {
            Mode::Permit => self.view.lock_spec().map_or(entry.max_locks, |spec| spec.max_locks.get()),
            _ => u32::MAX,
        }
    }

    fn fits(&self, entry: &Entry) -> bool {
        let suspended = match self.view.config.as_ref().and_then(|config| config.spec.as_ref()) {
            Some(Spec::Lock(spec)) => spec.suspend,
            Some(Spec::Tracker(spec)) => spec.suspend,
            None => false,
        };
        let held = |line| self.line(&line).map_or(0, |line| line.held);
        match entry.mode {
            Mode::Permit => !suspended && held(entry.line()) + u64::from(entry.weight) <= u64::from(self.limit(entry)),
            Mode::Guard | Mode::Share => {
                let before_drains = self.head(&LineId::Drains).is_none_or(|(rank, _)| entry.rank() < *rank);
                !suspended && held(LineId::Drains) == 0 && before_drains
            }
            Mode::Drain => self.plain.held + held(LineId::Drains) == 0 && !self.view.is_blocked_by_hand(),
        }
    }

    fn grant(&mut self, turn: &mut Turn<'_>, mut entry: Entry) -> Notice {
        if entry.mode == Mode::Share && self.view.tracker_spec().is_some_and(|spec| spec.busy_threshold.get() > 1) {
            entry.mode = Mode::Guard;
        }
        entry.token = turn.clock.tick();
        let notice =
            Notice::Granted { epoch: 0, stamp: entry.stamp, token: entry.token, shared: entry.mode == Mode::Share };
        self.insert(turn, entry);
        notice
    }

    /// Grants from the head of a queue for as long as the head fits.
    fn admit(&mut self, turn: &mut Turn<'_>, line: &LineId) {
        while let Some(id) = self.head(line).map(|(_, id)| id.clone())
            && self.entries.get(&id).is_some_and(|entry| self.fits(entry))
            && let Some(entry) = self.extract(turn, &id)
        {
            let notice = self.grant(turn, entry);
            turn.tell(&id, notice);
        }
    }

    fn remove(&mut self, turn: &mut Turn<'_>, id: &EntryId) {
        let Some(entry) = self.extract(turn, id) else {
            return;
        };
        if entry.mode == Mode::Permit {
            self.admit(turn, &entry.line());
        } else {
            self.admit(turn, &LineId::Plain);
            self.admit(turn, &LineId::Drains);
        }
    }

    fn line(&self, id: &LineId) -> Option<&Line> {
        if *id == LineId::Plain { Some(&self.plain) } else { self.others.get(id) }
    }

    fn head(&self, line: &LineId) -> Option<(&Rank, &EntryId)> {
        self.line(line)?.queue.first_key_value()
    }

    fn insert(&mut self, turn: &mut Turn<'_>, entry: Entry) {
        self.count(turn, &entry, 1);
        self.entries.insert(entry.id.clone(), entry);
    }

    fn extract(&mut self, turn: &mut Turn<'_>, id: &EntryId) -> Option<Entry> {
        let entry = self.entries.remove(id)?;
        if let EntryId::Detached(_) = id {
            self.ends.remove(id);
        }
        self.count(turn, &entry, -1);
        Some(entry)
    }

    /// Adds an entry to its line and the totals (`sign` 1), or takes it out (-1).
    fn count(&mut self, turn: &mut Turn<'_>, entry: &Entry, sign: i64) {
        turn.changed = true;
        let (held, waiting) = if entry.token == 0 { (0, sign) } else { (sign * i64::from(entry.weight), 0) };
        let id = entry.line();
        let line = if id == LineId::Plain { &mut self.plain } else { self.others.entry(id.clone()).or_default() };
        line.held = line.held.saturating_add_signed(held);
        match waiting {
            1 => drop(line.queue.insert(entry.rank(), entry.id.clone())),
            -1 => drop(line.queue.remove(&entry.rank())),
            _ if entry.mode == Mode::Share => self.shares = self.shares.saturating_add_signed(sign),
            _ => {}
        }
        if id != LineId::Plain {
            if line.held == 0 && line.queue.is_empty() {
                self.others.remove(&id);
            }
            self.view.keyed_held = self.view.keyed_held.saturating_add_signed(held);
            self.view.keyed_waiting = self.view.keyed_waiting.saturating_add_signed(waiting);
        }
    }
}
