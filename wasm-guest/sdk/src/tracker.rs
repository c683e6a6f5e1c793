use std::time::Duration;

use crate::imports::trackers as host;
use crate::{Failure, millis, types};

/// A count of work in flight across the fleet.
#[derive(Clone, Debug)]
#[must_use]
pub struct Tracker {
    request: types::TrackerRequest,
    timeout_ms: Option<u64>,
}

impl Tracker {
    /// The tracker of this name.
    pub fn new(name: impl Into<String>) -> Self {
        let request = types::TrackerRequest { name: name.into(), threshold: None, note: None, extensions: Vec::new() };
        Self { request, timeout_ms: None }
    }

    /// The count at which it is busy, while no Tracker of this name is declared. Default 1.
    pub fn threshold(mut self, threshold: u32) -> Self {
        self.request.threshold = Some(threshold);
        self
    }

    /// What this instance is busy with.
    pub fn note(mut self, note: impl Into<String>) -> Self {
        self.request.note = Some(note.into());
        self
    }

    /// Bounds each wait, which then fails with the kind `wait_timeout`. Default 10 minutes.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout_ms = Some(millis(timeout));
        self
    }

    /// Counts one piece of work. It waits at a closed gate, unless this call already holds a guard
    /// or the gate of this tracker.
    pub fn increment(&self) -> Result<Guard, Failure> {
        host::increment(&self.request, None, self.timeout_ms).map(Guard).map_err(Failure::from_host)
    }

    /// Counts work that is part of a live [`Guard`] or [`Gate`] elsewhere, so it never waits.
    pub fn increment_under(&self, parent_id: &str) -> Result<Guard, Failure> {
        host::increment(&self.request, Some(parent_id), self.timeout_ms).map(Guard).map_err(Failure::from_host)
    }

    /// Whether the tracker is busy. An unreachable backend is a failure, never "idle".
    pub fn is_blocked(&self) -> Result<bool, Failure> {
        host::is_blocked(&self.request).map_err(Failure::from_host)
    }

    /// Waits until the tracker is idle.
    pub fn wait_if_blocked(&self) -> Result<(), Failure> {
        host::wait_if_blocked(&self.request, self.timeout_ms).map_err(Failure::from_host)
    }

    /// Closes the gate, so that new increments wait, then waits until the tracker is idle.
    pub fn drain(&self) -> Result<Gate, Failure> {
        host::drain(&self.request, self.timeout_ms).map(Gate).map_err(Failure::from_host)
    }
}

/// One piece of work, counted until this is dropped.
#[derive(Debug)]
#[must_use = "the work stops counting when the guard is dropped"]
pub struct Guard(host::Guard);

impl Guard {
    /// For [`Tracker::increment_under`].
    pub fn id(&self) -> String {
        self.0.id()
    }
}

/// The closed gate of an idle tracker, reopened when this is dropped.
#[derive(Debug)]
#[must_use = "the gate reopens when dropped"]
pub struct Gate(host::Gate);

impl Gate {
    /// For [`Tracker::increment_under`].
    pub fn id(&self) -> String {
        self.0.id()
    }

    /// The fencing token, which rises with each drain.
    pub fn token(&self) -> u64 {
        self.0.token()
    }
}
