//! A client's settings, from which each process makes a link of its own.

use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use penstock_core::{ClientBuilder, Cost, Lease, LockSpec, Name, Namespace, RedisConfig, Spec, TrackerSpec};
use pyo3::prelude::*;

use crate::{
    call::Call,
    fault::{Fault, Result},
    link::Link,
    process::{Local, Owned, locked},
};

/// Whether `IS_LOCKING_DISABLED` is on.
#[pyfunction]
pub fn locking_disabled() -> Result<bool> {
    Ok(penstock_core::locking_disabled()?)
}

/// Flushes every client of this process, a call for each.
#[pyfunction]
pub fn flush_all() -> Vec<Call> {
    let flush = |link: Arc<Link>| {
        Call::start(&link.clone(), async move {
            link.flush().await;
            Ok(())
        })
    };
    Link::all().into_iter().map(flush).collect()
}

/// Values cross as text, so that penstock-core checks them, whatever their Python type or size.
pub fn parse<T: std::str::FromStr<Err = penstock_core::Error>>(text: Option<&str>) -> Result<Option<T>> {
    Ok(text.map(str::parse).transpose()?)
}

pub fn parse_cost(rate: &str, amount: &str) -> Result<Cost> {
    let most = penstock_core::RateLimit::MAX;
    let bad = |_| Fault::invalid(format!("a cost must be a whole number from 0 to {most}, not {amount:?}"));
    Ok(Cost::new(rate, amount.parse().map_err(bad)?)?)
}

pub fn lease_of(seconds: Option<f64>) -> Result<Option<Lease>> {
    Ok(seconds.map(duration).map(Lease::new).transpose()?)
}

/// Python has refused a negative number and NaN, and penstock-core bounds a long time.
pub fn duration(seconds: f64) -> Duration {
    Duration::from_secs_f64(seconds.clamp(0.0, u32::MAX.into()))
}

pub fn json(status: &impl serde::Serialize) -> Result<String> {
    serde_json::to_string(status).map_err(|error| Fault::internal(error.to_string()))
}

/// A timeout that counts from the call, and so includes connecting.
#[derive(Clone, Copy)]
pub struct Deadline(Instant, Duration);

impl Deadline {
    pub fn after(seconds: f64) -> Self {
        Self(Instant::now(), duration(seconds))
    }

    /// The time spent counts in whole tenths of a second, so that an error names the timeout as it was given.
    pub fn left(self) -> Duration {
        self.1.saturating_sub(Duration::from_millis(self.0.elapsed().as_millis() as u64 / 100 * 100))
    }
}

pub struct Connector {
    builder: ClientBuilder,
    redis: Option<RedisConfig>,
    link: Mutex<Option<Owned<Link>>>,
}

impl Connector {
    /// Starts a call, connecting first if this process has not, or if its last try failed.
    pub fn call<T, F>(&self, work: impl FnOnce(penstock_core::Client, Arc<Link>) -> F + Send + 'static) -> Result<Call>
    where
        F: Future<Output = Result<T>> + Send,
        T: for<'py> IntoPyObject<'py> + Send + 'static,
    {
        let link = self.link()?;
        Ok(Call::start(&link.clone(), async move { work(link.client().await?, link).await }))
    }

    fn link(&self) -> Result<Arc<Link>> {
        let mut current = locked(&self.link);
        if let Some((link, _)) = current.as_ref().and_then(Local::get).filter(|(link, _)| !link.has_failed()) {
            return Ok(link.clone());
        }
        let (link, guard) = Link::open(self.builder.clone(), self.redis.clone())?;
        *current = Some(Local::new((link.clone(), guard)));
        Ok(link)
    }
}

#[pyclass(frozen)]
pub struct Client {
    pub connector: Arc<Connector>,
    #[pyo3(get)]
    namespace: String,
}

#[pymethods]
impl Client {
    #[new]
    fn new(
        in_memory: bool,
        url: Option<&str>,
        namespace: Option<&str>,
        instance: Option<&str>,
        lease: Option<f64>,
        require_declared: Option<bool>,
    ) -> Result<Self> {
        let mut builder = ClientBuilder::from_env()?;
        if let Some(required) = require_declared {
            builder = builder.require_declared(required);
        }
        if let Some(namespace) = parse::<Namespace>(namespace)? {
            builder = builder.namespace(namespace);
        }
        if let Some(instance) = parse::<Name>(instance)? {
            builder = builder.instance(instance);
        }
        if let Some(lease) = lease_of(lease)? {
            builder = builder.lease(lease);
        }
        let unset = || {
            Fault::invalid(
                "no Redis is set: pass its URL or set PENSTOCK_REDIS_URL, or use Client.memory() for limits that \
                 hold in this process only",
            )
        };
        let redis = if in_memory { None } else { Some(RedisConfig::from_env(url)?.ok_or_else(unset)?) };
        let namespace = builder.clone().memory().namespace().as_str().to_owned();
        Ok(Self { connector: Arc::new(Connector { builder, redis, link: Mutex::default() }), namespace })
    }

    fn init(&self) -> Result<Call> {
        self.connector.call(async |client, _| Ok(client.init().await?))
    }

    fn ping(&self) -> Result<Call> {
        self.connector.call(async |client, _| Ok(client.ping().await?))
    }

    fn flush(&self) -> Result<Call> {
        self.connector.call(async |client, _| {
            client.flush().await;
            Ok(())
        })
    }

    fn declare_lock(&self, name: &str, spec: &str) -> Result<Call> {
        self.declare(name, read_spec::<LockSpec>(spec))
    }

    fn declare_tracker(&self, name: &str, spec: &str) -> Result<Call> {
        self.declare(name, read_spec::<TrackerSpec>(spec))
    }
}

/// By way of a value, so that an error names no line and column of a text that the caller never wrote.
fn read_spec<T: serde::de::DeserializeOwned + Into<Spec>>(json: &str) -> serde_json::Result<Spec> {
    serde_json::from_value(serde_json::from_str(json)?).map(T::into)
}

impl Client {
    fn declare(&self, name: &str, spec: serde_json::Result<Spec>) -> Result<Call> {
        let name: Name = name.parse()?;
        let spec = spec.map_err(|error| Fault::invalid(format!("bad spec for {name}: {error}")))?;
        self.connector.call(async move |client, _| Ok(client.declare(&name, spec, None).await.map(drop)?))
    }
}
