//! What a component says about its activities, checked.

use std::time::Duration;

use penstock_core::{Client, Key, Lease, Lock, MaxLocks, Name, Note, Threshold, Tracker, Weight};
use serde::Serialize;
use serde_json::Value;

use crate::imports::{activities, types};
use crate::payload::tame;
use crate::{Error, Result};

const MAX_NEEDS: usize = 64;

/// An activity's name and needs.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Definition {
    /// The name that callers use.
    pub name: String,
    /// What it does, on one line.
    pub description: Option<String>,
    /// The permits held around each attempt.
    pub locks: Vec<NeededLock>,
    /// The trackers that count each attempt.
    pub trackers: Vec<NeededTracker>,
}

/// A permit that an activity needs.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct NeededLock {
    /// The lock.
    pub name: Name,
    /// The limit while no Lock of this name is declared.
    pub max_locks: MaxLocks,
    /// How much of the limit the permit takes.
    pub weight: Weight,
    /// Higher goes first.
    pub priority: i32,
    /// A fixed key.
    pub key: Option<Key>,
    /// The input's field, or a JSON Pointer, that gives the key.
    pub key_from: Option<String>,
    /// The lease, where it is not the client's.
    pub lease_seconds: Option<Lease>,
    /// Shown beside the holder.
    pub note: Option<Note>,
}

/// A tracker that counts an activity.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct NeededTracker {
    /// The tracker.
    pub name: Name,
    /// The count at which it is busy, while no Tracker of this name is declared.
    pub threshold: Threshold,
    /// What the instance is busy with.
    pub note: Option<Note>,
}

impl Definition {
    pub(crate) fn from_guest(definition: activities::Definition) -> Result<Self> {
        let activities::Definition { name, description, locks, trackers, extensions, .. } = definition;
        if !(1..=253).contains(&name.len()) || name.contains(char::is_control) {
            return Err(Error::invalid("its name must be 1 to 253 bytes, with no control character"));
        }
        if locks.len().max(trackers.len()) > MAX_NEEDS {
            return Err(Error::invalid(format!("it may need at most {MAX_NEEDS} locks and {MAX_NEEDS} trackers")));
        }
        refuse_unknown(&extensions)?;
        let locks = locks.into_iter().map(|lock| NeededLock::from_guest(lock.request, lock.key_from));
        Ok(Self {
            name,
            description: description.map(|text| tame(&text.split_whitespace().collect::<Vec<_>>().join(" "))),
            locks: locks.collect::<Result<_>>()?,
            trackers: trackers.into_iter().map(NeededTracker::from_guest).collect::<Result<_>>()?,
        })
    }
}

impl NeededLock {
    pub(crate) fn from_guest(request: types::LockRequest, key_from: Option<String>) -> Result<Self> {
        refuse_unknown(&request.extensions)?;
        if key_from.as_ref().is_some_and(|field| !(1..=512).contains(&field.len()) || field.contains(char::is_control))
        {
            return Err(Error::invalid("key_from must be 1 to 512 bytes, with no control character"));
        }
        if request.key.is_some() && key_from.is_some() {
            return Err(Error::invalid("a lock has one key: give key or key_from, not both"));
        }
        Ok(Self {
            name: Name::new(request.name)?,
            max_locks: request.max_locks.map(MaxLocks::new).transpose()?.unwrap_or_default(),
            weight: request.weight.map(Weight::new).transpose()?.unwrap_or_default(),
            priority: request.priority.unwrap_or(0),
            key: request.key.map(Key::new).transpose()?,
            key_from,
            lease_seconds: request.lease_ms.map(|ms| Lease::new(Duration::from_millis(ms))).transpose()?,
            note: request.note.map(Note::new).transpose()?,
        })
    }

    /// The handle, still without a key from the input.
    pub(crate) fn handle(&self, client: &Client) -> Result<Lock> {
        let lock = client.lock(self.name.as_str())?;
        let lock = lock.max_locks(self.max_locks).weight(self.weight).priority(self.priority);
        let lock = self.key.iter().cloned().fold(lock, Lock::key);
        let lock = self.lease_seconds.into_iter().fold(lock, Lock::lease);
        Ok(self.note.iter().cloned().fold(lock, Lock::note))
    }

    /// A missing key is refused: running under no key would get round the tenant's limit.
    pub(crate) fn key_in(&self, field: &str, input: &str) -> Result<Key> {
        let place = || format!("the lock {} takes its key from the input's {field:?}", self.name);
        let input: Value = serde_json::from_str(input).map_err(|error| Error::invalid(error).within(place()))?;
        let value = if field.starts_with('/') { input.pointer(field) } else { input.get(field) };
        let key = match value {
            Some(Value::String(text)) => Key::new(text.as_str()),
            Some(Value::Number(number)) if !number.is_f64() => Key::new(number.to_string()),
            Some(_) => {
                return Err(Error::invalid(format!("{}, which must be a string or a whole number", place())));
            }
            None => {
                return Err(Error::invalid(format!("{}, which is missing; add it", place())));
            }
        };
        key.map_err(|error| Error::from(error).within(place()))
    }
}

impl NeededTracker {
    pub(crate) fn from_guest(request: types::TrackerRequest) -> Result<Self> {
        refuse_unknown(&request.extensions)?;
        Ok(Self {
            name: Name::new(request.name)?,
            threshold: request.threshold.map(Threshold::new).transpose()?.unwrap_or_default(),
            note: request.note.map(Note::new).transpose()?,
        })
    }

    pub(crate) fn handle(&self, client: &Client) -> Result<Tracker> {
        let tracker = client.tracker(self.name.as_str())?.threshold(self.threshold);
        Ok(self.note.iter().cloned().fold(tracker, Tracker::note))
    }
}

/// A setting from a later WIT may be a limit, so it is never ignored.
fn refuse_unknown(extensions: &[(String, String)]) -> Result<()> {
    match extensions.first() {
        Some((name, _)) => Err(Error::invalid(format!("the setting {name:?} needs a newer Penstock; upgrade it"))),
        None => Ok(()),
    }
}
