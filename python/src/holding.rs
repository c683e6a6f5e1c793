//! Permits, guards and drains that were granted together, and end together.

use std::{
    num::NonZeroUsize,
    sync::{Arc, Mutex, atomic::Ordering},
};

use futures::{FutureExt, future::join};
use penstock_core::{ClientBuilder, Holding as Core, Part, Token};
use pyo3::prelude::*;
use tokio::sync::RwLock;
use tokio_util::sync::CancellationToken;

use crate::{
    call::{Call, Reply},
    client::parse_cost,
    fault::{Fault, Result},
    link::Link,
    process::{Local, Owned, locked},
};

struct Shared {
    link: Arc<Link>,
    /// `None` once it is released. Readers let go once `ending` is cancelled.
    held: RwLock<Option<Core>>,
    ending: CancellationToken,
    /// Whoever waits for the release.
    releaser: Mutex<Option<Reply>>,
}

/// Released when it is told to, when it is dropped, or when the interpreter has ended.
#[pyclass(frozen)]
pub struct Holding {
    shared: Owned<Shared>,
    #[pyo3(get)]
    tokens: Vec<u64>,
    /// The id under which nested increments pass a closed gate.
    #[pyo3(get)]
    gate_pass: Option<String>,
}

impl Holding {
    pub fn new(link: Arc<Link>, held: Core) -> Self {
        let (tokens, gate_pass) =
            (held.tokens().map(Token::get).collect(), held.gate_passes().next().map(|(_, id)| id));
        let guards = held.parts().iter().filter(|part| matches!(part, Part::Guard(..))).count();
        link.guards.fetch_add(guards, Ordering::Relaxed);
        let ending = link.engine.exiting.child_token();
        let shared =
            Arc::new(Shared { link, held: Some(held).into(), ending: ending.clone(), releaser: Mutex::default() });
        let owner = shared.clone();
        shared.link.spawn(async move {
            owner.ending.cancelled().await;
            let held = owner.held.write().await.take().unwrap_or_default();
            release(held, guards, &owner.link).await;
            if let Some(releaser) = locked(&owner.releaser).take() {
                releaser.send(Ok(()));
            }
        });
        Self { shared: Local::new((shared, ending.drop_guard())), tokens, gate_pass }
    }

    fn shared(&self) -> Result<&Arc<Shared>> {
        let inherited = || Fault::lost("this was granted before a fork, and only the parent process holds it");
        self.shared.get().map(|(shared, _)| shared).ok_or_else(inherited)
    }
}

/// A failure is only logged: the work is done, and the lease frees what is left.
async fn release(held: Core, guards: usize, link: &Link) {
    // A forked worker may end by `os._exit` right after its last piece of work.
    let flush = async {
        if guards > 0
            && link.guards.fetch_sub(guards, Ordering::Relaxed) == guards
            && let Ok(client) = link.client().await
        {
            client.flush().await;
        }
    };
    // The release is polled first, so the flush covers the guards that it drops.
    if let (Err(error), ()) = join(held.release(), flush).await {
        tracing::warn!(target: "penstock", %error, "a release was not confirmed, and takes effect within a lease");
    }
}

/// What work gets in place of the permits of this many locks while locking is disabled. It needs no Redis.
#[pyfunction]
pub fn unlimited(locks: NonZeroUsize) -> Result<Call> {
    let (link, _closing) = Link::open(ClientBuilder::default(), None)?;
    let tokens = vec![0; locks.get()];
    Ok(Call::start(&link.clone(), async { Ok(Holding { tokens, ..Holding::new(link, Core::default()) }) }))
}

fn released() -> Fault {
    Fault::lost("this was released, and is no longer held")
}

#[pymethods]
impl Holding {
    /// Whether this process has yet to release it, lost or not.
    fn is_open(&self) -> bool {
        self.shared().is_ok_and(|shared| !shared.ending.is_cancelled())
    }

    /// Raises the reason if it is not held.
    fn check(&self) -> Result<()> {
        let shared = self.shared()?;
        let held = shared.held.try_read().ok().filter(|_| !shared.ending.is_cancelled()).ok_or_else(released)?;
        let Some(lost) = held.as_ref().filter(|held| !held.is_valid()) else { return Ok(()) };
        let _timers = shared.link.engine.runtime.enter();
        Err(lost.lost().now_or_never().map_or_else(|| Fault::lost("its lease was lost"), Fault::from))
    }

    /// Fails with the reason of a loss, or succeeds at the release.
    fn lost(&self) -> Result<Call> {
        let shared = self.shared()?.clone();
        Ok(Call::start(&shared.link.clone(), async move {
            let loss = async { Some(shared.held.read().await.as_ref()?.lost().await) };
            tokio::select! {
                biased;
                () = shared.ending.cancelled() => Ok(()),
                Some(error) = loss => Err(error.into()),
            }
        }))
    }

    /// Corrects the cost of the permit at this position.
    fn settle(&self, position: usize, rate: &str, actual: &str) -> Result<Call> {
        let (shared, actual) = (self.shared()?.clone(), parse_cost(rate, actual)?);
        Ok(Call::start(&shared.link.clone(), async move {
            // While locking is disabled there is none.
            if let Some(Part::Permit(permit)) =
                shared.held.read().await.as_ref().ok_or_else(released)?.parts().get(position)
            {
                permit.settle(actual.rate().as_str(), actual.amount()).await?;
            }
            Ok(())
        }))
    }

    /// Begins the release, unless it is not open. The call only waits, so cancelling it stops nothing.
    fn release(&self) -> Option<Call> {
        let shared = self.shared().ok().filter(|shared| !shared.ending.is_cancelled())?;
        let (call, reply) = Call::answered_by();
        *locked(&shared.releaser) = Some(reply);
        shared.ending.cancel();
        Some(call)
    }
}
