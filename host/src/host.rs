use std::fmt;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use penstock_core::Client;

use crate::engine::Engine;
use crate::events::Publisher;
use crate::imports::http::Outbound;
use crate::metrics::Metrics;
use crate::store::{StateType, Store};
use crate::{Component, DirGrant, Error, ErrorKind, HostBuilder, Interceptor, Result, RetryPolicy, RunBuilder};

const MAX_COMPONENT: u64 = 512 << 20;

/// Loads components and runs their activities. Clones share everything.
#[derive(Clone)]
pub struct Host(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub client: Client,
    pub settings: Settings,
    pub engine: Engine,
    pub outbound: Outbound,
    pub publisher: Publisher,
    pub metrics: Metrics,
    pub chain: Vec<Box<dyn Interceptor>>,
}

pub(crate) struct Settings {
    pub dirs: Vec<DirGrant>,
    pub env: Vec<(String, String)>,
    pub memory_limit: usize,
    pub store: Option<Store>,
    pub allow_credentials: bool,
    pub run_state_ttl: Duration,
    pub output_root: PathBuf,
    pub cleanup_paths: Vec<PathBuf>,
    pub locking_disabled: bool,
    pub events: bool,
    pub retry: RetryPolicy,
}

impl Settings {
    /// The store, if guests may use this type of state.
    pub(crate) fn store_for(&self, state_type: StateType) -> Result<&Store> {
        if state_type == StateType::Credentials && !self.allow_credentials {
            return Err(Error::new(ErrorKind::Denied, "credentials are not granted; pass --allow-credentials"));
        }
        self.store.as_ref().ok_or_else(|| {
            Error::new(ErrorKind::Denied, "this host has no state store; set one with HostBuilder::state_store")
        })
    }
}

impl Host {
    /// Starts to set up a host whose locks and trackers are this client's.
    ///
    /// Guests share the runtime's threads, so build the client with `dedicated_thread(true)`: its
    /// leases are then renewed however busy they are.
    pub fn builder(client: Client) -> HostBuilder {
        HostBuilder::new(client)
    }

    /// The client that the host was built with.
    pub fn client(&self) -> &Client {
        &self.0.client
    }

    /// Loads the component in a file, compiling it unless the cache has it.
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Invalid`] when the file cannot be read, is no component of the activity world,
    /// or defines an activity badly.
    pub async fn load(&self, path: impl AsRef<Path>) -> Result<Component> {
        let path = path.as_ref().to_owned();
        let label = path.display().to_string();
        let bytes = blocking(move || {
            let file = std::fs::File::open(path)?;
            let mut bytes = Vec::with_capacity(file.metadata()?.len().min(MAX_COMPONENT) as usize + 1);
            file.take(MAX_COMPONENT + 1).read_to_end(&mut bytes).map(|_| bytes)
        });
        let bytes = bytes.await?.map_err(|error| Error::invalid(format!("cannot read {label}: {error}")))?;
        self.load_bytes(&label, bytes).await
    }

    /// Loads a component from memory. `label` names it in messages.
    ///
    /// # Errors
    ///
    /// As for [`Host::load`].
    pub async fn load_bytes(&self, label: &str, bytes: Vec<u8>) -> Result<Component> {
        if bytes.len() as u64 > MAX_COMPONENT {
            return Err(Error::invalid(format!("{label} is over the limit of 512 MiB for a component")));
        }
        Component::load(self, label, bytes).await.map_err(|error| error.within(label))
    }

    /// The built-in activities. `preflight_check` runs the checks of these components.
    pub fn builtins(&self, components: &[Component]) -> Component {
        crate::builtins::component(self, components)
    }

    /// Starts to describe a workflow run.
    pub fn run(&self) -> RunBuilder {
        RunBuilder::new(self.clone())
    }

    /// Waits, for a bounded time, until events and releases have reached the backend. Call it before exit.
    pub async fn flush(&self) {
        tokio::join!(self.0.publisher.flush(), self.0.client.flush());
    }
}

impl fmt::Debug for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Host").finish_non_exhaustive()
    }
}

/// Runs slow, blocking work off the runtime's threads.
pub(crate) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(|error| Error::new(ErrorKind::Internal, error))
}
