//! What went wrong with Redis, and what to do about it.

use std::fmt;

use redis::RedisError;

use super::{config::Address, keys::FORMAT};
use crate::{Error, ErrorKind, printable};

pub(super) const REPAIR_CLUSTER: &str = "if it lasts, run `redis-cli --cluster fix` on a node";

const TOO_MANY_CLIENTS: &str = "max number of clients";

#[derive(Clone, Debug)]
pub(super) struct Fault {
    pub remedy: Remedy,
    pub error: Error,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Remedy {
    /// Load the rules again.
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

    /// Redis answers, but does not serve just now.
    pub fn refusing(address: impl fmt::Display, why: impl fmt::Display, fix: &str) -> Self {
        let message = format!("Redis at {address} cannot serve just now ({why}): {fix}");
        Self { remedy: Remedy::Relocate, error: Error::unavailable(message) }
    }

    /// Transient, since a failover makes any address lead to a replica for a moment.
    pub fn replica(address: &Address) -> Self {
        let fix = "unless a failover is under way, name the primary, or its Sentinels";
        Self::refusing(address, "it is a replica, and only a primary may grant", fix).on_new_connection()
    }

    fn on_new_connection(self) -> Self {
        Self { remedy: Remedy::Reconnect, ..self }
    }

    pub fn rejected(message: String) -> Self {
        Self { remedy: Remedy::None, error: Error::new(ErrorKind::Rejected, message) }
    }

    /// `INFO` is denied, or has no run id.
    pub fn anonymous(address: &Address) -> Self {
        Self::rejected(format!(
            "Redis at {address} does not tell its run id in INFO, so a restart or failover could pass unnoticed: \
             allow INFO, as with `ACL SETUSER <user> +info`"
        ))
    }

    pub fn garbled(address: &Address) -> Self {
        Self::unreachable(address, "its answer could not be read")
    }

    /// The server behind a live connection is another, which must be greeted like a new one.
    pub fn replaced(address: &Address) -> Self {
        Self { remedy: Remedy::Reload, error: Error::unavailable(format!("Redis at {address} was replaced just now")) }
    }

    /// Classifies the error of a command that carried no secret.
    pub fn of(address: &Address, error: &RedisError) -> Self {
        let Some(code) = error.code() else {
            return Self::of_transport(address, error);
        };
        let detail = printable(error.detail().unwrap_or(""));
        let refusing = |fix| Self::refusing(address, format_args!("{code} {detail}"), fix);
        let moving = |slot: &str| Self::refusing(address, format_args!("{slot} is being moved"), REPAIR_CLUSTER);
        let reload = || Self { remedy: Remedy::Reload, ..refusing("try again") };
        match code {
            "NOSCRIPT" => reload(),
            "ERR" if detail.starts_with("Function not found") => reload(),
            "ASK" => moving(&format!("slot {}", detail.split(' ').next().unwrap_or(""))),
            "TRYAGAIN" => moving("a slot"),
            "ERR" if detail.contains("non local key") => moving("a slot"),
            "MOVED" | "CLUSTERDOWN" => refusing(REPAIR_CLUSTER),
            "BUSY" => refusing("wait for the script that is running, or end it"),
            "NOREPLICAS" => refusing("bring the replicas back, or lower min-replicas-to-write"),
            "MISCONF" => refusing("let it write to its disk again"),
            "OOM" => refusing("raise maxmemory, or remove other data"),
            "LOADING" => refusing("wait until it has loaded its data").on_new_connection(),
            "READONLY" | "MASTERDOWN" | "UNBLOCKED" => Self::replica(address),
            "ERR" if detail.starts_with(TOO_MANY_CLIENTS) => refusing("raise maxclients").on_new_connection(),
            // An unknown command's error repeats its arguments, which may be anyone's words.
            "ERR" if detail.contains("replica") && !detail.starts_with("unknown command") => Self::replica(address),
            "PENSTOCKFORMAT" => Self::rejected(format!(
                "Redis at {address} holds Penstock state in format {detail}, and this client reads format {FORMAT}: \
                 upgrade Penstock"
            )),
            "PENSTOCKOLD" => Self::rejected(format!(
                "Redis at {address} is in use by Penstock 0.1 (clients connected: {detail}), which cannot share it with \
                 this version: stop those clients, or shut them out with `penstock init --upgrade`"
            )),
            "PENSTOCKINFO" => Self::anonymous(address),
            "PENSTOCKTIME" => Self::rejected(format!(
                "Redis at {address} refuses TIME inside scripts, and leases need the server's clock: allow +time, or \
                 use a server that has it"
            )),
            _ if code == "NOPERM" || detail.contains("ACL") || detail.contains("user executing the script") => {
                Self::rejected(format!(
                    "Redis at {address} denies a right that Penstock needs ({detail}): `penstock doctor` lists them \
                     where it can connect, and docs/reference/redis.md has the least ACL"
                ))
            }
            _ => Self::rejected(format!("Redis at {address} refused a command: {} {detail}", printable(code))),
        }
    }

    /// Classifies a failure to log in with the settings in `variables`. What Redis said is left out, as it may
    /// repeat the password.
    pub fn of_login(address: &Address, error: &RedisError, variables: &str, tls: bool) -> Self {
        const NO_RESP3: &str =
            "has no HELLO 3: Penstock needs Redis 7.0 or later, or Valkey, and any proxy must pass RESP3";
        let detail = error.detail().unwrap_or("");
        let advice = match (error.kind(), error.code()) {
            (redis::ErrorKind::RESP3NotSupported, _) | (_, Some("NOPROTO")) => NO_RESP3.to_owned(),
            (redis::ErrorKind::AuthenticationFailed, _) | (_, Some("WRONGPASS")) => {
                format!("refused the user name or password: check {variables}")
            }
            (_, Some("NOAUTH")) => format!("wants a password: check {variables}"),
            (_, Some("DENIED")) => "is in protected mode: give it a password".to_owned(),
            _ if detail.contains("SELECT") || detail.contains("DB index") || detail.contains("'select'") => {
                "has no database of that number for this user: leave it out of the URL".to_owned()
            }
            _ if detail.starts_with("unknown command") => NO_RESP3.to_owned(),
            _ if detail.starts_with(TOO_MANY_CLIENTS) => return Self::of(address, error),
            (_, Some(code)) => {
                let why = format!("it answered the login with {}", printable(code));
                return Self::refusing(address, why, "see its log").on_new_connection();
            }
            (_, None) if !tls => {
                return Self::unreachable(
                    address,
                    "it hung up or does not answer like Redis; for TLS, write rediss://",
                );
            }
            (redis::ErrorKind::Io, None) => return Self::of_transport(address, error),
            (_, None) => return Self::unreachable(address, "it does not answer like Redis"),
        };
        Self::rejected(format!("Redis at {address} {advice}"))
    }

    fn of_transport(address: &Address, error: &RedisError) -> Self {
        let why = printable(&error.to_string()).into_owned();
        // Under TLS 1.3 a server refuses a client's certificate only after the handshake.
        if why.to_ascii_lowercase().contains("certificate") || why.contains("fatal alert") {
            return Self::rejected(format!(
                "TLS with Redis at {address} failed ({why}): check PENSTOCK_REDIS_CERT_FILE and \
                 PENSTOCK_REDIS_KEY_FILE"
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
