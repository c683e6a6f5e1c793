//! Runs a few futures at once, and gives their results in order.
//!
//! `FuturesOrdered` does this too, but wakes its own task after polling all of its futures. tokio then
//! wakes another worker thread, which costs more than a call to Redis on loopback.

use std::{collections::VecDeque, future::poll_fn, pin::Pin, task::Poll};

use futures::future::{MaybeDone, maybe_done};

pub(super) struct InOrder<F: Future>(VecDeque<Pin<Box<MaybeDone<F>>>>);

impl<F: Future> Default for InOrder<F> {
    fn default() -> Self {
        Self(VecDeque::new())
    }
}

impl<F: Future> InOrder<F> {
    pub fn push_back(&mut self, future: F) {
        self.0.push_back(Box::pin(maybe_done(future)));
    }

    /// The oldest future's result. With none it stays pending.
    pub async fn next(&mut self) -> F::Output {
        poll_fn(|context| {
            for future in &mut self.0 {
                let _ = future.as_mut().poll(context);
            }
            match self.0.front_mut().and_then(|oldest| oldest.as_mut().take_output()) {
                Some(output) => {
                    self.0.pop_front();
                    Poll::Ready(output)
                }
                None => Poll::Pending,
            }
        })
        .await
    }
}
