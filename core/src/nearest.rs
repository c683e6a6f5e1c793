//! Finds the declared name that an undeclared one was probably meant to be.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use futures::future::try_join_all;

use crate::{
    ResourceId, Result,
    proto::Op,
    session::{Extent, SharedSession},
};

/// Many refusals in a row list the resources once for all of them.
pub(crate) const LISTING_KEPT: Duration = Duration::from_secs(10);

/// A listing also has resources that are merely in use. So many of the nearest are asked for a declaration.
const MAX_CANDIDATES: usize = 16;

/// A declared resource of the same kind: with a near name in the same namespace, or the same name in another.
/// It may go by a listing that is younger than `max_age`.
pub(crate) async fn nearest_declared(
    session: &SharedSession,
    id: &ResourceId,
    max_age: Duration,
) -> Result<Option<ResourceId>> {
    let listing = listing(session, max_age).await?;
    let mut near = Vec::new();
    for other in listing.iter() {
        near.extend(distance(id, other).map(|distance| (distance, other)));
        // Leases are renewed on this runtime too.
        tokio::task::coop::consume_budget().await;
    }
    near.sort();
    near.dedup();
    let declared = near.into_iter().take(MAX_CANDIDATES).map(|(_, other)| if_declared(session, other.clone()));
    let declared: Vec<_> = declared.collect();
    Ok(try_join_all(declared).await?.into_iter().flatten().next())
}

async fn listing(session: &SharedSession, max_age: Duration) -> Result<Arc<[ResourceId]>> {
    let mut last = session.listing.lock().await;
    if let Some((at, ids)) = &*last
        && at.elapsed() < max_age
    {
        return Ok(ids.clone());
    }
    let ids: Arc<[ResourceId]> = session.backend.list(None, Extent::Sample).await?.into();
    *last = Some((Instant::now(), ids.clone()));
    Ok(ids)
}

async fn if_declared(session: &SharedSession, id: ResourceId) -> Result<Option<ResourceId>> {
    let resource = session.resource(id.clone());
    let (_, view) = session.call(&resource, Op::Read { watch: false }).await?;
    Ok(view.is_declared().then_some(id))
}

/// How many edits apart the names are, and the namespaces; `None` unless `other` is near.
fn distance(id: &ResourceId, other: &ResourceId) -> Option<(usize, usize)> {
    if id.kind != other.kind || id == other {
        return None;
    }
    if id.namespace != other.namespace {
        return (id.name == other.name).then(|| (0, edits(id.namespace.as_str(), other.namespace.as_str())));
    }
    let (name, other) = (id.name.as_str(), other.name.as_str());
    let most = (other.chars().count() / 3).max(1);
    if name.chars().count().abs_diff(other.chars().count()) > most {
        return None;
    }
    Some((edits(name, other), 0)).filter(|(edits, _)| *edits <= most)
}

fn edits(one: &str, other: &str) -> usize {
    strsim::osa_distance(&one.to_lowercase(), &other.to_lowercase())
}
