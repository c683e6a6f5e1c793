//! What a component says about its activities, checked.

use std::collections::BTreeMap;
use std::time::Duration;

use penstock_core::{Client, Cost, Key, Lease, Lock, MaxLocks, Name, Note, Rates, Threshold, Tracker, Weight};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::bindings::{activities, types};
use crate::text::tame;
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
    /// The limit while no Lock of this name is declared. Here alone it has a default, of 5.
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
    /// By rate, what a grant costs where that is not 1.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub cost: BTreeMap<String, u64>,
    /// By rate, the input's field, or a JSON Pointer, that gives the cost.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub cost_from: BTreeMap<String, String>,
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
        let mut lock = Self {
            name: request.name.try_into()?,
            max_locks: request.max_locks.map(MaxLocks::new).transpose()?.unwrap_or_default(),
            weight: request.weight.map(Weight::new).transpose()?.unwrap_or_default(),
            priority: request.priority.unwrap_or(0),
            key: request.key.map(Key::try_from).transpose()?,
            key_from,
            lease_seconds: request.lease_ms.map(|ms| Lease::new(Duration::from_millis(ms))).transpose()?,
            note: request.note.map(Note::try_from).transpose()?,
            cost: BTreeMap::new(),
            cost_from: BTreeMap::new(),
        };
        for (name, json) in &request.extensions {
            match name.as_str() {
                "cost" => lock.cost.extend(by_rate::<u64>(name, json, "a whole number, 0 or more")?),
                "cost-from" => lock.cost_from.extend(by_rate::<String>(name, json, "a field of the input")?),
                _ => return Err(unknown(name)),
            }
        }
        lock.check().map(|()| lock)
    }

    fn check(&self) -> Result<()> {
        let is_field = |field: &String| (1..=512).contains(&field.len()) && !field.contains(char::is_control);
        if !self.key_from.iter().chain(self.cost_from.values()).all(is_field) {
            return Err(Error::invalid("key_from and cost_from must be 1 to 512 bytes, with no control character"));
        }
        if self.key.is_some() && self.key_from.is_some() {
            return Err(Error::invalid("a lock has one key: give key or key_from, not both"));
        }
        if self.cost.len() + self.cost_from.len() > Rates::MAX {
            return Err(Error::invalid(format!("a lock has at most {} rates to name a cost for", Rates::MAX)));
        }
        for rate in self.cost_from.keys() {
            Cost::new(rate, 0)?;
            if self.cost.contains_key(rate) {
                return Err(Error::invalid(format!("the rate {rate} has one cost: give cost or cost_from, not both")));
            }
        }
        Ok(())
    }

    /// The handle, still without what it takes from the input.
    pub(crate) fn handle(&self, client: &Client) -> Result<Lock> {
        Ok(self.handle_without_limit(client)?.max_locks(self.max_locks))
    }

    /// The same for a guest that names no limit, which only a declared lock admits.
    pub(crate) fn handle_without_limit(&self, client: &Client) -> Result<Lock> {
        let lock = client.lock(self.name.as_str())?.weight(self.weight).priority(self.priority);
        let lock = self.key.iter().cloned().fold(lock, Lock::key);
        let lock = self.lease_seconds.into_iter().fold(lock, Lock::lease);
        let lock = self.note.iter().cloned().fold(lock, Lock::note);
        Ok(self.cost.iter().try_fold(lock, |lock, (rate, amount)| lock.cost(rate, *amount))?)
    }

    /// Gives the handle the key and the costs that come from the input.
    pub(crate) fn for_input(&self, mut lock: Lock, input: &str) -> Result<Lock> {
        if self.key_from.is_none() && self.cost_from.is_empty() {
            return Ok(lock);
        }
        let input: Value = serde_json::from_str(input)
            .map_err(|error| Error::invalid(error).within(format!("the lock {} reads the input", self.name)))?;
        if let Some(field) = &self.key_from {
            lock = lock.key(self.read(&input, field, "key", "a string or a whole number", |value| match value {
                Value::String(text) => Some(text.parse()),
                Value::Number(number) if !number.is_f64() => Some(Key::new(number.to_string())),
                _ => None,
            })?);
        }
        for (rate, field) in &self.cost_from {
            let with_cost = |value: &Value| value.as_u64().map(|amount| lock.cost(rate, amount));
            lock = self.read(&input, field, &format!("cost of {rate}"), "a whole number, 0 or more", with_cost)?;
        }
        Ok(lock)
    }

    /// A missing value is refused: running without it would get round the tenant's limit, or the rate.
    fn read<T>(
        &self,
        input: &Value,
        field: &str,
        what: &str,
        expected: &str,
        convert: impl FnOnce(&Value) -> Option<penstock_core::Result<T>>,
    ) -> Result<T> {
        let place = || format!("the lock {} takes its {what} from the input's {field:?}", self.name);
        let value = if field.starts_with('/') { input.pointer(field) } else { input.get(field) };
        let value = value.ok_or_else(|| Error::invalid(format!("{}, which is missing; add it", place())))?;
        let converted =
            convert(value).ok_or_else(|| Error::invalid(format!("{}, which must be {expected}", place())))?;
        converted.map_err(|error| Error::from(error).within(place()))
    }
}

fn by_rate<T: DeserializeOwned>(setting: &str, json: &str, each: &str) -> Result<BTreeMap<String, T>> {
    serde_json::from_str(json).map_err(|_| Error::invalid(format!("{setting} must give each rate's name {each}")))
}

impl NeededTracker {
    pub(crate) fn from_guest(request: types::TrackerRequest) -> Result<Self> {
        refuse_unknown(&request.extensions)?;
        Ok(Self {
            name: request.name.try_into()?,
            threshold: request.threshold.map(Threshold::new).transpose()?.unwrap_or_default(),
            note: request.note.map(Note::try_from).transpose()?,
        })
    }

    pub(crate) fn handle(&self, client: &Client) -> Result<Tracker> {
        let tracker = client.tracker(self.name.as_str())?.threshold(self.threshold);
        Ok(self.note.iter().cloned().fold(tracker, Tracker::note))
    }
}

fn refuse_unknown(extensions: &[(String, String)]) -> Result<()> {
    extensions.first().map_or(Ok(()), |(name, _)| Err(unknown(name)))
}

/// A setting from a later WIT may be a limit, so it is never ignored.
fn unknown(setting: &str) -> Error {
    Error::invalid(format!("the setting {setting:?} needs a newer Penstock; upgrade it"))
}
