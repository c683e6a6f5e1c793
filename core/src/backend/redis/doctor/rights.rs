//! What the user may run.

use redis::cmd;

use super::finding::{ok, problem};
use crate::{
    Finding,
    backend::redis::{
        fault::{Fault, Remedy},
        keys::Partition,
        node::Node,
    },
};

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
];

/// Says whether the user may run a command, without running it.
const MAY_RUN: &str = "#!lua flags=no-writes\nreturn redis.acl_check_cmd(unpack(ARGV)) and 1 or 0";

pub(super) async fn examine(node: &Node, partition: &Partition) -> Vec<Finding> {
    match futures::try_join!(needed(node, partition), functions(node, partition)) {
        Ok(findings) => <[_; 2]>::from(findings).into(),
        Err(fault) => vec![problem("acl", fault.error.to_string(), "run the check again")],
    }
}

async fn needed(node: &Node, partition: &Partition) -> Result<Finding, Fault> {
    if !may_run(node, partition, &["EVAL", "", "0"]).await? {
        let message = "the user may not run EVAL, so its other rights cannot be checked";
        return Ok(problem("acl", message, "ACL SETUSER <user> ~penstock:* +eval +evalsha"));
    }
    let key = format!("{}probe", partition.keys);
    let keyed = PROBES.iter().map(|(name, rest)| [&[*name, key.as_str()], *rest].concat());
    let publish = if node.lacks_sharded_channels() { "PUBLISH" } else { "SPUBLISH" };
    let others =
        [vec!["TIME"], vec!["INFO"], vec!["SCAN", "0"], vec!["XREAD", "STREAMS", &key, "0"], vec![publish, &key, ""]];
    let mut denied = Vec::new();
    for probe in keyed.chain(others) {
        if !may_run(node, partition, &probe).await? {
            denied.push(format!("+{}", probe[0].to_ascii_lowercase()));
        }
    }
    if denied.is_empty() {
        return Ok(ok("acl", "the user has every right that Penstock needs"));
    }
    let denied = denied.join(" ");
    let fix = format!("ACL SETUSER <user> ~penstock:* &penstock:* {denied}");
    Ok(problem("acl", format!("the user lacks {denied}"), &fix))
}

async fn functions(node: &Node, partition: &Partition) -> Result<Finding, Fault> {
    let allowed = may_run(node, partition, &["FCALL", "f", "0"]).await?
        && may_run(node, partition, &["FUNCTION", "LOAD", ""]).await?;
    let message = match allowed {
        true => "allowed: the rules stay loaded, as a library named penstock_<hash>",
        false => "not allowed: the same rules run as a script, which costs Redis more (allow +fcall +function|load)",
    };
    Ok(ok("functions", message))
}

/// It names a key only because some services refuse a script without one.
async fn may_run(node: &Node, partition: &Partition, command: &[&str]) -> Result<bool, Fault> {
    match node.query(cmd("EVAL").arg(MAY_RUN).arg(1).arg(&partition.root).arg(command)).await {
        // A command that was renamed away is unknown to the check.
        Err(fault) if fault.remedy == Remedy::None => Ok(false),
        answer => answer,
    }
}
