//! `penstock apply`.

use std::{collections::HashSet, iter, path::PathBuf};

use anyhow::{Context, Result, bail};
use futures::future::join_all;
use penstock_core::{Applied, Client, ErrorKind, Namespace, ResourceId, Spec, printable};
use serde_json::Value;

use crate::{
    exit::{Exit, Outcome},
    globals::Globals,
    manifest::{self, Resource},
    term,
};

pub const EXAMPLES: &str = "\
Examples:
  penstock apply -f locks.yaml
  penstock apply -f locks.yaml --dry-run
  kubectl get plock -o yaml | penstock apply -f -

A file holds resources like this one:
  apiVersion: penstock.dev/v1alpha1
  kind: Lock
  metadata: {name: database}
  spec: {maxLocks: 3}";

/// As many as the client sends in one round trip.
const CHANGES_AT_ONCE: usize = 256;

#[derive(clap::Args)]
pub struct Args {
    /// A YAML file of Locks and Trackers, a folder of them, or - for stdin (repeatable)
    #[arg(short = 'f', long = "file", alias = "filename", value_name = "FILE", required = true)]
    files: Vec<PathBuf>,

    /// Change nothing, and say what would change
    #[arg(long, value_name = "HOW", num_args = 0..=1, require_equals = true, default_missing_value = "server")]
    dry_run: Option<DryRun>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum DryRun {
    /// Compare the files with what Redis has
    Server,
    /// Only check the files, which needs no Redis
    Client,
}

/// What became of a resource, or why it is not this command's to change.
type Verdict = Result<String, String>;

pub async fn apply(globals: Globals, args: Args) -> Outcome {
    let (resources, own) = (read(&globals, &args.files)?, globals.effective_namespace()?);
    let client = match args.dry_run {
        Some(DryRun::Client) => None,
        _ => Some(globals.connect("apply").await?),
    };
    let apply_one = async |resource: &Resource| {
        let verdict = match client.as_ref().map(|client| client.in_namespace(resource.namespace.clone())) {
            None => Ok(Ok("is valid".to_owned())),
            Some(client) if args.dry_run.is_some() => foresee(&client, resource).await,
            Some(client) => declare(&client, resource).await,
        };
        let verdict = verdict.with_context(|| format!("cannot apply {resource}"))?;
        Ok(verdict.map_err(|conflict| format!("{}: {conflict}", resource.place)))
    };
    change_all(&own, resources.iter().map(|resource| (resource.id(), apply_one(resource)))).await
}

/// Makes the changes a batch at a time, and reports them in the order given.
///
/// A resource that comes again starts a new batch, so that it sees the earlier change. A failure ends the command
/// after its batch, so that every change that was made is reported.
pub async fn change_all(
    own: &Namespace,
    changes: impl Iterator<Item = (ResourceId, impl Future<Output = Result<Verdict>>)>,
) -> Outcome {
    let (mut changes, mut outcome) = (changes.peekable(), Ok(Exit::DONE));
    while outcome.is_ok() && changes.peek().is_some() {
        let mut ids = HashSet::new();
        let batch = iter::from_fn(|| changes.next_if(|(id, _)| ids.len() < CHANGES_AT_ONCE && ids.insert(id.clone())));
        for (id, verdict) in join_all(batch.map(async |(id, change)| (id, change.await))).await {
            match verdict {
                Ok(Ok(verb)) => report(own, &id, &verb),
                Ok(Err(conflict)) => {
                    term::error(conflict);
                    outcome = outcome.and(Ok(Exit::USAGE));
                }
                Err(error) => outcome = outcome.and(Err(error)),
            }
        }
    }
    outcome
}

async fn declare(client: &Client, resource: &Resource) -> Result<Verdict> {
    Ok(match client.declare(&resource.name, resource.spec.clone(), None).await {
        Ok(Applied::Created) => Ok("created".to_owned()),
        Ok(Applied::Configured) => Ok("configured".to_owned()),
        Ok(_) => Ok("unchanged".to_owned()),
        Err(error) if error.kind() == ErrorKind::Conflict => Err(error.to_string()),
        Err(error) => return Err(error.into()),
    })
}

async fn foresee(client: &Client, resource: &Resource) -> Result<Verdict> {
    let (old, new, owner) = match &resource.spec {
        Spec::Lock(new) => {
            let status = client.lock(&resource.name)?.status().await?;
            (serde_json::to_value(status.spec)?, serde_json::to_value(new)?, status.owner)
        }
        Spec::Tracker(new) => {
            let status = client.tracker(&resource.name)?.status().await?;
            (serde_json::to_value(status.spec)?, serde_json::to_value(new)?, status.owner)
        }
        _ => bail!("a dry run cannot compare this kind"),
    };
    Ok(match owner {
        Some(owner) => Err(format!(
            "{resource} would be left alone: the Kubernetes cluster {} declares it, so change it with kubectl",
            printable(&owner.id)
        )),
        None if old.is_null() => Ok("would be created".to_owned()),
        None if old == new => Ok("unchanged".to_owned()),
        None => Ok(format!("would be configured ({})", changes(&old, &new))),
    })
}

/// `maxLocks: 3 -> 7, maxTotal: 20 -> none`.
fn changes(old: &Value, new: &Value) -> String {
    let keys =
        |spec: &Value| spec.as_object().into_iter().flat_map(|fields| fields.keys().cloned()).collect::<Vec<_>>();
    let added = keys(new).into_iter().filter(|key| old.get(key).is_none());
    let shown = |value: Option<&Value>| value.map_or_else(|| "none".to_owned(), Value::to_string);
    let changed = keys(old).into_iter().chain(added).filter(|key| old.get(key) != new.get(key));
    let changed = changed.map(|key| format!("{key}: {} -> {}", shown(old.get(&key)), shown(new.get(&key))));
    changed.collect::<Vec<_>>().join(", ")
}

/// Reads resources. As with kubectl, a file may not contradict `--namespace`.
pub fn read(globals: &Globals, files: &[PathBuf]) -> Result<Vec<Resource>> {
    let resources = manifest::read(files, &globals.effective_namespace()?)?;
    if let Some(asked) = &globals.namespace
        && let Some(stray) = resources.iter().find(|each| each.namespace != *asked)
    {
        bail!(
            "{}: {stray} is in the namespace {}, but --namespace says {asked}; drop one of the two",
            stray.place,
            stray.namespace
        );
    }
    Ok(resources)
}

/// Prints what became of a resource, with its namespace unless that is the command's `own`.
fn report(own: &Namespace, ResourceId { kind, namespace, name, .. }: &ResourceId, verb: &str) {
    let place = match namespace == own {
        true => String::new(),
        false => format!(" in namespace {namespace}"),
    };
    // Every resource is still applied when the reader of stdout has gone.
    drop(term::out(&format!("{kind}/{name} {verb}{place}\n")));
}
