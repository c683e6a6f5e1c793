//! The ways Redis is run in production: replicas, Sentinel, Cluster, TLS, ACL users and Valkey.

mod cluster;
mod pki;
mod sentinel;

use penstock_core::RedisConfig;

pub use pki::Pki;

use crate::server::quoted;
use crate::{Redis, RedisBuilder, eventually, free_port};

/// The user and password that replicas sign in with, so that replication alone can be cut.
const REPLICATION: &str = "replication";

/// Chooses a [`Topology`]. Every option works with every shape.
#[derive(Clone, Debug, Default)]
pub struct TopologyBuilder {
    server: RedisBuilder,
    /// The name in the servers' certificate, when TLS is on.
    tls: Option<String>,
    replicas: usize,
    user: Option<(String, String)>,
    password: Option<String>,
    sentinel_password: Option<String>,
}

impl TopologyBuilder {
    /// Runs Valkey instead of Redis.
    pub fn valkey(mut self) -> Self {
        self.server = self.server.valkey();
        self
    }

    /// Runs Redis 8, whichever version the machine has.
    pub fn redis_8(mut self) -> Self {
        self.server = self.server.redis_8();
        self
    }

    /// Adds a line of `redis.conf` to every data server.
    pub fn config(mut self, line: impl Into<String>) -> Self {
        self.server = self.server.config(line);
        self
    }

    /// Leaves the servers empty, so that they hold grants back.
    pub fn without_init(mut self) -> Self {
        self.server = self.server.without_init();
        self
    }

    /// Serves TLS under a private CA, and demands a client certificate.
    pub fn tls(self) -> Self {
        self.tls_named(pki::LOOPBACK)
    }

    /// Like [`tls`](Self::tls), with only `name` in the servers' certificate.
    pub fn tls_named(mut self, name: &str) -> Self {
        self.tls = Some(name.to_owned());
        self
    }

    /// Gives each primary this many replicas. Sentinel has at least one.
    pub fn replicas(mut self, count: usize) -> Self {
        self.replicas = count;
        self
    }

    /// Turns `default` off, and makes clients sign in as `name` with these ACL `rules`.
    pub fn user(mut self, name: &str, rules: &str) -> Self {
        self.user = Some((name.to_owned(), rules.to_owned()));
        self.password.get_or_insert_with(|| "user-password".to_owned());
        self
    }

    /// Demands this password of the [`user`](Self::user), or else of `default`.
    pub fn password(mut self, password: &str) -> Self {
        self.password = Some(password.to_owned());
        self
    }

    /// Demands this password at the Sentinels.
    pub fn sentinel_password(mut self, password: &str) -> Self {
        self.sentinel_password = Some(password.to_owned());
        self
    }

    /// Starts one primary.
    pub fn single(self) -> Topology {
        let mut topology = self.empty();
        let primary = self.data_server(&topology, &[]);
        if !self.server.without_init {
            primary.init(0).expect("write the root");
        }
        let follow = [format!("replicaof 127.0.0.1 {}", primary.client_port())];
        topology.url = format!("{}://127.0.0.1:{}", topology.scheme(), primary.client_port());
        topology.servers.push(primary);
        for _ in 0..self.replicas {
            topology.servers.push(self.data_server(&topology, &follow));
        }
        topology.wait_for_replicas();
        topology
    }

    fn empty(&self) -> Topology {
        Topology {
            url: String::new(),
            servers: Vec::new(),
            sentinels: Vec::new(),
            pki: self.tls.as_deref().map(Pki::named),
            username: self.user.as_ref().map(|(name, _)| name.clone()),
            password: self.password.clone(),
            sentinel_password: self.sentinel_password.clone(),
        }
    }

    fn data_server(&self, topology: &Topology, extra: &[String]) -> Redis {
        let mut server = self
            .server
            .clone()
            .without_init()
            .config(format!("user {REPLICATION} on >{REPLICATION} ~* &* +@all"))
            .config(format!("masteruser {REPLICATION}\nmasterauth {REPLICATION}"))
            .config("repl-diskless-sync-delay 0")
            .config(extra.join("\n"));
        if let Some(password) = &self.password {
            let password = quoted(&format!(">{password}"));
            server = server.config(match &self.user {
                Some((name, rules)) => {
                    format!("user default off\nuser {name} on {password} {rules}")
                }
                None => format!("user default on {password} ~* &* +@all"),
            });
        }
        topology.secured(server).start()
    }
}

/// Running servers, and what a client needs to reach them. All are stopped on drop.
#[derive(Debug)]
pub struct Topology {
    url: String,
    servers: Vec<Redis>,
    sentinels: Vec<Redis>,
    pki: Option<Pki>,
    username: Option<String>,
    password: Option<String>,
    sentinel_password: Option<String>,
}

