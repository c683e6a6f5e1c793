//! The activities that every host has. They pass through the same chain as a component's.

mod convert;
mod preflight;

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::events::Event;
use crate::payload::check_json;
use crate::{Activity, Call, CleanupStatus, Component, Error, Host, Result};

const MAX_EVENT: usize = 32 << 10;

pub(crate) enum Builtin {
    GetWorkflowArgs,
    PreflightCheck(Vec<Activity>),
    ConvertFiles,
    Cleanup,
    PublishEvent,
}

pub(crate) fn component(host: &Host, components: &[Component]) -> Component {
    let checks = components.iter().flat_map(Component::checks).cloned().collect();
    let builtins = [
        (
            "get_workflow_args",
            "Gives the workflow's stored configuration, with the run's ids and folders.",
            Builtin::GetWorkflowArgs,
        ),
        ("preflight_check", "Runs the checks that the components declare.", Builtin::PreflightCheck(checks)),
        ("convert_files", "Converts files among CSV, JSON, JSON Lines and Parquet.", Builtin::ConvertFiles),
        ("cleanup", "Removes the run's temporary folder and state, and the configured paths.", Builtin::Cleanup),
        ("publish_event", "Publishes a CloudEvent.", Builtin::PublishEvent),
    ];
    Component::built_in(builtins.map(|(name, help, builtin)| Activity::built_in(host, name, help, builtin)).into())
}

impl Builtin {
    /// Whether it counts against the limit on instances.
    pub(crate) fn is_heavy(&self) -> bool {
        matches!(self, Self::ConvertFiles)
    }

    pub(crate) async fn run(&self, call: &Call) -> Result<String> {
        match self {
            Self::GetWorkflowArgs => get_workflow_args(call).await,
            Self::PreflightCheck(checks) => preflight::run(call, checks).await,
            Self::ConvertFiles => convert::run(call).await,
            Self::Cleanup => Ok(cleanup(call).await),
            Self::PublishEvent => publish_event(call).await,
        }
    }
}

fn standard_result(status: &str, message: &str, metadata: Value) -> String {
    json!({"status": status, "message": message, "metadata": metadata}).to_string()
}

fn input<T: DeserializeOwned>(call: &Call) -> Result<T> {
    serde_json::from_str(call.input())
        .map_err(|error| Error::invalid(format!("the input does not fit {}: {error}", call.definition().name)))
}

async fn get_workflow_args(call: &Call) -> Result<String> {
    #[derive(Deserialize)]
    struct Request {
        workflow_id: Option<String>,
    }

    let stored_as = input::<Option<Request>>(call)?.and_then(|request| request.workflow_id);
    let mut arguments = call.run().workflow_args(stored_as.as_deref().unwrap_or(call.run().workflow_id())).await?;
    // The arguments are also a standard result, unless the configuration has keys of these names.
    for (key, value) in [("status", r#""success""#), ("message", r#""loaded the workflow's arguments""#)] {
        if arguments.get(key).is_none() {
            arguments.set(key, value)?;
        }
    }
    Ok(arguments.to_string())
}

async fn cleanup(call: &Call) -> String {
    let report = call.run().clean_up().await;
    let count = |status| report.paths.iter().filter(|path| path.status == status).count();
    let (removed, refused, failed) =
        (count(CleanupStatus::Removed), count(CleanupStatus::Refused), count(CleanupStatus::Failed));
    let status = match (failed, refused) {
        (0, 0) => "success",
        (0, _) => "warning",
        _ => "error",
    };
    standard_result(status, &format!("{removed} removed, {refused} refused, {failed} failed"), json!(report))
}

async fn publish_event(call: &Call) -> Result<String> {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Request {
        #[serde(rename = "type")]
        event_type: String,
        id: Option<String>,
        subject: Option<String>,
        #[serde(default)]
        data: Value,
    }

    check_json("the event", call.input(), MAX_EVENT)?;
    let Request { event_type, id, subject, data } = input(call)?;
    let (run, id) = (call.run(), id.unwrap_or_else(|| uuid::Uuid::new_v4().to_string()));
    let subject = subject.unwrap_or_else(|| run.workflow_id().into());
    if [&event_type, &id].iter().any(|text| !(1..=253).contains(&text.len())) || subject.is_empty() {
        return Err(Error::invalid("an event's type and id must be 1 to 253 bytes long, and its subject not empty"));
    }
    let event = Event::new(run, id, &event_type, &subject, data);
    // The events that were queued before this one stay ahead of it.
    run.host().publisher.flush().await;
    run.host().client.publish_event(&event.id, &event.json).await?;
    Ok(standard_result("success", "published the event", json!({"id": event.id, "type": event_type})))
}
