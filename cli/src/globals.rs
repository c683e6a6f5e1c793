//! The options that every command takes, and the client that they describe.

use anyhow::{Result, bail};
use penstock_core::{Client, ClientBuilder, Namespace, RedisConfig};

use crate::term;

/// The options that every command takes.
#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Global options")]
pub struct Globals {
    /// The Redis that the fleet shares, as in redis://HOST:6379 [env: PENSTOCK_REDIS_URL]
    ///
    /// Also rediss://HOST for TLS, redis+sentinel://HOST:PORT,HOST:PORT/SERVICE, and memory:// for limits
    /// within one process. Other users of this machine can read arguments, so put a password in
    /// PENSTOCK_REDIS_PASSWORD, or in the file that PENSTOCK_REDIS_PASSWORD_FILE names.
    #[arg(long, global = true, value_name = "URL")]
    redis: Option<String>,

    /// The namespace of the locks and trackers [env: PENSTOCK_NAMESPACE] [default: default]
    #[arg(short, long, global = true)]
    pub namespace: Option<Namespace>,

    /// Refuse a lock or tracker that is not declared [env: PENSTOCK_REQUIRE_DECLARED]
    #[arg(long, global = true)]
    require_declared: bool,
}

impl Globals {
    /// The Redis that the flag or the environment names, if any.
    pub fn redis(&self) -> Result<Option<RedisConfig>> {
        Ok(RedisConfig::from_env(self.redis.as_deref())?)
    }

    /// A client builder with the namespace and the environment's settings.
    pub fn builder(&self) -> Result<ClientBuilder> {
        let mut builder = ClientBuilder::from_env()?;
        if self.require_declared {
            builder = builder.require_declared(true);
        }
        Ok(match &self.namespace {
            Some(namespace) => builder.namespace(namespace.clone()),
            None => builder,
        })
    }

    /// The namespace that a client will have, without connecting.
    pub fn effective_namespace(&self) -> Result<Namespace> {
        Ok(self.builder()?.memory().namespace().clone())
    }

    /// The Redis for a command that has no default. It may be `memory://`.
    pub fn named_redis(&self, command: &str) -> Result<RedisConfig> {
        match self.redis()? {
            Some(config) => Ok(config),
            None => bail!(
                "`penstock {command}` works across processes, so it needs Redis\n\
                 Pass --redis redis://HOST:6379, or set PENSTOCK_REDIS_URL."
            ),
        }
    }

    /// The Redis for a command that makes no sense within one process.
    pub fn shared_redis(&self, command: &str) -> Result<RedisConfig> {
        let config = self.named_redis(command)?;
        if config.is_memory() {
            bail!(
                "`penstock {command}` works across processes, and memory:// ends with this one: \
                 pass --redis redis://HOST:6379, or set PENSTOCK_REDIS_URL to a Redis"
            );
        }
        Ok(config)
    }

    /// Connects for a command that makes no sense within one process.
    pub async fn connect(&self, command: &str) -> Result<Client> {
        let config = self.shared_redis(command)?;
        Ok(self.builder()?.connect(config).await?)
    }

    /// Connects for a command that runs guests, or falls back to memory and says so.
    pub async fn connect_or_memory(&self) -> Result<Client> {
        // Guests can keep every worker thread busy, and leases must be renewed all the same.
        let builder = self.builder()?.dedicated_thread(true);
        match self.redis()? {
            Some(config) => Ok(builder.connect(config).await?),
            None => {
                term::note("no Redis is set, so limits hold within this process only (see --redis)");
                Ok(builder.memory())
            }
        }
    }
}
