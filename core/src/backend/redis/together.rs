//! Wakes a batch's tasks together.
//!
//! For each task that a running task wakes, tokio rouses an idle worker thread, which runs that one and sleeps
//! again: two system calls for every answer. For those woken between tasks it rouses one worker once. The price is
//! that the batch waits for whatever else this thread has ready, also while another thread is idle.

use std::{
    pin::pin,
    sync::Arc,
    task::{Context, Wake, Waker},
    time::Duration,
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

/// Waits for the tasks that are ready: one yield for [`wake`], and one for those that it wakes. The timer is only
/// for when one of them keeps this thread.
pub(super) async fn have_run() {
    let yields = async {
        tokio::task::yield_now().await;
        tokio::task::yield_now().await;
    };
    let _ = tokio::time::timeout(Duration::from_millis(1), yields).await;
}
