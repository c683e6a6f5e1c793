//! What a guest may reach. Without a grant it reaches nothing but its run's own folders.

use std::fmt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use crate::{Error, Result};

/// A folder that guests may use. It parses from `HOST[::GUEST]`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DirGrant {
    pub(crate) host: PathBuf,
    pub(crate) guest: String,
    pub(crate) writable: bool,
}

impl DirGrant {
    /// Lets guests read and write the folder `host`, which they know as `guest`.
    pub fn new(host: impl Into<PathBuf>, guest: impl Into<String>) -> Self {
        Self { host: host.into(), guest: guest.into(), writable: true }
    }

    /// Lets guests only read it.
    #[must_use]
    pub fn read_only(mut self) -> Self {
        self.writable = false;
        self
    }

    /// A folder that guests know by its own path.
    pub(crate) fn same(path: &Path) -> Self {
        Self::new(path, path.to_string_lossy())
    }

    /// Finds a mistake at start-up, and keeps a later change of working folder from moving the grant.
    pub(crate) fn checked(mut self) -> Result<Self> {
        self.host = std::fs::read_dir(&self.host).and_then(|_| std::path::absolute(&self.host)).map_err(|error| {
            Error::invalid(format!("cannot grant {}: {error}; name a folder that exists", self.host.display()))
        })?;
        Ok(self)
    }
}

impl FromStr for DirGrant {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (host, guest) = text.split_once("::").unwrap_or((text, text));
        if host.is_empty() || guest.is_empty() {
            return Err(Error::invalid(format!("{text:?} names no folder; write HOST or HOST::GUEST")));
        }
        Ok(Self::new(host, guest))
    }
}

/// An origin that guests may call. It parses from `scheme://host[:port]`, and all three must match.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AllowedHost {
    scheme: String,
    host: String,
    port: u16,
}

impl AllowedHost {
    pub(crate) fn allows(&self, uri: &http::Uri) -> bool {
        let (Some(scheme), Some(authority)) = (uri.scheme_str(), uri.authority()) else {
            return false;
        };
        // Comparing the whole authority leaves no room for a user name or a port that does not parse.
        let port = match authority.as_str().strip_prefix(authority.host()) {
            Some("") => Some(if scheme == "https" { 443 } else { 80 }),
            Some(rest) => rest.strip_prefix(':').and_then(|port| port.parse().ok()),
            None => None,
        };
        scheme == self.scheme && authority.host().eq_ignore_ascii_case(&self.host) && port == Some(self.port)
    }
}

impl FromStr for AllowedHost {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        // The text is not repeated: it may hold a password.
        let refuse =
            |fault: &str| Error::invalid(format!("an allowed host {fault}, as in https://api.example.com:8443"));
        let url = url::Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = url.ok_or_else(|| refuse("is http:// or https://, a host and an optional port"))?;
        let has_user = !url.username().is_empty() || url.password().is_some();
        if has_user || url.path() != "/" || url.query().is_some() || url.fragment().is_some() {
            return Err(refuse("covers the whole host, so it has no user, path or query"));
        }
        match (url.host_str(), url.port_or_known_default()) {
            (Some(host), Some(port)) if !host.contains('*') => {
                Ok(Self { scheme: url.scheme().into(), host: host.into(), port })
            }
            _ => Err(refuse("names one host, with no wildcard")),
        }
    }
}

impl fmt::Display for AllowedHost {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}:{}", self.scheme, self.host, self.port)
    }
}
