//! Refuses a server that may evict Penstock's keys: it would drop a lock with its holders, and nobody would notice.

use super::{fault::Fault, node::Node};
use crate::printable;

/// A `volatile-*` policy spares Penstock's keys, since none has an expiry.
pub(super) fn rule_out(node: &Node) -> Result<(), Fault> {
    let memory = node.memory.as_ref().map_err(Fault::clone)?;
    let is_bounded = memory.get("maxmemory").is_none_or(|bytes| bytes != "0");
    let address = &node.address;
    match memory.get("maxmemory_policy") {
        Some(policy) if policy.starts_with("allkeys") && is_bounded => Err(Fault::rejected(format!(
            "Redis at {address} may evict held permits, since its maxmemory-policy is {}: run `CONFIG SET \
             maxmemory-policy noeviction`, or give Penstock a Redis of its own",
            printable(policy)
        ))),
        Some(_) => Ok(()),
        None => Err(Fault::rejected(format!(
            "Redis at {address} may evict held permits, since INFO hides its maxmemory-policy: use one that shows it"
        ))),
    }
}
