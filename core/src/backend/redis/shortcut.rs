//! Lets a lone caller take its lane's next step itself.
//!
//! From one answer to the next request, control passes from the connection's task to the lane, the caller,
//! the lane and the connection again. tokio runs three such hand-overs on one thread, and wakes another for
//! the fourth, which costs about as much as the call to Redis. Polling the lane in place leaves three.

use std::{
    future::poll_fn,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    task::{Context, Poll, Wake, Waker},
};

use futures::{future::BoxFuture, task::AtomicWaker};
use parking_lot::Mutex;

#[derive(Default)]
pub(super) struct Shortcut {
    lane: Mutex<Option<BoxFuture<'static, ()>>>,
    relay: Arc<Relay>,
    /// Whether the lane is idle after serving a single request. Where there are more, they should gather.
    pub lone: AtomicBool,
}

/// The lane's waker, whoever polls it. A wake-up that comes while it is muted is passed on afterwards.
#[derive(Default)]
struct Relay {
    task: AtomicWaker,
    muted: AtomicBool,
    woken: AtomicBool,
}

impl Wake for Relay {
    fn wake(self: Arc<Self>) {
        self.woken.store(true, SeqCst);
        if !self.muted.load(SeqCst) {
            self.task.wake();
        }
    }
}

/// Ends the lane with its task, also when the runtime drops that unfinished.
struct Owner(Arc<Shortcut>);

impl Drop for Owner {
    fn drop(&mut self) {
        let lane = self.0.lane.lock().take();
        drop(lane);
    }
}

impl Shortcut {
    /// The task that runs `lane`.
    pub fn task(self: Arc<Self>, lane: BoxFuture<'static, ()>) -> impl Future<Output = ()> {
        *self.lane.lock() = Some(lane);
        let owner = Owner(self);
        poll_fn(move |context| {
            let Owner(this) = &owner;
            this.relay.task.register(context.waker());
            this.poll(&mut this.lane.lock())
        })
    }

    /// Runs `send`, which wakes the lane, and polls the lane here unless someone else is. The caller must be
    /// a future on the lane's runtime that holds no lock.
    pub fn take<T>(&self, send: impl FnOnce() -> T) -> T {
        let Some(mut lane) = self.lane.try_lock() else { return send() };
        self.relay.muted.store(true, SeqCst);
        let sent = send();
        let ended = self.poll(&mut lane).is_ready();
        self.relay.muted.store(false, SeqCst);
        if ended || self.relay.woken.load(SeqCst) {
            self.relay.task.wake();
        }
        sent
    }

    fn poll(&self, lane: &mut Option<BoxFuture<'static, ()>>) -> Poll<()> {
        self.relay.woken.store(false, SeqCst);
        let waker = Waker::from(self.relay.clone());
        if lane.as_mut().is_some_and(|lane| lane.as_mut().poll(&mut Context::from_waker(&waker)).is_pending()) {
            return Poll::Pending;
        }
        *lane = None;
        Poll::Ready(())
    }
}
