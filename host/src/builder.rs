use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use penstock_core::Client;
use penstock_data::store::Store;

use crate::engine::Engine;
use crate::events::Publisher;
use crate::metrics::Metrics;
use crate::net::{Destinations, Outbound, Tls};
use crate::sandbox::{Names, Sandbox};
use crate::shared::{Settings, Shared};
use crate::slots::Slots;
use crate::{AllowedHost, DirGrant, Error, Host, Interceptor, Named, Position, Result, RetryPolicy, interceptors};

const MAX_INSTANCES: u32 = 100_000;
const MIN_MEMORY: usize = 64 << 10;

/// Sets up a [`Host`].
#[must_use]
pub struct HostBuilder {
    client: Client,
    settings: Settings,
    max_instances: u32,
    cache_dir: Option<PathBuf>,
    dirs: Vec<DirGrant>,
    output_root: PathBuf,
    allowed_hosts: Vec<AllowedHost>,
    interceptors: Vec<(Position, Box<dyn Interceptor>)>,
}

impl Host {
    /// Starts to set up a host whose locks and trackers are this client's.
    ///
    /// Guests share the runtime's threads, so build the client with `dedicated_thread(true)`: its
    /// leases are then renewed however busy they are.
    pub fn builder(client: Client) -> HostBuilder {
        HostBuilder::new(client)
    }
}

impl HostBuilder {
    fn new(client: Client) -> Self {
        let data = dirs::data_local_dir().unwrap_or_else(std::env::temp_dir);
        let settings = Settings {
            names: Names::default(),
            env: Vec::new(),
            memory_limit: 256 << 20,
            store: None,
            allow_credentials: false,
            run_state_ttl: Duration::from_secs(15 * 60),
            log_args_prefix: "atlan-".into(),
            output_retention: None,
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
            dirs: Vec::new(),
            output_root: data.join("penstock/output"),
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
        let folder = |name| match variable(name) {
            // It would become a folder's name, with any password in it.
            Some(value) if value.to_string_lossy().contains("://") => {
                Err(Error::invalid(format!("{name} takes a path on this machine, not a URL")))
            }
            value => Ok(value),
        };
        self.settings.locking_disabled |= penstock_core::locking_disabled()?;
        if let Some(paths) = variable("CLEANUP_BASE_PATHS").or_else(|| variable("ATLAN_CLEANUP_BASE_PATHS")) {
            let paths = paths.to_str().ok_or_else(|| Error::invalid("CLEANUP_BASE_PATHS must be UTF-8"))?;
            let paths = paths.split(',').map(str::trim).filter(|path| !path.is_empty());
            self.settings.cleanup_paths = paths.map(PathBuf::from).collect();
        }
        if let Some(root) = folder("PENSTOCK_OUTPUT_DIR")? {
            self.output_root = root.into();
        }
        if let Some(cache) = folder("PENSTOCK_CACHE")? {
            self.cache_dir = Some(PathBuf::from(cache).join("compiled"));
        }
        Ok(self)
    }

    /// Grants guests a folder.
    pub fn dir(mut self, grant: DirGrant) -> Self {
        self.dirs.push(grant);
        self
    }

    /// Lets guests send HTTP requests to one origin, or connect to one `tcp://` address.
    pub fn allow_host(mut self, host: AllowedHost) -> Self {
        self.allowed_hosts.push(host);
        self
    }

    /// Narrows the names of one kind that guests may use, which are otherwise all, to those that match
    /// a pattern given here. A final `*` matches any ending, and `{workflow}` stands for the call's
    /// workflow id. The empty pattern matches no name.
    pub fn only(mut self, kind: Named, pattern: impl Into<String>) -> Self {
        self.settings.names.allow(kind, pattern.into());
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
        self.output_root = folder.into();
        self
    }

    /// Removes output folders in which nothing has changed for this long. Default: they are kept.
    pub fn output_retention(mut self, retention: Duration) -> Self {
        self.settings.output_retention = Some(retention);
        self
    }

    /// A workflow's stored arguments whose names start with this go into its runs' logs. Default
    /// `atlan-`; the empty prefix selects none.
    pub fn log_args_prefix(mut self, prefix: impl Into<String>) -> Self {
        self.settings.log_args_prefix = prefix.into();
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
    /// When a setting is out of range, or a granted folder cannot be opened, is reached through a link
    /// that a guest could have made, or overlaps the state store or the compile cache.
    pub fn build(self) -> Result<Host> {
        let Self { client, mut settings, max_instances, cache_dir, dirs, output_root, allowed_hosts, interceptors } =
            self;
        if !(1..=MAX_INSTANCES).contains(&max_instances) {
            return Err(Error::invalid(format!("the instance limit must be from 1 to {MAX_INSTANCES}")));
        }
        if settings.memory_limit < MIN_MEMORY {
            return Err(Error::invalid("the memory limit must be at least 64 KiB; it is given in bytes"));
        }
        settings.names.check_patterns()?;
        let sandbox = Sandbox::new(dirs, &output_root, settings.store.as_ref(), cache_dir.as_deref())?;
        for path in &mut settings.cleanup_paths {
            *path = std::path::absolute(&path)
                .map_err(|error| Error::invalid(format!("cannot use the path {path:?}: {error}")))?;
        }
        if settings.locking_disabled {
            tracing::warn!("locking is disabled (IS_LOCKING_DISABLED): activities run without their limits");
        }
        let engine = Arc::new(Engine::new(max_instances, cache_dir)?);
        let shared = Arc::new(Shared {
            destinations: Arc::new(Destinations::new(&allowed_hosts)),
            outbound: Outbound::new(&client, allowed_hosts)?,
            tls: Tls::default(),
            publisher: Publisher::new(client.clone(), settings.store.as_ref().map_or("default", Store::application)),
            metrics: Metrics::new(),
            slots: Slots::new(max_instances),
            statuses: Default::default(),
            last_expiry: Default::default(),
            client,
            settings,
            sandbox,
        });
        Ok(Host { shared, chain: interceptors::chain(interceptors, engine.clone()), engine })
    }
}

impl std::fmt::Debug for HostBuilder {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("HostBuilder").finish_non_exhaustive()
    }
}
