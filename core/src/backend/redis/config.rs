//! Where Redis is, and how to log in.

use std::{fmt, str::FromStr};

use percent_encoding::percent_decode_str;

use crate::{Error, Result, printable, settings::variable};

const REDIS_PORT: u16 = 6379;
const SENTINEL_PORT: u16 = 26379;
const MAX_FILE_BYTES: u64 = 1024 * 1024;

/// How to reach Redis. `Display` and `Debug` show no secret.
///
/// | URL | Meaning |
/// |---|---|
/// | `redis://[user:password@]host[:port][/database]` | One server, or any node of a Cluster |
/// | `redis://host:port,host:port` | Several nodes of a Cluster to start from |
/// | `redis+sentinel://[user:password@]host[:port],…/service[/database]` | Sentinels, and the primary they watch |
/// | `rediss://…`, `rediss+sentinel://…` | The same over TLS |
#[derive(Clone)]
#[must_use]
pub struct RedisConfig {
    pub(super) addresses: Vec<Address>,
    /// The Sentinels' name for the primary.
    pub(super) service: Option<String>,
    pub(super) database: u16,
    pub(super) tls: bool,
    pub(super) username: Option<String>,
    pub(super) password: Option<String>,
    pub(super) sentinel_password: Option<String>,
    pub(super) ca: Option<Vec<u8>>,
    pub(super) identity: Option<(Vec<u8>, Vec<u8>)>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Address {
    pub host: String,
    pub port: u16,
}

impl Address {
    /// Reads `host`, `host:port` or `[v6]:port`.
    fn parse(text: &str, default_port: u16) -> Option<Self> {
        let text = text.trim();
        let (host, port) = match text.rsplit_once(':') {
            Some((host, port)) if !text.ends_with(']') => (host, port.parse().ok().filter(|port| *port != 0)?),
            _ => (text, default_port),
        };
        let bracketed = host.strip_prefix('[').and_then(|host| host.strip_suffix(']'));
        let allowed = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c) || (c == ':' && bracketed.is_some());
        let host = bracketed.unwrap_or(host);
        (!host.is_empty() && host.chars().all(allowed)).then(|| Self { host: host.to_owned(), port })
    }

    fn parse_list(text: &str, default_port: u16) -> Option<Vec<Self>> {
        text.trim_end_matches([',', ' ']).split(',').map(|address| Self::parse(address, default_port)).collect()
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match printable(&self.host) {
            host if host.contains(':') => write!(f, "[{host}]:{}", self.port),
            host => write!(f, "{host}:{}", self.port),
        }
    }
}

/// No part of a bad URL is repeated, since any of it may be a password.
fn bad_url(problem: &str) -> Error {
    Error::invalid(format!(
        "the Redis URL {problem}: write it like redis://host:6379, rediss://user:password@host:6379/0 \
         or redis+sentinel://host:26379,host:26379/mymaster"
    ))
}

fn decode(text: &str) -> Result<Option<String>> {
    let text = percent_decode_str(text).decode_utf8().map_err(|_| bad_url("has a percent escape that is not UTF-8"))?;
    Ok(Some(text.into_owned()).filter(|text| !text.is_empty()))
}

impl RedisConfig {
    /// Reads a URL. In its password, write `%` as `%25`; other characters may stand as they are.
    ///
    /// # Errors
    /// If it is none of the forms above.
    pub fn new(url: impl AsRef<str>) -> Result<Self> {
        let (scheme, rest) = url.as_ref().trim().split_once("://").ok_or_else(|| bad_url("has no scheme"))?;
        let (tls, sentinel) = match scheme.to_ascii_lowercase().as_str() {
            "redis" => (false, false),
            "rediss" => (true, false),
            "redis+sentinel" => (false, true),
            "rediss+sentinel" => (true, true),
            _ => return Err(bad_url("has an unknown scheme")),
        };
        let (login, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
        let (username, password) = login.split_once(':').unwrap_or((login, ""));
        let mut path = rest.trim_end_matches('/').split('/');
        let addresses =
            Address::parse_list(path.next().unwrap_or(""), if sentinel { SENTINEL_PORT } else { REDIS_PORT });
        let mut config = Self::at(addresses.ok_or_else(|| bad_url("has a bad host or port"))?);
        if sentinel {
            config.service =
                Some(decode(path.next().unwrap_or(""))?.ok_or_else(|| bad_url("names no Sentinel service"))?);
        }
        if let Some(database) = path.next() {
            config.database = database.parse().map_err(|_| bad_url("has a database that is not a number"))?;
        }
        if path.next().is_some() {
            return Err(bad_url("has too long a path"));
        }
        Ok(Self { tls, username: decode(username)?, password: decode(password)?, ..config })
    }

    fn at(addresses: Vec<Address>) -> Self {
        Self {
            addresses,
            service: None,
            database: 0,
            tls: false,
            username: None,
            password: None,
            sentinel_password: None,
            ca: None,
            identity: None,
        }
    }

    /// Reads the environment, with `url` (from a flag, say) in place of `PENSTOCK_REDIS_URL`.
    /// `None` when nothing names a Redis.
    ///
    /// | Variable | Meaning |
    /// |---|---|
    /// | `PENSTOCK_REDIS_URL` | Where Redis is |
    /// | `PENSTOCK_REDIS_USERNAME`, `_PASSWORD`, `_PASSWORD_FILE` | Win over the URL's; the file wins over the variable |
    /// | `PENSTOCK_REDIS_SENTINEL_PASSWORD` | The Sentinels' own password |
    /// | `PENSTOCK_REDIS_CA_FILE`, `_CERT_FILE`, `_KEY_FILE` | PEM files for TLS |
    /// | `REDIS_SENTINEL_HOSTS` and `REDIS_SENTINEL_SERVICE_NAME`, else `REDIS_HOST` and `REDIS_PORT` | Used when there is no URL |
    /// | `REDIS_PASSWORD` | Goes with those, and only with those |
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
        let from_file = file("PENSTOCK_REDIS_PASSWORD_FILE")?.map(password_in_file).transpose()?;
        config.password = from_file.or(variable("PENSTOCK_REDIS_PASSWORD")?).or(config.password);
        config.username = variable("PENSTOCK_REDIS_USERNAME")?.or(config.username);
        config.sentinel_password = variable("PENSTOCK_REDIS_SENTINEL_PASSWORD")?;
        if let Some(ca) = file("PENSTOCK_REDIS_CA_FILE")? {
            config = config.ca_pem(ca);
        }
        match (file("PENSTOCK_REDIS_CERT_FILE")?, file("PENSTOCK_REDIS_KEY_FILE")?) {
            (Some(certificate), Some(key)) => Ok(Some(config.client_pem(certificate, key))),
            (None, None) => Ok(Some(config)),
            _ => Err(Error::invalid(
                "PENSTOCK_REDIS_CERT_FILE and PENSTOCK_REDIS_KEY_FILE go together: set both or neither",
            )),
        }
    }

