//! Wakes a batch's tasks together.
//!
//! For each task that a running task wakes, tokio rouses an idle worker thread, which runs that one and sleeps
//! again: two system calls for every answer. For those woken between tasks it rouses one worker once.

use std::{
    pin::pin,
    sync::Arc,
    task::{Context, Wake, Waker},
};

use crate::backend::Wakeup;

/// A waker that lets go of the wake-ups however it ends.
struct Carrier {
    _wakeups: Vec<Wakeup>,
}

impl Wake for Carrier {
    fn wake(self: Arc<Self>) {}
}

/// Delivers the wake-ups when a task that yielded now would be woken.
pub(super) fn wake(wakeups: Vec<Wakeup>) {
    let waker = Waker::from(Arc::new(Carrier { _wakeups: wakeups }));
    let _ = pin!(tokio::task::yield_now()).poll(&mut Context::from_waker(&waker));
}

/// Waits for no timer, only for the tasks that are ready: one yield for [`wake`], and one for those it wakes.
pub(super) async fn have_run() {
    tokio::task::yield_now().await;
    tokio::task::yield_now().await;
}
