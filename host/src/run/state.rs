//! The state that a run's activities share in memory.

use std::time::Instant;

use chrono::{SecondsFormat, Utc};
use parking_lot::Mutex;

use crate::payload::check_json;
use crate::store::{State, StateType};
use crate::{MAX_PAYLOAD, Result, Run};

#[derive(Default)]
pub(crate) struct RunState(Mutex<Option<Snapshot>>);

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
    pub(crate) async fn get(&self, run: &Run) -> Result<String> {
        let ttl = run.host().settings.run_state_ttl;
        let fresh = |snapshot: &Option<Snapshot>| {
            snapshot.as_ref().filter(|snapshot| snapshot.taken.elapsed() < ttl).map(|snapshot| snapshot.json.clone())
        };
        if let Some(json) = fresh(&self.0.lock()) {
            return Ok(json);
        }
        let arguments = run.workflow_args(run.workflow_id()).await?;
        // What another activity set during the load is newer than what was loaded.
        let mut snapshot = self.0.lock();
        Ok(fresh(&snapshot).unwrap_or_else(|| snapshot.insert(Snapshot::new(&arguments)).json.clone()))
    }

    pub(crate) fn set(&self, arguments: &str) -> Result<()> {
        check_json("the run state", arguments, MAX_PAYLOAD)?;
        *self.0.lock() = Some(Snapshot::new(&arguments.parse()?));
        Ok(())
    }

    pub(crate) fn clean(&self) {
        *self.0.lock() = None;
    }
}

impl Run {
    /// The configuration stored under an id, with this run's ids and folders on top.
    pub(crate) async fn workflow_args(&self, stored_as: &str) -> Result<State> {
        let settings = &self.host().settings;
        let mut arguments = match &settings.store {
            Some(store) => store.get_state(stored_as, StateType::Workflows).await?,
            None => State::default(),
        };
        for (key, value) in [
            ("workflow_id", self.workflow_id()),
            ("workflow_run_id", self.run_id()),
            ("output_prefix", &settings.output_root.to_string_lossy()),
            ("output_path", &self.output_path().to_string_lossy()),
        ] {
            arguments.set(key, &serde_json::Value::from(value).to_string())?;
        }
        if arguments.get("metadata").is_none() {
            arguments.set("metadata", "{}")?;
        }
        Ok(arguments)
    }
}
