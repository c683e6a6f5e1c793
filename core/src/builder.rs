//! Makes a client.

use std::{sync::Arc, time::Duration};

use crate::{
    Client, Error, Lease, Name, Namespace, Result,
    backend::{Memory, Store},
    environment::{parse_variable, switch},
    parse_duration,
    session::{Settings, SharedSession},
};

const SHORTEST_RETRY: Duration = Duration::from_millis(10);
const LONGEST_RETRY: Duration = Duration::from_secs(3600);

/// The settings of a [`Client`].
#[derive(Clone, Debug)]
#[must_use]
pub struct ClientBuilder {
    namespace: Namespace,
    settings: Settings,
    dedicated_thread: bool,
    lazy: bool,
}

fn host_name() -> Name {
    Name::new(gethostname::gethostname().to_string_lossy()).or_else(|_| Name::new("unknown")).expect("a short name")
}

impl Default for ClientBuilder {
    fn default() -> Self {
        let settings = Settings {
            instance: host_name(),
            lease: Lease::default(),
            retry_interval: Duration::from_secs(5),
            require_declared: false,
        };
        Self { namespace: Namespace::default(), settings, dedicated_thread: false, lazy: false }
    }
}

impl ClientBuilder {
    /// The defaults, changed by `PENSTOCK_NAMESPACE`, `PENSTOCK_INSTANCE`, `PENSTOCK_REQUIRE_DECLARED` and
    /// `LOCK_RETRY_INTERVAL_SECONDS`.
    ///
    /// # Errors
    /// If one of them holds a bad value.
    pub fn from_env() -> Result<Self> {
        let mut builder = Self::default().require_declared(switch("PENSTOCK_REQUIRE_DECLARED")?);
        if let Some(namespace) = parse_variable("PENSTOCK_NAMESPACE", str::parse)? {
            builder = builder.namespace(namespace);
        }
        if let Some(instance) = parse_variable("PENSTOCK_INSTANCE", str::parse)? {
            builder = builder.instance(instance);
        }
        let interval = |text: &str| match parse_duration(text)? {
            interval if (SHORTEST_RETRY..=LONGEST_RETRY).contains(&interval) => Ok(interval),
            _ => Err(Error::invalid("it must be from 0.01 to 3600 seconds")),
        };
        if let Some(interval) = parse_variable("LOCK_RETRY_INTERVAL_SECONDS", interval)? {
            builder = builder.retry_interval(interval);
        }
        Ok(builder)
    }

    /// The namespace of the client's locks and trackers; `default` unless set.
    pub fn namespace(mut self, namespace: Namespace) -> Self {
        self.namespace = namespace;
        self
    }

    /// The name under which this client shows in a status; the host name unless set.
    pub fn instance(mut self, instance: Name) -> Self {
        self.settings.instance = instance;
        self
    }

    /// The lease of undeclared locks and trackers whose handle sets none.
    pub fn lease(mut self, lease: Lease) -> Self {
        self.settings.lease = lease;
        self
    }

    /// How often a waiter checks that it has missed no wake-up: 5 seconds unless set, kept within 10 ms to 1 hour.
    pub fn retry_interval(mut self, interval: Duration) -> Self {
        self.settings.retry_interval = interval.clamp(SHORTEST_RETRY, LONGEST_RETRY);
        self
    }

    /// Refuses to take, count in, wait for, block or back off a lock or tracker that is not declared, with
    /// [`Invalid`](crate::ErrorKind::Invalid). Otherwise only a lock's request that names no limit is refused.
    pub fn require_declared(mut self, required: bool) -> Self {
        self.settings.require_declared = required;
        self
    }

    /// Talks to Redis from a thread of the client's own, so that leases are renewed even while the caller's
    /// runtime is starved. Each call then costs two thread switches more.
    pub fn dedicated_thread(mut self, dedicated: bool) -> Self {
        self.dedicated_thread = dedicated;
        self
    }

    /// Has `connect` return once it has logged in, which saves a round trip. A denied right or another format then
    /// shows in the first request's error.
    pub fn lazy(mut self, lazy: bool) -> Self {
        self.lazy = lazy;
        self
    }

    /// A client whose limits hold among its own clones, in this process only.
    pub fn memory(self) -> Client {
        self.in_memory(Arc::default())
    }

    fn in_memory(self, store: Arc<Store>) -> Client {
        let session = SharedSession::new(self.settings, None, |_, session| Box::new(Memory::new(store, session)));
        Client::new(session, self.namespace)
    }

    /// A client whose limits hold among all users of one Redis. Once connected, it reconnects by itself.
    /// With `memory://` they hold among this process's clients of that URL.
    ///
    /// # Errors
    /// [`Unavailable`](crate::ErrorKind::Unavailable) within 5 seconds if Redis cannot be reached;
    /// [`Rejected`](crate::ErrorKind::Rejected) if it refuses the credentials, is older than 7.0, may evict keys,
    /// denies `INFO`, or is in use by clients of an older format.
    #[cfg(feature = "redis")]
    pub async fn connect(self, config: crate::RedisConfig) -> Result<Client> {
        if config.is_memory() {
            return Ok(self.in_memory(Memory::store_of_process()));
        }
        let session = crate::backend::connect(config, self.settings, self.dedicated_thread, self.lazy).await?;
        Ok(Client::new(session, self.namespace))
    }
}

impl Client {
    /// Starts from the default settings.
    pub fn builder() -> ClientBuilder {
        ClientBuilder::default()
    }

    /// [`ClientBuilder::memory`] with the default settings.
    pub fn memory() -> Self {
        Self::builder().memory()
    }

    /// [`ClientBuilder::connect`] with the default settings.
    ///
    /// # Errors
    /// If the URL is bad, or Redis cannot be reached or refuses us.
    #[cfg(feature = "redis")]
    pub async fn connect(url: impl AsRef<str>) -> Result<Self> {
        Self::builder().connect(crate::RedisConfig::new(url)?).await
    }
}