impl Topology {
    /// Starts choosing: `Topology::builder().tls().replicas(1).cluster()`.
    pub fn builder() -> TopologyBuilder {
        TopologyBuilder::default()
    }

    /// The URL, without credentials.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// Everything that a client in this process needs.
    pub fn config(&self) -> RedisConfig {
        let mut config = RedisConfig::new(&self.url).expect("a valid URL");
        if let Some(username) = &self.username {
            config = config.username(username);
        }
        if let Some(password) = &self.password {
            config = config.password(password);
        }
        if let Some(password) = &self.sentinel_password {
            config = config.sentinel_password(password);
        }
        if let Some(pki) = &self.pki {
            let read = |path| std::fs::read(path).expect("a PEM file");
            config = config.ca_pem(read(pki.ca())).client_pem(read(pki.client_cert()), read(pki.client_key()));
        }
        config
    }

    /// Everything that a child process needs: `command.envs(topology.env())`.
    pub fn env(&self) -> Vec<(&'static str, String)> {
        let file = |path: fn(&Pki) -> std::path::PathBuf| self.pki.as_ref().map(|pki| path(pki).display().to_string());
        [
            ("PENSTOCK_REDIS_URL", Some(self.url.clone())),
            ("PENSTOCK_REDIS_USERNAME", self.username.clone()),
            ("PENSTOCK_REDIS_PASSWORD", self.password.clone()),
            ("PENSTOCK_REDIS_SENTINEL_PASSWORD", self.sentinel_password.clone()),
            ("PENSTOCK_REDIS_CA_FILE", file(Pki::ca)),
            ("PENSTOCK_REDIS_CERT_FILE", file(Pki::client_cert)),
            ("PENSTOCK_REDIS_KEY_FILE", file(Pki::client_key)),
        ]
        .into_iter()
        .filter_map(|(name, value)| Some((name, value?)))
        .collect()
    }

    /// The certificates, when TLS is on.
    pub fn pki(&self) -> Option<&Pki> {
        self.pki.as_ref()
    }

    /// Every data server, primaries and replicas, in the order they started.
    pub fn servers(&self) -> &[Redis] {
        &self.servers
    }

    /// The running servers that now call themselves primary.
    pub fn primaries(&self) -> Vec<&Redis> {
        self.with_role("master")
    }

    /// The running servers that now call themselves replica.
    pub fn replicas(&self) -> Vec<&Redis> {
        self.with_role("slave")
    }

    /// Every key on every primary.
    pub fn keys(&self) -> Vec<String> {
        self.primaries().into_iter().flat_map(Redis::keys).collect()
    }

    /// Stops replication without telling anyone, so that a failover now loses later writes.
    pub fn cut_replication(&self) {
        for primary in self.primaries() {
            primary.run(&["ACL", "SETUSER", REPLICATION, "off"]);
            primary.run(&["CLIENT", "KILL", "USER", REPLICATION]);
        }
    }

    /// Ends [`cut_replication`](Self::cut_replication) on every running server.
    pub fn restore_replication(&self) {
        for server in &self.servers {
            // A server that is down comes back with its configured users.
            let _ = server.try_query::<()>(&["ACL", "SETUSER", REPLICATION, "on"]);
        }
    }

    /// Waits until every running replica has all that its primary had at the call.
    pub fn wait_for_replicas(&self) {
        let offset = |server: &Redis| server.info("master_repl_offset")?.parse::<u64>().ok();
        for replica in self.replicas() {
            eventually("the replica is linked", || replica.info("master_link_status").as_deref() == Some("up"));
            let primary = self.primary_of(replica).expect("a replica follows one of our servers");
            let wanted = offset(primary);
            eventually("the replica catches up", || offset(replica) >= wanted);
        }
    }

    /// The server that `replica` follows.
    pub fn primary_of(&self, replica: &Redis) -> Option<&Redis> {
        self.server_at(&replica.info("master_port")?)
    }

    fn server_at(&self, port: &str) -> Option<&Redis> {
        self.servers.iter().find(|server| server.client_port().to_string() == port)
    }

    fn with_role(&self, role: &str) -> Vec<&Redis> {
        let has_role = |server: &&Redis| server.info("role").as_deref() == Some(role);
        self.servers.iter().filter(has_role).collect()
    }

    fn scheme(&self) -> &'static str {
        if self.pki.is_some() { "rediss" } else { "redis" }
    }

    fn secured(&self, server: RedisBuilder) -> RedisBuilder {
        match &self.pki {
            Some(pki) => server.tls_port(free_port()).config(pki.server_config()),
            None => server,
        }
    }
}
