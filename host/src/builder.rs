use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use penstock_core::Client;

use crate::engine::Engine;
use crate::events::Publisher;
use crate::host::{Settings, Shared};
use crate::imports::http::Outbound;
use crate::metrics::Metrics;
use crate::store::Store;
use crate::{AllowedHost, DirGrant, Error, Host, Interceptor, Position, Result, RetryPolicy, interceptors};

const MAX_INSTANCES: u32 = 100_000;
const MIN_MEMORY: usize = 64 << 10;

/// Sets up a [`Host`].
#[must_use]
pub struct HostBuilder {
    client: Client,
    settings: Settings,
    max_instances: u32,
    cache_dir: Option<PathBuf>,
    allowed_hosts: Vec<AllowedHost>,
    interceptors: Vec<(Position, Box<dyn Interceptor>)>,
}

impl HostBuilder {
    pub(crate) fn new(client: Client) -> Self {
        let data = dirs::data_local_dir().unwrap_or_else(std::env::temp_dir);
        let settings = Settings {
            dirs: Vec::new(),
            env: Vec::new(),
            memory_limit: 256 << 20,
            store: None,
            allow_credentials: false,
            run_state_ttl: Duration::from_secs(15 * 60),
            output_root: data.join("penstock/output"),
            cleanup_paths: Vec::new(),
            locking_disabled: false,
            events: true,
            retry: RetryPolicy::default(),
        };
        Self {
            client,
            settings,
            max_instances: 128,
            cache_dir: dirs::cache_dir().map(|cache| cache.join("penstock/compiled")),
            allowed_hosts: Vec::new(),
            interceptors: Vec::new(),
        }
    }

    /// The client that the host will use, for an interceptor that needs it too.
    pub fn client(&self) -> &Client {
        &self.client
    }

    /// Applies `IS_LOCKING_DISABLED`, `CLEANUP_BASE_PATHS` (or `ATLAN_CLEANUP_BASE_PATHS`),
    /// `PENSTOCK_OUTPUT_DIR` and `PENSTOCK_CACHE`, where they are set.
    ///
    /// # Errors
    ///
    /// When a value cannot be understood.
    pub fn with_env(mut self) -> Result<Self> {
        let variable = |name| std::env::var_os(name).filter(|value| !value.is_empty());
        self.settings.locking_disabled |= penstock_core::locking_disabled()?;
        if let Some(paths) = variable("CLEANUP_BASE_PATHS").or_else(|| variable("ATLAN_CLEANUP_BASE_PATHS")) {
            let paths = paths.to_str().ok_or_else(|| Error::invalid("CLEANUP_BASE_PATHS must be UTF-8"))?;
            let paths = paths.split(',').map(str::trim).filter(|path| !path.is_empty());
            self.settings.cleanup_paths = paths.map(PathBuf::from).collect();
        }
        if let Some(root) = variable("PENSTOCK_OUTPUT_DIR") {
            self.settings.output_root = root.into();
        }
        if let Some(cache) = variable("PENSTOCK_CACHE") {
            self.cache_dir = Some(PathBuf::from(cache).join("compiled"));
        }
        Ok(self)
    }

    /// Grants guests a folder.
    pub fn dir(mut self, grant: DirGrant) -> Self {
        self.settings.dirs.push(grant);
        self
    }

    /// Lets guests send HTTP requests to one origin.
    pub fn allow_host(mut self, host: AllowedHost) -> Self {
        self.allowed_hosts.push(host);
        self
    }

    /// Gives guests an environment variable. They inherit none.
    pub fn env(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.settings.env.push((name.into(), value.into()));
        self
    }

    /// Caps each call's memory. Default 256 MiB.
    pub fn memory_limit(mut self, bytes: usize) -> Self {
        self.settings.memory_limit = bytes;
        self
    }

    /// How many guests run at once; further calls queue. Default 128, at most 100,000.
    pub fn max_instances(mut self, instances: u32) -> Self {
        self.max_instances = instances;
        self
    }

    /// Where compiled components are kept, or `None` to compile each time. The host runs the machine
    /// code that it finds there, so nobody else may be able to write to it.
    pub fn cache_dir(mut self, folder: Option<PathBuf>) -> Self {
        self.cache_dir = folder;
        self
    }

    /// The durable state store. Without one, guests' state calls are denied.
    pub fn state_store(mut self, store: Store) -> Self {
        self.settings.store = Some(store);
        self
    }

    /// Lets guests read and write state of the type `credentials`.
    pub fn allow_credentials(mut self, allow: bool) -> Self {
        self.settings.allow_credentials = allow;
        self
    }

    /// How long a run's state is used before it is loaded again. Default 15 minutes.
    pub fn run_state_ttl(mut self, ttl: Duration) -> Self {
        self.settings.run_state_ttl = ttl;
        self
    }

    /// The folder that holds every run's output folder. Default: `penstock/output` in the user's data folder.
    pub fn output_root(mut self, folder: impl Into<PathBuf>) -> Self {
        self.settings.output_root = folder.into();
        self
    }

    /// Paths to remove at the end of each run, besides its temporary folder.
    pub fn cleanup_paths(mut self, paths: Vec<PathBuf>) -> Self {
        self.settings.cleanup_paths = paths;
        self
    }

    /// Runs activities without their locks, with token 0. Trackers still count.
    pub fn locking_disabled(mut self, disabled: bool) -> Self {
        self.settings.locking_disabled = disabled;
        self
    }

    /// Whether the start and end of runs and calls are published. Default true.
    pub fn events(mut self, publish: bool) -> Self {
        self.settings.events = publish;
        self
    }

    /// How calls are retried unless they say otherwise.
    pub fn retry(mut self, policy: RetryPolicy) -> Self {
        self.settings.retry = policy;
        self
    }

    /// Adds to the chain. Of two at one position, the one added first is outside.
    pub fn interceptor(mut self, position: Position, interceptor: impl Interceptor) -> Self {
        self.interceptors.push((position, Box::new(interceptor)));
        self
    }

    /// Makes the host. Metrics go to the OpenTelemetry meter provider that is global by now.
    ///
    /// # Errors
    ///
    /// When a setting is out of range, or a granted folder cannot be opened.
    pub fn build(self) -> Result<Host> {
        let Self { client, mut settings, max_instances, cache_dir, allowed_hosts, interceptors } = self;
        if !(1..=MAX_INSTANCES).contains(&max_instances) {
            return Err(Error::invalid(format!("the instance limit must be from 1 to {MAX_INSTANCES}")));
        }
        if settings.memory_limit < MIN_MEMORY {
            return Err(Error::invalid("the memory limit must be at least 64 KiB; it is given in bytes"));
        }
        settings.dirs = settings.dirs.into_iter().map(DirGrant::checked).collect::<Result<_>>()?;
        for path in settings.cleanup_paths.iter_mut().chain([&mut settings.output_root]) {
            *path = std::path::absolute(&path)
                .map_err(|error| Error::invalid(format!("cannot use the path {path:?}: {error}")))?;
        }
        if settings.locking_disabled {
            tracing::warn!("locking is disabled (IS_LOCKING_DISABLED): activities run without their limits");
        }
        Ok(Host(Arc::new(Shared {
            engine: Engine::new(max_instances, cache_dir)?,
            outbound: Outbound::new(&client, allowed_hosts)?,
            publisher: Publisher::new(client.clone()),
            metrics: Metrics::new(),
            chain: interceptors::chain(interceptors),
            client,
            settings,
        })))
    }
}

impl std::fmt::Debug for HostBuilder {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("HostBuilder").finish_non_exhaustive()
    }
}
