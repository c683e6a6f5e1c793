//! The command line.

use std::env;
use std::net::SocketAddr;

use clap::{Parser, Subcommand};
use penstock_core::printable;

use crate::key::{Kind, is_dns_name};

/// Syncs Lock and Tracker resources to Redis, and their live state back to their status.
///
/// Redis is named by PENSTOCK_REDIS_URL and the other PENSTOCK_REDIS_* variables, and Kubernetes by
/// KUBECONFIG or the pod's service account. Logs are JSON lines on stderr; RUST_LOG sets their level.
#[derive(Debug, Parser)]
#[command(version, args_conflicts_with_subcommands = true)]
pub struct Args {
    /// Where to serve /healthz, /readyz and /metrics
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8080")]
    pub listen: SocketAddr,

    /// Watch this namespace; repeat it for more [default: every namespace]
    #[arg(long, value_name = "NS", value_delimiter = ',', value_parser = dns_label)]
    pub watch_namespace: Vec<String>,

    /// Marks this cluster's declarations in Redis [default: the UID of the kube-system namespace]
    #[arg(long, value_name = "ID", value_parser = cluster_id)]
    pub cluster_id: Option<String>,

    /// The Lease, in the operator's own namespace, through which its replicas elect a leader
    #[arg(long, value_name = "NAME", default_value = "penstock-operator", value_parser = dns_label)]
    pub lease_name: String,

    /// Make pods with the label penstock.dev/lock wait at their scheduling gate for a permit of that Lock
    #[arg(long)]
    pub pod_gate: bool,

    #[command(subcommand)]
    pub command: Option<Command>,
}

impl Args {
    /// Exits on a mistake. clap quotes what it refuses, so the message comes from arguments that are fit to print.
    pub fn read() -> Self {
        Self::try_parse().unwrap_or_else(|error| {
            let arguments = env::args_os().map(|argument| printable(&argument.to_string_lossy()).into_owned());
            Self::try_parse_from(arguments).err().unwrap_or(error).exit()
        })
    }
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Print the CustomResourceDefinitions as YAML
    Crds {
        /// Print only this one
        kind: Option<Kind>,
    },
}

fn dns_label(text: &str) -> Result<String, &'static str> {
    (text.len() <= 63 && is_dns_name(text))
        .then(|| text.to_owned())
        .ok_or("use 1 to 63 lower-case letters, digits and inner hyphens")
}

fn cluster_id(text: &str) -> Result<String, &'static str> {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
    ((1..=63).contains(&text.len()) && text.bytes().all(allowed))
        .then(|| text.to_owned())
        .ok_or("use 1 to 63 letters, digits, hyphens, dots and underscores")
}
