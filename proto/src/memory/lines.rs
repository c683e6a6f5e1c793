//! A pool's entries, and its line of holders and waiters for each key. It decides nothing.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, HashMap},
};

use crate::{Entry, EntryId, Key, MaxLocks, Mode, Terms, View};

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum LineId {
    Plain,
    Keyed(Key),
    Drains,
}

impl LineId {
    pub fn key(&self) -> Option<Key> {
        if let Self::Keyed(key) = self { Some(key.clone()) } else { None }
    }
}

pub(super) type Rank = (Reverse<i32>, u64);

impl Entry {
    pub(super) fn new(id: &EntryId, mode: Mode, terms: &Terms, stamp: u64) -> Self {
        Self {
            id: id.clone(),
            mode,
            token: 0,
            stamp,
            weight: terms.weight.get(),
            max_locks: terms.max_locks.map_or(0, MaxLocks::get),
            lowest_limit: 0,
            priority: terms.priority,
            lease: terms.lease.get(),
            key: terms.key.clone(),
            instance: terms.instance.clone(),
            note: terms.note.clone(),
            costs: terms.costs.clone(),
        }
    }

    pub(super) fn line(&self) -> LineId {
        match (&self.key, self.mode) {
            (_, Mode::Drain) => LineId::Drains,
            (Some(key), _) => LineId::Keyed(key.clone()),
            (None, _) => LineId::Plain,
        }
    }

    pub(super) fn rank(&self) -> Rank {
        (Reverse(self.priority), self.stamp)
    }
}

#[derive(Default)]
struct Line {
    held: u64,
    /// The lowest limit that was brought since it was last empty, or zero.
    lowest: u32,
    queue: BTreeMap<Rank, EntryId>,
}

#[derive(Default)]
pub(super) struct Lines {
    entries: HashMap<EntryId, Entry>,
    plain: Line,
    others: HashMap<LineId, Line>,
    /// The totals of `others`.
    keyed_held: u64,
    keyed_waiting: u64,
    shares: u64,
    /// Set by every change.
    pub changed: bool,
}

impl Lines {
    pub fn get(&self, id: &EntryId) -> Option<&Entry> {
        self.entries.get(id)
    }

    pub fn entries(&self) -> impl ExactSizeIterator<Item = &Entry> {
        self.entries.values()
    }

    pub fn ids(&self) -> Vec<LineId> {
        [LineId::Plain].into_iter().chain(self.others.keys().cloned()).collect()
    }

    fn line(&self, id: &LineId) -> Option<&Line> {
        if *id == LineId::Plain { Some(&self.plain) } else { self.others.get(id) }
    }

    pub fn held(&self, line: &LineId) -> u64 {
        self.line(line).map_or(0, |line| line.held)
    }

    pub fn lowest(&self, line: &LineId) -> u32 {
        self.line(line).map_or(0, |line| line.lowest)
    }

    /// Takes note of the limit that an entry in the pool has brought. Says whether that lowers an earlier one.
    pub fn note_limit(&mut self, id: &LineId, limit: u32) -> bool {
        let line = if *id == LineId::Plain { Some(&mut self.plain) } else { self.others.get_mut(id) };
        let Some(line) = line.filter(|line| limit != 0 && (line.lowest == 0 || limit < line.lowest)) else {
            return false;
        };
        std::mem::replace(&mut line.lowest, limit) != 0
    }

    pub fn all_held(&self) -> u64 {
        self.plain.held + self.keyed_held
    }

    pub fn head(&self, line: &LineId) -> Option<&Entry> {
        self.get(self.line(line)?.queue.first_key_value()?.1)
    }

    /// The first has place 1.
    pub fn place(&self, entry: &Entry) -> u64 {
        self.line(&entry.line()).map_or(0, |line| line.queue.range(..=entry.rank()).count() as u64)
    }

    /// A view with only the counts.
    pub fn counts(&self) -> View {
        View {
            held: self.plain.held,
            waiting: self.plain.queue.len() as u64,
            keyed_held: self.keyed_held,
            keyed_waiting: self.keyed_waiting,
            approximate: self.shares > 0,
            ..View::default()
        }
    }

    pub fn insert(&mut self, entry: Entry) {
        self.count(&entry, 1);
        self.entries.insert(entry.id.clone(), entry);
    }

    /// Takes out an entry that will be put in again, changed.
    pub fn extract(&mut self, id: &EntryId) -> Option<Entry> {
        let entry = self.entries.remove(id)?;
        self.count(&entry, -1);
        Some(entry)
    }

    /// Takes it out for good.
    pub fn remove(&mut self, id: &EntryId) -> Option<Entry> {
        let entry = self.extract(id)?;
        let line = entry.line();
        if self.line(&line).is_some_and(|line| line.held == 0 && line.queue.is_empty()) {
            match line {
                LineId::Plain => self.plain.lowest = 0,
                LineId::Keyed(_) | LineId::Drains => drop(self.others.remove(&line)),
            }
        }
        Some(entry)
    }

    /// Adds an entry to its line and the totals (`sign` 1), or takes it out (-1).
    fn count(&mut self, entry: &Entry, sign: i64) {
        self.changed = true;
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
            self.keyed_held = self.keyed_held.saturating_add_signed(held);
            self.keyed_waiting = self.keyed_waiting.saturating_add_signed(waiting);
        }
    }
}
