//! Where Redis is, and how to log in.

mod address;
mod secret;
mod url;

use std::{fmt, str::FromStr};

pub(super) use self::{address::Address, secret::Secret};
use self::{
    address::{REDIS_PORT, SENTINEL_PORT},
    url::Url,
};
use crate::{Error, Result, environment::variable, printable};

/// How to reach Redis. `Display` and `Debug` show no secret.
///
/// | URL | Meaning |
/// |---|---|
/// | `redis://[user:password@]host[:port][/database]` | One server, or any node of a Cluster |
/// | `redis://host:port,host:port` | Several nodes of a Cluster to start from |
/// | `redis+sentinel://[user:password@]host[:port],…/service[/database]` | Sentinels, and the primary they watch |
/// | `rediss://…`, `rediss+sentinel://…` | The same over TLS |
/// | `memory://` | No Redis: limits hold among this process's clients of that URL, and no further |
///
/// After a `?` may follow `db`, `username`, `password`, `sentinel_username`, `sentinel_password` and `tls=true`.
#[derive(Clone)]
#[must_use]
pub struct RedisConfig {
    /// None for `memory://`.
    pub(super) addresses: Vec<Address>,
    /// The Sentinels' name for the primary.
    pub(super) service: Option<String>,
    pub(super) database: u16,
    pub(super) tls: bool,
    pub(super) username: Option<String>,
    pub(super) password: Option<Secret<String>>,
    pub(super) sentinel_username: Option<String>,
    pub(super) sentinel_password: Option<Secret<String>>,
    pub(super) tls_server_name: Option<String>,
    pub(super) ca: Option<Pem>,
    pub(super) identity: Option<(Pem, Pem)>,
    pub(super) upgrade: bool,
}

type Pem = Secret<Vec<u8>>;

impl RedisConfig {
    /// Reads a URL. In its password, write `%` as `%25`; other characters may stand as they are.
    ///
    /// # Errors
    /// If it is none of the forms above.
    pub fn new(url: impl AsRef<str>) -> Result<Self> {
        Url::parse(url.as_ref()).map(Self::of)
    }

    fn of(url: Url) -> Self {
        Self {
            addresses: url.addresses,
            service: url.service,
            database: url.database,
            tls: url.tls,
            username: url.username,
            password: url.password.map(Secret::new),
            sentinel_username: url.sentinel_username,
            sentinel_password: url.sentinel_password.map(Secret::new),
            tls_server_name: None,
            ca: None,
            identity: None,
            upgrade: false,
        }
    }

    /// Whether it is `memory://`.
    pub fn is_memory(&self) -> bool {
        self.addresses.is_empty()
    }

    /// Reads the environment, with `url` (from a flag, say) in place of `PENSTOCK_REDIS_URL`.
    /// `None` when nothing names a Redis.
    ///
    /// | Variable | Meaning |
    /// |---|---|
    /// | `PENSTOCK_REDIS_URL` | Where Redis is |
    /// | `PENSTOCK_REDIS_USERNAME`, `_PASSWORD`, `_PASSWORD_FILE` | Win over the URL's; the file wins over the variable |
    /// | `PENSTOCK_REDIS_SENTINEL_USERNAME`, `_SENTINEL_PASSWORD`, `_SENTINEL_PASSWORD_FILE` | The Sentinels' own login |
    /// | `PENSTOCK_REDIS_CA_FILE`, `_CERT_FILE`, `_KEY_FILE` | PEM files for TLS |
    /// | `PENSTOCK_REDIS_TLS_SERVER_NAME` | See [`Self::tls_server_name`] |
    /// | `REDIS_SENTINEL_HOSTS` and `REDIS_SENTINEL_SERVICE_NAME`, else `REDIS_HOST` and `REDIS_PORT` | Used when there is no URL |
    /// | `REDIS_PASSWORD` | Goes with those, and only with those |
    ///
    /// The files are read again at each connect.
    ///
    /// # Errors
    /// If a variable holds a bad value, or a file cannot be read.
    pub fn from_env(url: Option<&str>) -> Result<Option<Self>> {
        let url = match url.filter(|url| !url.is_empty()) {
            Some(url) => Some(url.to_owned()),
            None => variable("PENSTOCK_REDIS_URL")?,
        };
        let Some(mut config) = url.map_or_else(Self::from_plain_variables, |url| Self::new(url).map(Some))? else {
            return Ok(None);
        };
        let password = |name: &str| -> Result<_> {
            let from_file = Secret::from_file_in(&format!("{name}_FILE"), secret::password_in)?;
            Ok(from_file.or(variable(name)?.map(Secret::new)))
        };
        config.password = password("PENSTOCK_REDIS_PASSWORD")?.or(config.password);
        config.username = variable("PENSTOCK_REDIS_USERNAME")?.or(config.username);
        config.sentinel_username = variable("PENSTOCK_REDIS_SENTINEL_USERNAME")?.or(config.sentinel_username);
        config.sentinel_password = password("PENSTOCK_REDIS_SENTINEL_PASSWORD")?.or(config.sentinel_password);
        config.tls_server_name = variable("PENSTOCK_REDIS_TLS_SERVER_NAME")?;
        let pem = |name| Secret::from_file_in(name, Ok);
        config.ca = pem("PENSTOCK_REDIS_CA_FILE")?;
        config.identity = match (pem("PENSTOCK_REDIS_CERT_FILE")?, pem("PENSTOCK_REDIS_KEY_FILE")?) {
            (Some(certificate), Some(key)) => Some((certificate, key)),
            (None, None) => None,
            _ => {
                return Err(Error::invalid(
                    "PENSTOCK_REDIS_CERT_FILE and PENSTOCK_REDIS_KEY_FILE go together: set both or neither",
                ));
            }
        };
        config.tls |= config.ca.is_some() || config.identity.is_some() || config.tls_server_name.is_some();
        Ok(Some(config))
    }

