//! What went wrong with Redis, and what to do about it.

use std::fmt;

use redis::RedisError;

use super::{config::Address, keys::FORMAT};
use crate::{Error, ErrorKind, printable};

#[derive(Clone, Debug)]
pub(super) struct Fault {
    pub remedy: Remedy,
    pub error: Error,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Remedy {
    /// Send the script's text again.
    Reload,
    /// The connection is sound, but the partition is elsewhere or on its way.
    Relocate,
    /// The connection is no good.
    Reconnect,
    /// Trying again will not help until someone changes something.
    None,
}

impl Fault {
    pub fn unreachable(address: impl fmt::Display, why: impl fmt::Display) -> Self {
        let message = format!("cannot reach Redis at {address} ({why}): check the address, and that Redis is running");
        Self { remedy: Remedy::Reconnect, error: Error::unavailable(message) }
    }

    pub fn rejected(message: String) -> Self {
        Self { remedy: Remedy::None, error: Error::new(ErrorKind::Rejected, message) }
    }

    pub fn garbled(address: &Address) -> Self {
        Self::unreachable(address, "its answer could not be read")
    }

    /// Classifies the error of a command that carried no secret.
    pub fn of(address: &Address, error: &RedisError) -> Self {
        let Some(code) = error.code() else {
            return Self::of_transport(address, error);
        };
        let detail = printable(error.detail().unwrap_or(""));
        let remedy = match code {
            "NOSCRIPT" => Remedy::Reload,
            "MOVED" | "ASK" | "TRYAGAIN" | "CLUSTERDOWN" | "BUSY" | "NOREPLICAS" | "MISCONF" | "OOM" => {
                Remedy::Relocate
            }
            "ERR" if detail.contains("non local key") => Remedy::Relocate,
            "READONLY" | "LOADING" | "MASTERDOWN" | "UNBLOCKED" => Remedy::Reconnect,
            "ERR" if detail.contains("replica") || detail.contains("max number of clients") => Remedy::Reconnect,
            "PENSTOCKFORMAT" => {
                return Self::rejected(format!(
                    "Redis at {address} holds Penstock state in format {detail}, and this client reads format {FORMAT}: \
                     upgrade Penstock"
                ));
            }
            _ if code == "NOPERM" || detail.contains("ACL") || detail.contains("user executing the script") => {
                return Self::rejected(format!(
                    "Redis at {address} denies a right that Penstock needs ({detail}): `penstock doctor` lists them"
                ));
            }
            _ => {
                return Self::rejected(format!("Redis at {address} refused a command: {} {detail}", printable(code)));
            }
        };
        Self { remedy, error: Error::unavailable(format!("Redis at {address} cannot serve just now: {code} {detail}")) }
    }

    /// Classifies a failure to connect and log in. What Redis said is left out, as it may repeat the password.
    pub fn of_login(address: &Address, error: &RedisError) -> Self {
        let detail = error.detail().unwrap_or("");
        let advice = match (error.kind(), error.code()) {
            (redis::ErrorKind::RESP3NotSupported, _) => "is too old: Penstock needs Redis 7.0 or later, or Valkey",
            (redis::ErrorKind::AuthenticationFailed, _) | (_, Some("WRONGPASS")) => {
                "refused the user name or password: check PENSTOCK_REDIS_USERNAME and PENSTOCK_REDIS_PASSWORD"
            }
            (_, Some("NOAUTH")) => "wants a password: set PENSTOCK_REDIS_PASSWORD",
            (_, Some("DENIED")) => "is in protected mode: give it a password",
            _ if detail.contains("SELECT") || detail.contains("DB index") || detail.contains("'select'") => {
                "has no database of that number for this user: leave it out of the URL"
            }
            (_, Some(code)) => {
                return Self::unreachable(address, format_args!("it answered {}", printable(code)));
            }
            (redis::ErrorKind::Io | redis::ErrorKind::InvalidClientConfig, None) => {
                return Self::of_transport(address, error);
            }
            (_, None) => return Self::unreachable(address, "it does not answer like Redis"),
        };
        Self::rejected(format!("Redis at {address} {advice}"))
    }

    fn of_transport(address: &Address, error: &RedisError) -> Self {
        let why = printable(&error.to_string()).into_owned();
        if why.to_ascii_lowercase().contains("certificate") {
            return Self::rejected(format!(
                "TLS with Redis at {address} failed ({why}): check PENSTOCK_REDIS_CA_FILE, \
                 PENSTOCK_REDIS_CERT_FILE and PENSTOCK_REDIS_KEY_FILE"
            ));
        }
        Self::unreachable(address, why)
    }
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        fault.error
    }
}
