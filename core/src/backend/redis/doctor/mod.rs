//! Checks whether a Redis is set up to keep limits safely.

mod finding;
mod partitions;
mod rights;
mod settings;

use self::finding::{ok, problem};
use super::{
    fault::Fault,
    topology::{Topology, is_replica},
};
use crate::{Finding, printable, proto::lane::Track};

pub(super) async fn examine(topology: &Topology) -> Vec<Finding> {
    let unusable = |fault: Fault| vec![problem("connection", fault.error.to_string(), "bring a primary back")];
    examine_primaries(topology).await.unwrap_or_else(unusable)
}

async fn examine_primaries(topology: &Topology) -> Result<Vec<Finding>, Fault> {
    let (config, partition) = (&topology.config, topology.partition(0));
    let (primaries, first) = (topology.primaries().await?, topology.primary_of(&partition, Track::Main).await?);
    for node in &primaries {
        if is_replica(node).await? {
            return Err(Fault::replica(&node.address));
        }
    }
    let shape = match (topology.is_cluster(), &config.service) {
        (true, _) => format!("a Cluster with locks on {} primaries", primaries.len()),
        (false, Some(_)) => format!("Sentinel, with the primary at {}", first.address),
        (false, None) => "a single server".to_owned(),
    };
    let version = format!("{} {}", printable(first.said("server")), printable(first.said("version")));
    let mut findings = vec![ok("connection", format!("{config} is {shape}")), ok("version", version)];
    findings.extend(rights::examine(&first, &partition).await);
    findings.extend(partitions::examine(topology).await);
    for node in &primaries {
        let mut found = settings::examine(node).await;
        if primaries.len() > 1 {
            found.iter_mut().for_each(|finding| finding.message.insert_str(0, &format!("{}: ", node.address)));
        }
        findings.append(&mut found);
    }
    Ok(findings)
}
