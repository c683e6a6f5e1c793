//! What one primary's `INFO` says about it.

use std::collections::HashMap;

use redis::cmd;

use super::finding::{ok, problem, warning};
use crate::{
    Finding,
    backend::redis::node::{Node, info_fields},
    printable,
};

type Info = HashMap<String, String>;

pub(super) async fn examine(node: &Node) -> Vec<Finding> {
    match node.query::<String>(&cmd("INFO")).await.map(|info| info_fields(&info)) {
        Ok(info) => vec![eviction(&info), persistence(&info), replicas(&info)],
        Err(fault) => vec![problem("settings", fault.error.to_string(), "run the check again")],
    }
}

fn number(info: &Info, field: &str) -> Option<u64> {
    info.get(field)?.parse().ok()
}

fn eviction(info: &Info) -> Finding {
    let policy = printable(info.get("maxmemory_policy").map_or("", String::as_str));
    let [used, most] = ["used_memory", "maxmemory"].map(|field| number(info, field).unwrap_or(0));
    let fix = "CONFIG SET maxmemory-policy noeviction";
    if policy.starts_with("allkeys") {
        let message =
            format!("maxmemory-policy is {policy}: with a maxmemory it may evict held permits, and is refused");
        if most == 0 { warning("eviction", message, fix) } else { problem("eviction", message, fix) }
    } else if most != 0 && used >= most / 10 * 9 {
        let full = used.saturating_mul(100) / most;
        let message = format!("memory is {full}% full: locks go on working, but events are dropped");
        warning("eviction", message, "raise maxmemory, or remove other data")
    } else if policy.starts_with("volatile") {
        let message =
            format!("maxmemory-policy is {policy}: it spares Penstock's keys only while nobody gives them an expiry");
        warning("eviction", message, fix)
    } else {
        ok("eviction", format!("maxmemory-policy is {policy}"))
    }
}

fn persistence(info: &Info) -> Finding {
    let state = match number(info, "aof_enabled") {
        Some(1) => return ok("persistence", "the append-only file is on"),
        Some(_) => "is off",
        None => "may be off (INFO does not say)",
    };
    let message = format!(
        "the append-only file {state}: after a restart, declarations come back only from clients that were connected"
    );
    warning("persistence", message, "set appendonly yes in redis.conf")
}

fn replicas(info: &Info) -> Finding {
    let state = match number(info, "connected_slaves") {
        Some(count @ 1..) => {
            return ok("replicas", format!("{count} connected; minReplicas makes grants wait for them"));
        }
        Some(0) => "no replica",
        None => "perhaps no replica (INFO does not say)",
    };
    let message = format!("{state}: while this server is down, nothing is granted");
    warning("replicas", message, "if that is too long, add a replica under Sentinel or Cluster")
}
