//! What a client reports of its backend.

use serde::Serialize;

use crate::ResourceId;

/// An item of [`Client::updates`](crate::Client::updates).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Update {
    /// This resource changed since its status was last read.
    Changed(ResourceId),
    /// Changes may have been missed, or Redis may have lost data: read everything again.
    Resync,
}

/// Where [`Client::events`](crate::Client::events) starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum EventsFrom {
    /// With the oldest event still kept.
    Oldest,
    /// With the next event published.
    Now,
}

/// The result of one of [`Client::diagnose`](crate::Client::diagnose)'s checks.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Finding {
    /// What was checked, such as `eviction`.
    pub check: &'static str,
    /// How much it matters.
    pub severity: Severity,
    /// What was found.
    pub message: String,
    /// What to do about it.
    pub fix: Option<String>,
}

/// How much a [`Finding`] matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Severity {
    /// Nothing to do.
    Ok,
    /// Penstock works, with a weaker guarantee than it could have.
    Warning,
    /// Penstock does not work, or cannot keep its limits.
    Problem,
}