    fn from_plain_variables() -> Result<Option<Self>> {
        let config = if let Some(hosts) = variable("REDIS_SENTINEL_HOSTS")? {
            let bad = || Error::invalid("REDIS_SENTINEL_HOSTS must be like host:26379,host:26379");
            let service = variable("REDIS_SENTINEL_SERVICE_NAME")?.or_else(|| Some("mymaster".to_owned()));
            Self { service, ..Self::at(Address::parse_list(&hosts, SENTINEL_PORT).ok_or_else(bad)?) }
        } else if let Some(host) = variable("REDIS_HOST")? {
            // Kubernetes sets REDIS_PORT=tcp://10.0.0.1:6379 beside a Service named redis.
            let port = variable("REDIS_PORT")?.map(|port| port.rsplit(':').next().unwrap_or("").trim().parse());
            let port = port.transpose().map_err(|_| Error::invalid("REDIS_PORT must be a port number"))?;
            let host = if host.parse::<std::net::Ipv6Addr>().is_ok() { format!("[{host}]") } else { host };
            let bad = || Error::invalid("REDIS_HOST must be a host name or address; a URL goes in PENSTOCK_REDIS_URL");
            Self::at(vec![Address::parse(&host, port.unwrap_or(REDIS_PORT)).ok_or_else(bad)?])
        } else {
            return Ok(None);
        };
        Ok(Some(Self { password: variable("REDIS_PASSWORD")?, ..config }))
    }

    /// The ACL user.
    pub fn username(self, username: impl Into<String>) -> Self {
        Self { username: Some(username.into()), ..self }
    }

    /// The password, which may hold any character.
    pub fn password(self, password: impl Into<String>) -> Self {
        Self { password: Some(password.into()), ..self }
    }

    /// The Sentinels' own password. Without it, Sentinels that want one are given the primary's login.
    pub fn sentinel_password(self, password: impl Into<String>) -> Self {
        Self { sentinel_password: Some(password.into()), ..self }
    }

    /// Turns on TLS, trusting these CA certificates in place of the system's.
    pub fn ca_pem(self, pem: impl Into<Vec<u8>>) -> Self {
        Self { tls: true, ca: Some(pem.into()), ..self }
    }

    /// Turns on TLS, showing this client certificate.
    pub fn client_pem(self, certificate: impl Into<Vec<u8>>, key: impl Into<Vec<u8>>) -> Self {
        Self { tls: true, identity: Some((certificate.into(), key.into())), ..self }
    }
}

fn file(name: &str) -> Result<Option<Vec<u8>>> {
    use std::io::Read;
    let Some(path) = variable(name)? else {
        return Ok(None);
    };
    let mut bytes = Vec::new();
    let problem =
        match std::fs::File::open(&path).and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)) {
            Ok(0) => "it is empty".to_owned(),
            Ok(length) if length as u64 > MAX_FILE_BYTES => "it is over 1 MiB".to_owned(),
            Ok(_) => return Ok(Some(bytes)),
            Err(error) => error.to_string(),
        };
    Err(Error::invalid(format!("{name}: cannot read {}: {problem}", printable(&path))))
}

/// Drops what editors add: a byte-order mark, and one line end.
fn password_in_file(bytes: Vec<u8>) -> Result<String> {
    let bad = |_| Error::invalid("PENSTOCK_REDIS_PASSWORD_FILE: the file is not UTF-8: save it as UTF-8");
    let text = String::from_utf8(bytes).map_err(bad)?;
    let text = text.strip_prefix('\u{feff}').unwrap_or(&text);
    Ok(text.strip_suffix("\r\n").or(text.strip_suffix('\n')).unwrap_or(text).to_owned())
}

impl FromStr for RedisConfig {
    type Err = Error;
    fn from_str(url: &str) -> Result<Self> {
        Self::new(url)
    }
}

impl fmt::Display for RedisConfig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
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
