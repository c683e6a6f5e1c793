//! Reads a Redis URL. No part of a bad one that may be a secret is repeated.

use percent_encoding::percent_decode_str;

use super::address::{Address, REDIS_PORT, SENTINEL_PORT};
use crate::{Error, Result};

/// Parameters whose names end so are taken to hold secrets.
const SECRET_NAMES: [&str; 5] = ["password", "pass", "token", "secret", "auth"];

#[derive(Default)]
pub(super) struct Url {
    /// None for `memory://`.
    pub addresses: Vec<Address>,
    pub service: Option<String>,
    pub database: u16,
    pub tls: bool,
    pub username: Option<String>,
    pub password: Option<String>,
    pub sentinel_username: Option<String>,
    pub sentinel_password: Option<String>,
}

impl Url {
    pub fn parse(text: &str) -> Result<Self> {
        let (scheme, rest) = text.trim().split_once("://").ok_or_else(|| bad("has no scheme"))?;
        let (tls, sentinel) = match scheme.to_ascii_lowercase().as_str() {
            "redis" => (false, false),
            "rediss" => (true, false),
            "redis+sentinel" => (false, true),
            "rediss+sentinel" => (true, true),
            "memory" if rest.is_empty() => return Ok(Self::default()),
            "memory" => return Err(Error::invalid("the Redis URL memory:// takes nothing after its slashes")),
            _ => return Err(bad("has an unknown scheme")),
        };
        let (login, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
        // What follows that @ would be shown as the host.
        if login.split_once('?').is_some_and(|(_, query)| parameters(query).any(|(name, _)| is_secret(name))) {
            return Err(bad("has an @ after a secret parameter, where it must be %40"));
        }
        let (username, password) = login.split_once(':').unwrap_or((login, ""));
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let mut path = rest.trim_end_matches('/').split('/');
        let addresses =
            Address::parse_list(path.next().unwrap_or(""), if sentinel { SENTINEL_PORT } else { REDIS_PORT });
        let mut url = Self {
            addresses: addresses.ok_or_else(|| bad("has a bad host or port"))?,
            service: sentinel.then(|| service(path.next().unwrap_or(""))).transpose()?,
            database: path.next().map_or(Ok(0), database)?,
            tls,
            username: decode(username)?,
            password: decode(password)?,
            ..Self::default()
        };
        if path.next().is_some() {
            return Err(bad("has too long a path"));
        }
        url.apply(query)?;
        Ok(url)
    }

    fn apply(&mut self, query: &str) -> Result<()> {
        // After a secret, what looks like a parameter may be the rest of that secret.
        let mut follows_secret = false;
        if query.split('&').any(|parameter| !parameter.is_empty() && !parameter.contains('=')) {
            return Err(bad("has a parameter with no value"));
        }
        for (name, value) in parameters(query) {
            match (plain(name).as_str(), value.to_ascii_lowercase().as_str()) {
                ("db" | "database", _) => self.database = database(value)?,
                ("username" | "user", _) => self.username = decode(value)?,
                ("password", _) => self.password = decode(value)?,
                ("sentinelusername", _) => self.sentinel_username = decode(value)?,
                ("sentinelpassword", _) => self.sentinel_password = decode(value)?,
                ("ssl" | "tls", "true" | "1") => self.tls = true,
                // These ask for what is so anyway.
                ("ssl" | "tls", "false" | "0") if !self.tls => {}
                ("protocol", "3" | "resp3") | ("sslcertreqs", "required" | "cert_required") => {}
                _ => return Err(unsupported(Some(name).filter(|name| !follows_secret && is_word(name)))),
            }
            follows_secret |= is_secret(name);
        }
        Ok(())
    }
}

fn parameters(query: &str) -> impl Iterator<Item = (&str, &str)> {
    query.split('&').filter_map(|parameter| parameter.split_once('='))
}

/// Clients spell one name as `sentinel_password`, `sentinelPassword` and `sentinel-password`.
fn plain(name: &str) -> String {
    name.replace(['_', '-'], "").to_ascii_lowercase()
}

fn is_secret(name: &str) -> bool {
    SECRET_NAMES.iter().any(|ending| plain(name).ends_with(ending))
}

fn is_word(name: &str) -> bool {
    name.len() <= 32 && name.chars().all(|c| c.is_ascii_alphabetic() || "_-".contains(c))
}

fn service(text: &str) -> Result<String> {
    // The name is shown, so it must not swallow a parameter whose ? was forgotten.
    if text.contains('=') {
        return Err(bad("has an = in its Sentinel service, where it must be %3D; parameters follow a ?"));
    }
    decode(text)?.ok_or_else(|| bad("names no Sentinel service"))
}

fn database(text: &str) -> Result<u16> {
    text.parse().map_err(|_| bad("has a database that is not a number"))
}

fn decode(text: &str) -> Result<Option<String>> {
    let text = percent_decode_str(text).decode_utf8().map_err(|_| bad("has a percent escape that is not UTF-8"))?;
    Ok(Some(text.into_owned()).filter(|text| !text.is_empty()))
}

fn unsupported(name: Option<&str>) -> Error {
    let parameter = name.map_or("a parameter".to_owned(), |name| format!("the parameter \"{name}\""));
    Error::invalid(format!(
        "the Redis URL has {parameter}, which Penstock does not support with that value: leave it out. It takes db, \
         username, password, sentinel_username, sentinel_password and tls=true; in a value, write & as %26"
    ))
}

fn bad(problem: &str) -> Error {
    Error::invalid(format!(
        "the Redis URL {problem}: write it like redis://host:6379, rediss://user:password@host:6379/0 \
         or redis+sentinel://host:26379,host:26379/mymaster"
    ))
}
