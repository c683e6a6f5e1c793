//! The guards and drains of the `penstock exec` commands that this one runs inside.

use std::env;

use penstock_core::{Name, Namespace};
use serde::{Deserialize, Serialize};

pub const VARIABLE: &str = "PENSTOCK_GUARDS";

#[derive(Default, Serialize, Deserialize)]
pub struct Enclosing(Vec<Entry>);

#[derive(Serialize, Deserialize)]
struct Entry {
    namespace: Namespace,
    tracker: Name,
    id: String,
}

impl Enclosing {
    /// A value that cannot be read counts as none, which only makes work wait at the gate.
    pub fn from_env() -> Self {
        let text = env::var(VARIABLE).unwrap_or_default();
        serde_json::from_str(&text).unwrap_or_default()
    }

    /// The id of the innermost guard or drain on this tracker.
    pub fn id(&self, namespace: &Namespace, tracker: &Name) -> Option<&str> {
        let same = |entry: &&Entry| entry.namespace == *namespace && entry.tracker == *tracker;
        self.0.iter().rfind(same).map(|entry| &*entry.id)
    }

    pub fn add(&mut self, namespace: &Namespace, tracker: &Name, id: String) {
        self.0.push(Entry { namespace: namespace.clone(), tracker: tracker.clone(), id });
    }

    pub fn to_variable(&self) -> Option<(String, String)> {
        let value = serde_json::to_string(self).ok()?;
        (!self.0.is_empty()).then(|| (VARIABLE.to_owned(), value))
    }
}
