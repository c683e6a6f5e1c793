//! Whether each partition can be served, and agrees with its server's clock.

use std::time::Duration;

use futures::future::join_all;
use redis::cmd;

use super::finding::{ok, problem, warning};
use crate::{
    Finding,
    backend::redis::{
        fault::{Fault, REPAIR_CLUSTER},
        topology::Topology,
    },
    proto::lane::Track,
};

/// A stored clock gains a microsecond with each token, and a failover may meet a clock a little behind.
const LARGEST_LEAD: Duration = Duration::from_secs(10);

/// Where a partition's root keeps its clock.
const ROOT_CLOCK: std::ops::Range<usize> = 9..17;

pub(super) async fn examine(topology: &Topology) -> Vec<Finding> {
    let leads = join_all((0..topology.partitions()).map(|index| lead_of_stored_clock(topology, index))).await;
    let faults: Vec<_> = leads.iter().filter_map(|lead| lead.as_ref().err()).collect();
    let mut findings = Vec::from_iter(leads.iter().flatten().max().copied().map(clock));
    match (faults.first(), topology.is_cluster()) {
        (None, false) => {}
        (None, true) => findings.push(ok("slots", "Penstock's slots are all served, and none is being moved")),
        (Some(fault), false) => findings.push(problem("clock", fault.error.to_string(), "run the check again")),
        (Some(fault), true) => {
            let message =
                format!("{} of Penstock's {} slots cannot be used. {}", faults.len(), leads.len(), fault.error);
            findings.push(problem("slots", message, REPAIR_CLUSTER));
        }
    }
    findings
}

async fn lead_of_stored_clock(topology: &Topology, index: usize) -> Result<Duration, Fault> {
    let partition = topology.partition(index);
    let node = topology.primary_of(&partition, Track::Main).await?;
    // A slot that is being moved serves the keys that it still has, so only an absent key shows the move.
    node.send(cmd("GET").arg(format!("{}probe", partition.keys))).await?;
    let root: Option<Vec<u8>> = node.query(cmd("GET").arg(&partition.root)).await?;
    let (seconds, micros): (u64, u64) = node.query(&cmd("TIME")).await?;
    let stored = root.and_then(|root| root.get(ROOT_CLOCK)?.try_into().ok()).map_or(0, u64::from_be_bytes);
    Ok(Duration::from_micros(stored)
        .saturating_sub(Duration::from_secs(seconds))
        .saturating_sub(Duration::from_micros(micros)))
}

fn clock(lead: Duration) -> Finding {
    if lead <= LARGEST_LEAD {
        return ok("clock", "the server's clock agrees with the stored one");
    }
    let lead = humantime::format_duration(Duration::from_secs(lead.as_secs()));
    let message = format!(
        "the stored clock is {lead} ahead of the server's, which is slow or was set back. Tokens go on from the stored \
         one. When a clock steps forward, leases end early by that much"
    );
    warning("clock", message, "keep every server's clock right with NTP, and let it slew rather than step")
}
