//! The stored arguments that go into a run's logs, such as a tenant or an outside trace id.

use std::sync::Arc;

use parking_lot::RwLock;
use penstock_data::store::State;
use serde_json::{Map, Value};

use crate::text::tame;

const MAX_ARGS: usize = 32;
/// Of a name and of a value, since each line repeats them.
const MAX_BYTES: usize = 512;

#[derive(Default)]
pub(crate) struct LogArgs(RwLock<Selected>);

#[derive(Default)]
struct Selected {
    pairs: Vec<(String, String)>,
    json: Option<Arc<str>>,
}

impl LogArgs {
    /// Arguments with none of the prefix leave the earlier choice as it is.
    pub(super) fn select(&self, arguments: &State, prefix: &str) {
        let short = |text: &str| tame(&text[..text.floor_char_boundary(MAX_BYTES)]);
        let text = |json: &str| serde_json::from_str(json).unwrap_or_else(|_| json.to_owned());
        let chosen = arguments.iter().filter(|(name, json)| name.starts_with(prefix) && *json != "null");
        let pairs: Vec<_> = chosen.take(MAX_ARGS).map(|(name, json)| (short(name), short(&text(json)))).collect();
        if !prefix.is_empty() && !pairs.is_empty() {
            let object: Map<_, _> = pairs.iter().map(|(name, value)| (name.clone(), value.as_str().into())).collect();
            *self.0.write() = Selected { pairs, json: Some(Value::from(object).to_string().into()) };
        }
    }

    pub(crate) fn pairs(&self) -> Vec<(String, String)> {
        self.0.read().pairs.clone()
    }

    /// `tracing` fixes field names at compile time, so they travel as one object.
    pub(crate) fn json(&self) -> Option<Arc<str>> {
        self.0.read().json.clone()
    }
}