    fn from_plain_variables() -> Result<Option<Self>> {
        let url = if let Some(hosts) = variable("REDIS_SENTINEL_HOSTS")? {
            let bad = || Error::invalid("REDIS_SENTINEL_HOSTS must be like host:26379,host:26379");
            let service = variable("REDIS_SENTINEL_SERVICE_NAME")?.or_else(|| Some("mymaster".to_owned()));
            Url { service, addresses: Address::parse_list(&hosts, SENTINEL_PORT).ok_or_else(bad)?, ..Url::default() }
        } else if let Some(host) = variable("REDIS_HOST")? {
            // Kubernetes sets REDIS_PORT=tcp://10.0.0.1:6379 beside a Service named redis.
            let port = variable("REDIS_PORT")?.map(|port| port.rsplit(':').next().unwrap_or("").trim().parse());
            let port = port.transpose().map_err(|_| Error::invalid("REDIS_PORT must be a port number"))?;
            let host = if host.parse::<std::net::Ipv6Addr>().is_ok() { format!("[{host}]") } else { host };
            let bad = || Error::invalid("REDIS_HOST must be a host name or address; a URL goes in PENSTOCK_REDIS_URL");
            Url {
                addresses: vec![Address::parse(&host, port.unwrap_or(REDIS_PORT)).ok_or_else(bad)?],
                ..Url::default()
            }
        } else {
            return Ok(None);
        };
        Ok(Some(Self::of(Url { password: variable("REDIS_PASSWORD")?, ..url })))
    }

    /// Migrates what an older Penstock stored even while its clients are connected, which shuts them out. Without
    /// this, a client migrates only once they are gone, and is refused until then.
    pub fn upgrade(self) -> Self {
        Self { upgrade: true, ..self }
    }

    /// The ACL user.
    pub fn username(self, username: impl Into<String>) -> Self {
        Self { username: Some(username.into()), ..self }
    }

    /// The password, which may hold any character.
    pub fn password(self, password: impl Into<String>) -> Self {
        Self { password: Some(Secret::new(password.into())), ..self }
    }

    /// The Sentinels' own ACL user.
    pub fn sentinel_username(self, username: impl Into<String>) -> Self {
        Self { sentinel_username: Some(username.into()), ..self }
    }

    /// The Sentinels' own password. Without it, Sentinels that want one are given the primary's login.
    pub fn sentinel_password(self, password: impl Into<String>) -> Self {
        Self { sentinel_password: Some(Secret::new(password.into())), ..self }
    }

    /// Turns on TLS, expecting this name in every server's certificate in place of the server's address. It is for
    /// Sentinels and Cluster nodes that announce IP addresses.
    pub fn tls_server_name(self, name: impl Into<String>) -> Self {
        Self { tls: true, tls_server_name: Some(name.into()), ..self }
    }

    /// Turns on TLS, trusting these CA certificates in place of the system's.
    pub fn ca_pem(self, pem: impl Into<Vec<u8>>) -> Self {
        Self { tls: true, ca: Some(Secret::new(pem.into())), ..self }
    }

    /// Turns on TLS, showing this client certificate.
    pub fn client_pem(self, certificate: impl Into<Vec<u8>>, key: impl Into<Vec<u8>>) -> Self {
        Self { tls: true, identity: Some((Secret::new(certificate.into()), Secret::new(key.into()))), ..self }
    }
}

impl FromStr for RedisConfig {
    type Err = Error;
    fn from_str(url: &str) -> Result<Self> {
        Self::new(url)
    }
}

impl fmt::Display for RedisConfig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_memory() {
            return f.write_str("memory://");
        }
        let addresses: Vec<_> = self.addresses.iter().map(Address::to_string).collect();
        let (tls, sentinel) = (if self.tls { "s" } else { "" }, if self.service.is_some() { "+sentinel" } else { "" });
        write!(f, "redis{tls}{sentinel}://{}", addresses.join(","))?;
        if let Some(service) = &self.service {
            write!(f, "/{}", printable(service))?;
        }
        if self.database != 0 {
            write!(f, "/{}", self.database)?;
        }
        Ok(())
    }
}

impl fmt::Debug for RedisConfig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "RedisConfig({self})")
    }
}
