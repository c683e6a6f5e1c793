//! Loaded components, and the activities in them.

use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;

use opentelemetry::KeyValue;
use penstock_core::{Lock, Tracker};

use crate::builtins::Builtin;
use crate::engine::Program;
use crate::host::blocking;
use crate::{Definition, Error, Host, Result};

/// Bounds the metrics' label sets, among other things.
const MAX_ACTIVITIES: usize = 1000;

/// A compiled component, or the set of built-in activities. Clones share everything.
#[derive(Clone)]
pub struct Component(Arc<Contents>);

struct Contents {
    label: String,
    program: Option<Arc<Program>>,
    activities: Vec<Activity>,
    checks: Vec<Activity>,
}

impl Component {
    pub(crate) async fn load(host: &Host, label: &str, bytes: Vec<u8>) -> Result<Self> {
        let compiler = host.clone();
        let program = Arc::new(blocking(move || compiler.0.engine.load(&bytes)).await??);
        let definitions = program.definitions(&host.0).await?;
        if definitions.len() > MAX_ACTIVITIES {
            return Err(Error::invalid(format!("it defines more than {MAX_ACTIVITIES} activities; split it")));
        }

        let (mut activities, mut checks, mut names) = (Vec::new(), Vec::new(), HashSet::new());
        for definition in definitions {
            let place = format!("the activity {:?}", definition.name);
            if !names.insert(definition.name.clone()) {
                return Err(Error::invalid(format!("{place} is defined twice; rename one")));
            }
            let list = if definition.preflight_check { &mut checks } else { &mut activities };
            let activity = Definition::from_guest(definition)
                .and_then(|definition| Activity::of_guest(host, definition, program.clone()));
            list.push(activity.map_err(|error| error.within(place))?);
        }
        Ok(Self(Arc::new(Contents { label: label.into(), program: Some(program), activities, checks })))
    }

    pub(crate) fn built_in(activities: Vec<Activity>) -> Self {
        Self(Arc::new(Contents { label: "builtin".into(), program: None, activities, checks: Vec::new() }))
    }

    /// Its path, or the label that it was loaded under.
    pub fn label(&self) -> &str {
        &self.0.label
    }

    /// The SHA-256 of its bytes, in hex. The built-ins have none.
    pub fn digest(&self) -> Option<&str> {
        self.0.program.as_deref().map(Program::digest)
    }

    /// The interfaces that it imports, with their versions.
    pub fn imports(&self) -> Vec<String> {
        self.0.program.as_deref().map(Program::imports).unwrap_or_default()
    }

    /// Its activities, in the order defined.
    pub fn activities(&self) -> &[Activity] {
        &self.0.activities
    }

    /// Its preflight checks.
    pub fn checks(&self) -> &[Activity] {
        &self.0.checks
    }

    /// The activity of this name.
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Invalid`](crate::ErrorKind::Invalid), listing those that there are.
    pub fn activity(&self, name: &str) -> Result<Activity> {
        self.activities().iter().find(|activity| activity.name() == name).cloned().ok_or_else(|| {
            let known: Vec<_> = self.activities().iter().map(Activity::name).collect();
            let known = if known.is_empty() { "none".into() } else { known.join(", ") };
            Error::invalid(format!("{} has no activity {name:?}; it has: {known}", self.label()))
        })
    }
}

impl fmt::Debug for Component {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Component").field("label", &self.label()).field("activities", &self.activities()).finish()
    }
}

/// Something to call, through [`Run::call`](crate::Run::call). Clones share everything.
#[derive(Clone)]
pub struct Activity(pub(crate) Arc<Prepared>);

/// All that can be worked out before a call, so that no call repeats it.
pub(crate) struct Prepared {
    pub host: Host,
    pub definition: Definition,
    pub body: Body,
    pub label: KeyValue,
    /// In the order of `definition.locks`, each with its label for metrics.
    pub locks: Vec<(Lock, KeyValue)>,
    /// In the order of `definition.trackers`.
    pub trackers: Vec<Tracker>,
}

pub(crate) enum Body {
    Guest(Arc<Program>),
    Builtin(Builtin),
}

impl Activity {
    fn of_guest(host: &Host, definition: Definition, program: Arc<Program>) -> Result<Self> {
        let client = host.client();
        let locks = definition.locks.iter().map(|lock| Ok((lock.handle(client)?, label("lock", lock.name.as_str()))));
        Ok(Self(Arc::new(Prepared {
            host: host.clone(),
            body: Body::Guest(program),
            label: label("activity", &definition.name),
            locks: locks.collect::<Result<_>>()?,
            trackers: definition.trackers.iter().map(|tracker| tracker.handle(client)).collect::<Result<_>>()?,
            definition,
        })))
    }

    pub(crate) fn built_in(host: &Host, name: &str, description: &str, builtin: Builtin) -> Self {
        let description = Some(description.into());
        Self(Arc::new(Prepared {
            host: host.clone(),
            definition: Definition { name: name.into(), description, locks: Vec::new(), trackers: Vec::new() },
            body: Body::Builtin(builtin),
            label: label("activity", name),
            locks: Vec::new(),
            trackers: Vec::new(),
        }))
    }

    /// The name that callers use.
    pub fn name(&self) -> &str {
        &self.0.definition.name
    }

    /// What it needs.
    pub fn definition(&self) -> &Definition {
        &self.0.definition
    }
}

impl fmt::Debug for Activity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Activity").field(&self.name()).finish()
    }
}

/// Cloning this label allocates nothing.
fn label(name: &'static str, value: &str) -> KeyValue {
    KeyValue::new(name, Arc::<str>::from(value))
}
