//! The state that a run's activities share in memory.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use chrono::{SecondsFormat, Utc};
use parking_lot::Mutex;
use penstock_data::store::State;

use crate::payload::check_json;
use crate::{Error, MAX_PAYLOAD, Result};

const MAX_VALUES: usize = 1024;

#[derive(Default)]
pub(crate) struct RunState {
    arguments: Mutex<Option<Snapshot>>,
    /// The activities' own, as JSON. Loading the arguments again leaves them alone.
    values: Mutex<HashMap<String, String>>,
}

struct Snapshot {
    json: String,
    taken: Instant,
}

impl Snapshot {
    fn new(arguments: &State) -> Self {
        let now = Utc::now().to_rfc3339_opts(SecondsFormat::Millis, true);
        Self { json: format!(r#"{{"workflow_args":{arguments},"last_updated":"{now}"}}"#), taken: Instant::now() }
    }
}

impl RunState {
    /// Awaits `load` only if there are no arguments younger than `ttl`.
    pub(super) async fn get(&self, ttl: Duration, load: impl Future<Output = Result<State>>) -> Result<String> {
        let fresh = |snapshot: &Option<Snapshot>| {
            snapshot.as_ref().filter(|snapshot| snapshot.taken.elapsed() < ttl).map(|snapshot| snapshot.json.clone())
        };
        if let Some(json) = fresh(&self.arguments.lock()) {
            return Ok(json);
        }
        let arguments = load.await?;
        // What another activity set during the load is newer than what was loaded.
        let mut snapshot = self.arguments.lock();
        Ok(fresh(&snapshot).unwrap_or_else(|| snapshot.insert(Snapshot::new(&arguments)).json.clone()))
    }

    pub(crate) fn set(&self, arguments: &str) -> Result<()> {
        check_json("the run state", arguments, MAX_PAYLOAD)?;
        *self.arguments.lock() = Some(Snapshot::new(&arguments.parse()?));
        Ok(())
    }

    pub(crate) fn value(&self, key: &str) -> Option<String> {
        self.values.lock().get(key).cloned()
    }

    pub(crate) fn set_value(&self, key: String, json: Option<String>) -> Result<()> {
        let Some(json) = json else {
            self.values.lock().remove(&key);
            return Ok(());
        };
        check_json("the run's value", &json, MAX_PAYLOAD)?;
        let mut values = self.values.lock();
        let others = || values.iter().filter(|(other, _)| **other != key);
        let bytes = others().chain([(&key, &json)]).map(|(key, json)| key.len() + json.len()).sum::<usize>();
        if others().count() == MAX_VALUES || bytes > MAX_PAYLOAD {
            let message =
                format!("a run keeps at most {MAX_VALUES} values, of 16 MiB in all; remove some, or use a file");
            return Err(Error::invalid(message));
        }
        values.insert(key, json);
        Ok(())
    }

    pub(crate) fn clean(&self) {
        self.values.lock().clear();
        *self.arguments.lock() = None;
    }
}
