//! Checks whether a Redis is set up to keep limits safely.

use std::collections::HashMap;

use redis::cmd;

use super::{
    fault::Remedy,
    keys::Partition,
    node::{Node, info_fields},
    topology::{Topology, Track},
};
use crate::{Finding, Severity, printable};

/// Commands that Penstock needs, with arguments of the right shape to follow a key.
const PROBES: &[(&str, &[&str])] = &[
    ("GET", &[]),
    ("SET", &["", "XX"]),
    ("DEL", &[]),
    ("HGET", &["f"]),
    ("HMGET", &["f"]),
    ("HSET", &["f", ""]),
    ("HDEL", &["f"]),
    ("HSCAN", &["0"]),
    ("ZADD", &["XX", "0", "m"]),
    ("ZREM", &["m"]),
    ("ZRANGEBYLEX", &["-", "+"]),
    ("ZLEXCOUNT", &["-", "+"]),
    ("ZCOUNT", &["0", "0"]),
    ("ZREMRANGEBYRANK", &["0", "0"]),
    ("XADD", &["*", "f", ""]),
    ("XREVRANGE", &["+", "-"]),
    ("SPUBLISH", &[""]),
];

/// Says whether the user may run a command, without running it.
const MAY_RUN: &str = "#!lua flags=no-writes\nreturn redis.acl_check_cmd(unpack(ARGV)) and 1 or 0";

fn finding(check: &'static str, severity: Severity, message: String, fix: &str) -> Finding {
    Finding { check, severity, message, fix: (severity != Severity::Ok).then(|| fix.to_owned()) }
}

pub(super) async fn examine(topology: &Topology) -> Vec<Finding> {
    let config = &topology.config;
    let partition = topology.partition(0);
    let found = async {
        Ok::<_, super::fault::Fault>((topology.primaries().await?, topology.primary_of(&partition, Track::Main).await?))
    };
    let (primaries, first) = match found.await {
        Ok(found) => found,
        Err(fault) => {
            return vec![finding("connection", Severity::Problem, fault.error.to_string(), "bring Redis back")];
        }
    };
    let shape = match (topology.clustered, &config.service) {
        (true, _) => format!("a Cluster with locks on {} primaries", primaries.len()),
        (false, Some(_)) => format!("Sentinel, with the primary at {}", first.address),
        (false, None) => "a single server".to_owned(),
    };
    let mut findings = vec![finding("connection", Severity::Ok, format!("{config} is {shape}"), "")];
    let version = format!("{} {}", printable(first.said("server")), printable(first.said("version")));
    findings.push(finding("version", Severity::Ok, version, ""));
    findings.push(rights(&first, &partition).await);
    for node in &primaries {
        let info = node.query::<String>(cmd("INFO").arg("memory").arg("persistence").arg("replication")).await;
        let mut found = match info {
            Ok(info) => {
                let info = info_fields(&info);
                vec![eviction(&info), persistence(&info), replicas(&info)]
            }
            Err(_) => vec![finding(
                "settings",
                Severity::Warning,
                "INFO is denied, so eviction, persistence and replicas are unchecked, and a new client cannot tell \
                 that a failover has just happened"
                    .to_owned(),
                "allow +info; or check in your provider's console that maxmemory-policy is noeviction",
            )],
        };
        if primaries.len() > 1 {
            found.iter_mut().for_each(|finding| finding.message.insert_str(0, &format!("{}: ", node.address)));
        }
        findings.append(&mut found);
    }
    findings
}

async fn rights(node: &Node, partition: &Partition) -> Finding {
    let key = format!("{}probe", partition.keys);
    let keyed = PROBES.iter().map(|(name, rest)| [&[*name, key.as_str()], *rest].concat());
    let others = [vec!["TIME"], vec!["SCAN", "0"], vec!["XREAD", "STREAMS", &key, "0"]];
    let mut denied = Vec::new();
    for probe in keyed.chain(others) {
        match node.query::<bool>(cmd("EVAL").arg(MAY_RUN).arg(0).arg(&probe)).await {
            Ok(true) => {}
            Ok(false) => denied.push(format!("+{}", probe[0].to_ascii_lowercase())),
            // A command that was renamed away is unknown to the check.
            Err(fault) if fault.remedy == Remedy::None => denied.push(format!("+{}", probe[0].to_ascii_lowercase())),
            Err(fault) => {
                return finding("acl", Severity::Problem, fault.error.to_string(), "run the check again");
            }
        }
    }
    if denied.is_empty() {
        return finding("acl", Severity::Ok, "the user has every right that Penstock needs".to_owned(), "");
    }
    let denied = denied.join(" ");
    let fix = format!("ACL SETUSER <user> ~penstock:* &penstock:* {denied}");
    finding("acl", Severity::Problem, format!("the user lacks {denied}"), &fix)
}

fn number(info: &HashMap<String, String>, field: &str) -> u64 {
    info.get(field).and_then(|value| value.parse().ok()).unwrap_or(0)
}

fn eviction(info: &HashMap<String, String>) -> Finding {
    let policy = printable(info.get("maxmemory_policy").map_or("unknown", String::as_str));
    let (used, most) = (number(info, "used_memory"), number(info, "maxmemory"));
    let fix = "CONFIG SET maxmemory-policy noeviction";
    if policy.starts_with("allkeys") {
        let severity = if most == 0 { Severity::Warning } else { Severity::Problem };
        finding("eviction", severity, format!("maxmemory-policy is {policy}: a full Redis may evict held permits"), fix)
    } else if most != 0 && used >= most / 10 * 9 {
        let message = format!("memory is {}% full: locks go on working, but events are dropped", used * 100 / most);
        finding("eviction", Severity::Warning, message, "raise maxmemory, or remove other data")
    } else if policy.starts_with("volatile") {
        let message =
            format!("maxmemory-policy is {policy}: it spares Penstock's keys only while nobody gives them an expiry");
        finding("eviction", Severity::Warning, message, fix)
    } else {
        finding("eviction", Severity::Ok, format!("maxmemory-policy is {policy}"), "")
    }
}

fn persistence(info: &HashMap<String, String>) -> Finding {
    if number(info, "aof_enabled") == 1 {
        return finding("persistence", Severity::Ok, "the append-only file is on".to_owned(), "");
    }
    let message =
        "the append-only file is off: after a restart, declarations come back only from clients that were connected";
    finding("persistence", Severity::Warning, message.to_owned(), "set appendonly yes in redis.conf")
}

fn replicas(info: &HashMap<String, String>) -> Finding {
    match number(info, "connected_slaves") {
        0 => finding(
            "replicas",
            Severity::Warning,
            "no replica: while this server is down, nothing is granted".to_owned(),
            "if that is too long, add a replica under Sentinel or Cluster",
        ),
        count => {
            finding("replicas", Severity::Ok, format!("{count} connected; minReplicas makes grants wait for them"), "")
        }
    }
}
