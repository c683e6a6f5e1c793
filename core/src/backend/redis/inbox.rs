//! The queue from a client's callers to a lane. Unlike a channel, it wakes the lane only once it holds as
//! many requests as the lane is waiting for.

use std::{
    future::poll_fn,
    mem,
    sync::Arc,
    task::{Poll, Waker},
};

use parking_lot::Mutex;

struct State<T> {
    items: Vec<T>,
    /// The receiver, and how many items it waits for.
    waiter: Option<(Waker, usize)>,
    /// Whether either end is gone.
    closed: bool,
}

pub(super) struct Sender<T>(Arc<Mutex<State<T>>>);

pub(super) struct Receiver<T>(Arc<Mutex<State<T>>>);

pub(super) fn new<T>() -> (Sender<T>, Receiver<T>) {
    let state = Arc::new(Mutex::new(State { items: Vec::new(), waiter: None, closed: false }));
    (Sender(state.clone()), Receiver(state))
}

impl<T> Sender<T> {
    /// Gives the item back if the receiver is gone.
    pub fn send(&self, item: T) -> Result<(), Box<T>> {
        let mut state = self.0.lock();
        if state.closed {
            return Err(Box::new(item));
        }
        state.items.push(item);
        let count = state.items.len();
        let waiter = state.waiter.take_if(|(_, wanted)| count >= *wanted);
        drop(state);
        if let Some((waker, _)) = waiter {
            waker.wake();
        }
        Ok(())
    }
}

impl<T> Drop for Sender<T> {
    fn drop(&mut self) {
        let waiter = {
            let mut state = self.0.lock();
            state.closed = true;
            state.waiter.take()
        };
        if let Some((waker, _)) = waiter {
            waker.wake();
        }
    }
}

impl<T> Receiver<T> {
    /// Passes on all that has come, and says whether more may.
    pub fn drain(&self, each: impl FnMut(T)) -> bool {
        let mut state = self.0.lock();
        state.waiter = None;
        state.items.drain(..).for_each(each);
        !state.closed
    }

    /// Waits until there are `count` items, or the sender is gone.
    pub async fn holds(&self, count: usize) {
        poll_fn(|context| {
            let mut state = self.0.lock();
            if state.closed || state.items.len() >= count {
                return Poll::Ready(());
            }
            state.waiter = Some((context.waker().clone(), count));
            Poll::Pending
        })
        .await;
    }
}

impl<T> Drop for Receiver<T> {
    fn drop(&mut self) {
        let mut state = self.0.lock();
        state.closed = true;
        let unsent = mem::take(&mut state.items);
        drop(state);
        drop(unsent);
    }
}
