//! A schedule of keys: each is in it once, and never runs twice at a time.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::hash::Hash;

use tokio::time::Instant;

/// A due time, and a serial number that keeps equal times in order of arrival.
type Slot = (Instant, u64);

pub struct Queue<K> {
    width: usize,
    serial: u64,
    slots: HashMap<K, Slot>,
    /// The scheduled keys that are not running.
    order: BTreeMap<Slot, K>,
    running: HashSet<K>,
}

impl<K: Clone + Eq + Hash> Queue<K> {
    /// At most `width` keys run at once.
    pub fn new(width: usize) -> Self {
        Self { width, serial: 0, slots: HashMap::new(), order: BTreeMap::new(), running: HashSet::new() }
    }

    /// Schedules `key` for `at`, unless it is due sooner.
    pub fn push(&mut self, key: &K, at: Instant) {
        if let Some(slot) = self.slots.get(key) {
            if slot.0 <= at {
                return;
            }
            self.order.remove(slot);
        }
        self.serial += 1;
        self.slots.insert(key.clone(), (at, self.serial));
        if !self.running.contains(key) {
            self.order.insert((at, self.serial), key.clone());
        }
    }

    /// When `start` will next return a key, if no running key has to finish first.
    pub fn next_due(&self) -> Option<Instant> {
        let (slot, _) = self.order.first_key_value()?;
        (self.running.len() < self.width).then_some(slot.0)
    }

    /// Takes a key that is due. It runs until `finish`.
    pub fn start(&mut self, now: Instant) -> Option<K> {
        self.next_due().filter(|due| *due <= now)?;
        let (_, key) = self.order.pop_first()?;
        self.slots.remove(&key);
        self.running.insert(key.clone());
        Some(key)
    }

    pub fn finish(&mut self, key: &K) {
        self.running.remove(key);
        if let Some(slot) = self.slots.get(key) {
            self.order.insert(*slot, key.clone());
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_key_runs_once_at_its_earliest_time() {
        let (now, second) = (Instant::now(), Duration::from_secs(1));
        let mut queue = Queue::new(4);
        for delay in [3, 1, 2] {
            queue.push(&"a", now + second * delay);
        }
        assert_eq!(queue.start(now), None);
        assert_eq!(queue.start(now + second), Some("a"));
        queue.finish(&"a");
        assert_eq!(queue.next_due(), None);
    }

    #[test]
    fn a_key_pushed_while_it_runs_waits_for_that_run() {
        let now = Instant::now();
        let mut queue = Queue::new(4);
        queue.push(&"a", now);
        assert_eq!(queue.start(now), Some("a"));
        queue.push(&"a", now);
        assert_eq!(queue.start(now), None);
        queue.finish(&"a");
        assert_eq!(queue.start(now), Some("a"));
    }

    #[test]
    fn a_full_queue_starts_nothing_until_a_key_finishes() {
        let now = Instant::now();
        let mut queue = Queue::new(1);
        queue.push(&"b", now);
        queue.push(&"a", now);
        assert_eq!(queue.start(now), Some("b"));
        assert_eq!((queue.next_due(), queue.start(now)), (None, None));
        queue.finish(&"b");
        assert_eq!(queue.start(now), Some("a"));
    }
}
