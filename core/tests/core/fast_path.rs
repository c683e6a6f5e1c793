//! The tracker's fast path under many interleavings of its threads.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
};

use shuttle::thread;

use self::share::{Share, Slot};

#[path = "../../src/tracker/share.rs"]
mod share;

/// A mutex at which shuttle may switch threads, with the interface that `share.rs` expects.
struct Mutex<T>(shuttle::sync::Mutex<T>);

impl<T> Mutex<T> {
    fn new(value: T) -> Self {
        Self(shuttle::sync::Mutex::new(value))
    }

    fn lock(&self) -> shuttle::sync::MutexGuard<'_, T> {
        self.0.lock().unwrap()
    }
}

/// Stands for an entry in Redis, and counts those that exist.
struct Entry(Arc<AtomicUsize>);

impl Entry {
    fn new(entries: &Arc<AtomicUsize>) -> Self {
        entries.fetch_add(1, SeqCst);
        Self(entries.clone())
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}

fn check(scenario: fn()) {
    let scheduler = shuttle::scheduler::RandomScheduler::new_from_seed(1, 3000);
    shuttle::Runner::new(scheduler, shuttle::Config::new()).run(scenario);
}

#[test]
fn redis_has_an_entry_whenever_there_is_a_guard_and_none_after() {
    check(|| {
        let (slot, entries) = (Arc::new(Slot::default()), Arc::new(AtomicUsize::new(0)));
        let workers = [0, 0, 1].map(|stripe| {
            let (slot, entries) = (slot.clone(), entries.clone());
            thread::spawn(move || {
                for _ in 0..2 {
                    let guard = slot.join(stripe).unwrap_or_else(|| {
                        let first = Share::start(Entry::new(&entries));
                        slot.open(&first);
                        first
                    });
                    thread::yield_now();
                    assert!(guard.0.value.0.load(SeqCst) > 0 && guard.0.counter()() > 0);
                }
            })
        });
        slot.close();
        workers.into_iter().for_each(|worker| worker.join().unwrap());
        assert_eq!(entries.load(SeqCst), 0);
    });
}

#[test]
fn nobody_joins_once_the_share_is_closed() {
    check(|| {
        let (slot, closed) = (Arc::new(Slot::default()), Arc::new(AtomicBool::new(false)));
        let first = Share::start(());
        slot.open(&first);
        let workers = [0, 0, 1].map(|stripe| {
            let (slot, closed) = (slot.clone(), closed.clone());
            thread::spawn(move || {
                let join = |_| {
                    let was_closed = closed.load(SeqCst);
                    slot.join(stripe).inspect(|_| assert!(!was_closed))
                };
                (0..3).filter_map(join).collect::<Vec<_>>()
            })
        });
        slot.close();
        closed.store(true, SeqCst);
        let guards: Vec<_> = workers.into_iter().flat_map(|worker| worker.join().unwrap()).collect();
        assert_eq!(first.0.counter()(), 1 + guards.len());
    });
}
