//! A lock's checked terms, and its calls.

use std::sync::Arc;

use penstock_core::{Client as Core, Cost, Key, Lease, MaxLocks, Name, Note, Token, Weight};
use pyo3::prelude::*;

use crate::{
    call::Call,
    client::{Client, Connector, Deadline, duration, json, lease_of, parse, parse_cost},
    fault::{Fault, Result},
    holding::Holding,
    tracker::{self, Tracker},
};

#[derive(Clone)]
struct Terms {
    name: Name,
    max_locks: Option<MaxLocks>,
    key: Option<Key>,
    weight: Weight,
    priority: i32,
    lease: Option<Lease>,
    note: Option<Note>,
    costs: Vec<Cost>,
}

impl Terms {
    fn on(self, client: &Core) -> Result<penstock_core::Lock> {
        let mut lock = client.lock(self.name)?.weight(self.weight).priority(self.priority);
        if let Some(max_locks) = self.max_locks {
            lock = lock.max_locks(max_locks);
        }
        if let Some(key) = self.key {
            lock = lock.key(key);
        }
        if let Some(lease) = self.lease {
            lock = lock.lease(lease);
        }
        if let Some(note) = self.note {
            lock = lock.note(note);
        }
        Ok(self.costs.iter().try_fold(lock, |lock, cost| lock.cost(cost.rate().as_str(), cost.amount()))?)
    }
}

#[pyclass(frozen)]
pub struct Lock {
    connector: Arc<Connector>,
    terms: Terms,
}

impl Lock {
    fn call<T, F>(&self, work: impl FnOnce(penstock_core::Lock) -> F + Send + 'static) -> Result<Call>
    where
        F: Future<Output = Result<T>> + Send,
        T: for<'py> IntoPyObject<'py> + Send + 'static,
    {
        let terms = self.terms.clone();
        self.connector.call(async move |client, _| work(terms.on(&client)?).await)
    }
}

#[pymethods]
impl Lock {
    #[new]
    #[expect(clippy::too_many_arguments, reason = "one for each of Python's keywords")]
    fn new(
        client: &Client,
        name: &str,
        max_locks: Option<&str>,
        key: Option<&str>,
        weight: Option<&str>,
        priority: &str,
        lease: Option<f64>,
        note: Option<&str>,
    ) -> Result<Self> {
        let bad_priority =
            |_| Fault::invalid(format!("the priority must be a whole number of 32 bits, not {priority:?}"));
        let terms = Terms {
            name: name.parse()?,
            max_locks: parse(max_locks)?,
            key: parse(key)?,
            weight: parse(weight)?.unwrap_or_default(),
            priority: priority.parse().map_err(bad_priority)?,
            lease: lease_of(lease)?,
            note: parse(note)?,
            costs: Vec::new(),
        };
        Ok(Self { connector: client.connector.clone(), terms })
    }

    fn under_key(&self, key: &str) -> Result<Self> {
        Ok(Self { connector: self.connector.clone(), terms: Terms { key: Some(key.parse()?), ..self.terms.clone() } })
    }

    fn with_costs(&self, costs: Vec<(String, String)>) -> Result<Self> {
        let costs = costs.iter().map(|(rate, amount)| parse_cost(rate, amount)).collect::<Result<_>>()?;
        Ok(Self { connector: self.connector.clone(), terms: Terms { costs, ..self.terms.clone() } })
    }

    fn acquire(&self, timeout: f64) -> Result<Call> {
        take(&[self], None, timeout)
    }

    /// A permit and a guard.
    fn acquire_tracked(&self, tracker: &Tracker, timeout: f64, parent: Option<String>) -> Result<Call> {
        same_client(&self.connector, &tracker.connector)?;
        take(&[self], Some((tracker.terms.clone(), parent)), timeout)
    }

    fn back_off(&self, seconds: f64) -> Result<Call> {
        self.call(async move |lock| Ok(lock.back_off(duration(seconds)).await?))
    }

    fn clear_back_off(&self) -> Result<Call> {
        self.call(async |lock| Ok(lock.clear_back_off().await?))
    }

    fn status(&self) -> Result<Call> {
        self.call(async |lock| json(&lock.status().await?))
    }

    fn revoke(&self, token: &str) -> Result<Call> {
        let token: Token = token.parse()?;
        self.call(async move |lock| Ok(lock.revoke(token).await?))
    }
}

fn same_client(one: &Arc<Connector>, other: &Arc<Connector>) -> Result<()> {
    if Arc::ptr_eq(one, other) {
        Ok(())
    } else {
        Err(Fault::invalid("what is taken together must come from one client"))
    }
}

#[pyfunction]
pub fn acquire_all(locks: Vec<PyRef<'_, Lock>>, timeout: f64) -> Result<Call> {
    take(&locks.iter().map(|lock| &**lock).collect::<Vec<_>>(), None, timeout)
}

/// Takes a permit of each lock, and a guard if there is a tracker, which comes with the id to nest under.
fn take(locks: &[&Lock], tracker: Option<(tracker::Terms, Option<String>)>, timeout: f64) -> Result<Call> {
    let first = locks.first().ok_or_else(|| Fault::invalid("name at least one lock"))?;
    locks.iter().try_for_each(|lock| same_client(&first.connector, &lock.connector))?;
    let (terms, deadline): (Vec<_>, _) =
        (locks.iter().map(|lock| lock.terms.clone()).collect(), Deadline::after(timeout));
    first.connector.call(async move |client, link| {
        let locks = terms.into_iter().map(|terms| terms.on(&client)).collect::<Result<Vec<_>>>()?;
        let mut request = penstock_core::Holding::request().locks(locks).timeout(deadline.left());
        if let Some((tracker, parent)) = tracker {
            request = request.track_under(tracker.on(&client)?, parent);
        }
        Ok(Holding::new(link, request.await?))
    })
}
