//! A tracker's checked terms, and its calls.

use std::sync::Arc;

use penstock_core::{Client as Core, Holding as Held, Lease, Name, Note, Threshold, Token};
use pyo3::prelude::*;
use tokio::sync::{Mutex, mpsc};
use tokio_util::sync::CancellationToken;

use crate::{
    call::Call,
    client::{Client, Connector, Deadline, json, lease_of, parse},
    fault::Result,
    holding::Holding,
    link::Link,
    process::{Local, Owned},
};

#[derive(Clone)]
pub struct Terms {
    name: Name,
    threshold: Threshold,
    lease: Option<Lease>,
    note: Option<Note>,
}

impl Terms {
    pub fn on(self, client: &Core) -> Result<penstock_core::Tracker> {
        let mut tracker = client.tracker(self.name)?.threshold(self.threshold);
        if let Some(lease) = self.lease {
            tracker = tracker.lease(lease);
        }
        if let Some(note) = self.note {
            tracker = tracker.note(note);
        }
        Ok(tracker)
    }
}

#[pyclass(frozen)]
pub struct Tracker {
    pub connector: Arc<Connector>,
    pub terms: Terms,
}

impl Tracker {
    fn call<T, F>(&self, work: impl FnOnce(penstock_core::Tracker, Arc<Link>) -> F + Send + 'static) -> Result<Call>
    where
        F: Future<Output = Result<T>> + Send,
        T: for<'py> IntoPyObject<'py> + Send + 'static,
    {
        let terms = self.terms.clone();
        self.connector.call(async move |client, link| work(terms.on(&client)?, link).await)
    }
}

#[pymethods]
impl Tracker {
    #[new]
    fn new(
        client: &Client,
        name: &str,
        threshold: Option<&str>,
        lease: Option<f64>,
        note: Option<&str>,
    ) -> Result<Self> {
        let threshold = parse(threshold)?.unwrap_or_default();
        let terms = Terms { name: name.parse()?, threshold, lease: lease_of(lease)?, note: parse(note)? };
        Ok(Self { connector: client.connector.clone(), terms })
    }

    fn increment(&self, timeout: f64, parent: Option<String>) -> Result<Call> {
        let deadline = Deadline::after(timeout);
        self.call(async move |tracker, link| {
            Ok(Holding::new(link, Held::request().track_under(tracker, parent).timeout(deadline.left()).await?))
        })
    }

    fn drain(&self, timeout: f64) -> Result<Call> {
        let deadline = Deadline::after(timeout);
        self.call(async move |tracker, link| {
            Ok(Holding::new(link, Held::request().drain(tracker).timeout(deadline.left()).await?))
        })
    }

    fn is_blocked(&self) -> Result<Call> {
        self.call(async |tracker, _| Ok(tracker.is_blocked().await?))
    }

    fn wait_if_blocked(&self, timeout: f64) -> Result<Call> {
        let deadline = Deadline::after(timeout);
        self.call(async move |tracker, _| Ok(tracker.wait_if_blocked(deadline.left()).await?))
    }

    fn set_blocked(&self, blocked: bool) -> Result<Call> {
        self.call(async move |tracker, _| {
            Ok(if blocked { tracker.set_blocked().await } else { tracker.set_unblocked().await }?)
        })
    }

    fn status(&self) -> Result<Call> {
        self.call(async |tracker, _| json(&tracker.status().await?))
    }

    fn revoke(&self, token: &str) -> Result<Call> {
        let token: Token = token.parse()?;
        self.call(async move |tracker, _| Ok(tracker.revoke(token).await?))
    }

    /// Subscribes to the changes to busy, or else to those to idle.
    fn subscribe(&self, busy: bool) -> Result<Call> {
        self.call(async move |tracker, link| {
            // A full channel holds penstock-core's watcher up, which then skips to the present.
            let (sender, changes) = mpsc::channel(1);
            let pass_on = move || {
                let sender = sender.clone();
                async move { sender.send(()).await.unwrap_or_default() }
            };
            let watcher = if busy { tracker.on_blocked(pass_on).await } else { tracker.on_unblocked(pass_on).await }?;
            let closing = link.engine.exiting.child_token();
            let guard = closing.clone().drop_guard();
            let closed = closing.clone();
            link.spawn(async move {
                closed.cancelled().await;
                drop(watcher);
            });
            Ok(Subscription(Local::new((Arc::new(Changes { link, changes: changes.into(), closing }), guard))))
        })
    }
}

struct Changes {
    link: Arc<Link>,
    changes: Mutex<mpsc::Receiver<()>>,
    closing: CancellationToken,
}

#[pyclass(frozen)]
pub struct Subscription(Owned<Changes>);

#[pymethods]
impl Subscription {
    /// Gives true at the next change, and false once it is closed.
    fn next(&self) -> Result<Call> {
        let this = self.0.require()?.0.clone();
        Ok(Call::start(&this.link.clone(), async move {
            Ok(this.changes.lock().await.recv().await.is_some() && !this.closing.is_cancelled())
        }))
    }

    fn close(&self) {
        if let Some((this, _)) = self.0.get() {
            this.closing.cancel();
        }
    }
}
