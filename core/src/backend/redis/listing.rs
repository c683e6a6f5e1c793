//! Finds the locks and trackers among a Redis's keys.

use std::sync::Arc;

use super::{keys, retry::persist, topology::Topology};
use crate::{Error, ResourceId, Result, proto::RETRY_TIMEOUT, session::Extent};

/// How many keys each `SCAN` looks at.
const PAGE: usize = 2000;

/// How many pages of each primary a sample reads, and a whole listing at most.
const SAMPLE_PAGES: usize = 10;
const MAX_PAGES: usize = 50_000;

const MAX_LISTED: usize = 100_000;

/// The resources whose keys match, on every primary. Some may come twice.
pub(super) async fn scan(topology: Arc<Topology>, pattern: String, extent: Extent) -> Result<Vec<ResourceId>> {
    let pages = if extent == Extent::Sample { SAMPLE_PAGES } else { MAX_PAGES };
    let mut ids = Vec::new();
    for node in persist(&topology.config, RETRY_TIMEOUT, || topology.primaries()).await? {
        let mut cursor = 0_u64;
        for _ in 0..pages {
            let mut scan = redis::cmd("SCAN");
            scan.arg(cursor).arg("MATCH").arg(&pattern).arg("COUNT").arg(PAGE).arg("TYPE").arg("hash");
            let keys: Vec<String>;
            (cursor, keys) = node.query(&scan).await?;
            ids.extend(keys.iter().filter_map(|key| keys::resource_of(key)));
            if cursor == 0 || ids.len() > MAX_LISTED {
                break;
            }
        }
        if extent == Extent::Whole && (cursor != 0 || ids.len() > MAX_LISTED) {
            return Err(Error::invalid(format!(
                "Redis has too much to list (over {MAX_LISTED} locks and trackers, or {} keys on one server): \
                 name one namespace, or one lock or tracker",
                MAX_PAGES * PAGE
            )));
        }
    }
    Ok(ids)
}
