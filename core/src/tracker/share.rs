//! The tracker's fast path: many guards standing behind one entry.
//!
//! A share lives exactly as long as a guard refers to it, so it cannot end under one, and one that has
//! ended cannot be joined. Guards reach it through a seat for each thread, so that threads do not contend
//! for one counter.
//!
//! The model check compiles this file with its own `Mutex`.

use std::sync::{Arc, Weak};

use super::Mutex;

const STRIPES: usize = 16;

/// A `T`, dropped with the last guard.
pub(crate) struct Share<T> {
    pub value: T,
    seats: Arc<Mutex<Vec<Weak<Seat<T>>>>>,
}

/// Each strong reference to a seat is one guard.
#[repr(align(128))]
pub(crate) struct Seat<T>(pub Arc<Share<T>>);

/// Where increments find the share that is open to them.
pub(crate) struct Slot<T> {
    open: Mutex<Weak<Share<T>>>,
    stripes: [Stripe<T>; STRIPES],
}

#[repr(align(128))]
struct Stripe<T>(Mutex<Weak<Seat<T>>>);

impl<T> Share<T> {
    /// A share with its first guard.
    pub fn start(value: T) -> Arc<Seat<T>> {
        Arc::new(Self { value, seats: Arc::new(Mutex::new(Vec::new())) }).seat()
    }

    fn seat(self: Arc<Self>) -> Arc<Seat<T>> {
        let seat = Arc::new(Seat(self));
        let mut seats = seat.0.seats.lock();
        seats.retain(|seat| seat.strong_count() > 0);
        seats.push(Arc::downgrade(&seat));
        drop(seats);
        seat
    }

    /// Counts the guards that stand behind it, and never keeps it alive.
    pub fn counter(&self) -> impl Fn() -> usize + use<T> {
        let seats = self.seats.clone();
        move || seats.lock().iter().map(Weak::strong_count).sum()
    }
}

impl<T> Default for Slot<T> {
    fn default() -> Self {
        Self { open: Mutex::new(Weak::new()), stripes: std::array::from_fn(|_| Stripe(Mutex::new(Weak::new()))) }
    }
}

impl<T> Slot<T> {
    /// One more guard on the open share, if there is one. `thread` is any number that tells threads apart.
    pub fn join(&self, thread: usize) -> Option<Arc<Seat<T>>> {
        // Holding the stripe throughout means that `close` clears whatever is put in it here.
        let mut stripe = self.stripes[thread % STRIPES].0.lock();
        if let Some(seat) = stripe.upgrade() {
            return Some(seat);
        }
        let share = self.open.lock().upgrade()?;
        let seat = share.seat();
        *stripe = Arc::downgrade(&seat);
        Some(seat)
    }

    pub fn open(&self, seat: &Seat<T>) {
        *self.open.lock() = Arc::downgrade(&seat.0);
    }

    /// Once this returns nobody joins an earlier share, so each ends with the guards it has.
    pub fn close(&self) {
        *self.open.lock() = Weak::new();
        for stripe in &self.stripes {
            *stripe.0.lock() = Weak::new();
        }
    }
}
