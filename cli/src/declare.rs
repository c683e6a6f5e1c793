//! `penstock apply` and `penstock delete`.

use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use penstock_core::{Applied, Client, ErrorKind, Undeclare};

use crate::{
    exit::{Exit, Outcome},
    globals::Globals,
    manifest::{self, Resource},
    term,
};

pub const APPLY_EXAMPLES: &str = "\
Examples:
  penstock apply -f locks.yaml
  kubectl get plock -o yaml | penstock apply -f -

A file holds resources like this one:
  apiVersion: penstock.dev/v1alpha1
  kind: Lock
  metadata: {name: database}
  spec: {maxLocks: 3}";

pub const DELETE_EXAMPLES: &str = "\
Examples:
  penstock delete -f locks.yaml
  penstock delete -f locks.yaml --force    # also what a cluster that is gone declared";

#[derive(clap::Args)]
pub struct Files {
    /// A YAML file of Locks and Trackers, a folder of them, or - for stdin (repeatable)
    #[arg(short = 'f', long = "file", alias = "filename", value_name = "FILE", required = true)]
    files: Vec<PathBuf>,
}

#[derive(clap::Args)]
pub struct DeleteArgs {
    #[command(flatten)]
    files: Files,

    /// Also remove declarations that a cluster's operator made
    #[arg(long)]
    force: bool,
}

pub async fn apply(globals: Globals, files: Files) -> Outcome {
    let (client, resources) = files.load(&globals, "apply").await?;
    let mut exit = Exit::DONE;
    for resource in resources {
        let scoped = client.in_namespace(resource.namespace.clone());
        let verb = match scoped.declare(&resource.name, resource.spec.clone(), None).await {
            Ok(Applied::Created) => "created",
            Ok(Applied::Configured) => "configured",
            Ok(_) => "unchanged",
            Err(error) if error.kind() == ErrorKind::Conflict => {
                term::error(format_args!("{}: {error}", resource.place));
                exit = Exit::USAGE;
                continue;
            }
            Err(error) => return Err(error).context(format!("cannot apply {resource}")),
        };
        report(&client, &resource, verb);
    }
    Ok(exit)
}

pub async fn delete(globals: Globals, args: DeleteArgs) -> Outcome {
    let (client, resources) = args.files.load(&globals, "delete").await?;
    let mut exit = Exit::DONE;
    for resource in resources {
        let scoped = client.in_namespace(resource.namespace.clone());
        let whose = if args.force { Undeclare::Any } else { Undeclare::Unowned };
        let verb = match scoped.undeclare(resource.spec.kind(), &resource.name, whose).await {
            Ok(true) => "deleted",
            Ok(false) => "was not declared",
            Err(error) if error.kind() == ErrorKind::Conflict => {
                term::error(format_args!("{}: {error}\nIf that cluster is gone, pass --force.", resource.place));
                exit = Exit::USAGE;
                continue;
            }
            Err(error) => return Err(error).context(format!("cannot delete {resource}")),
        };
        report(&client, &resource, verb);
    }
    Ok(exit)
}

impl Files {
    async fn load(&self, globals: &Globals, command: &str) -> Result<(Client, Vec<Resource>)> {
        let resources = read(globals, &self.files)?;
        Ok((globals.connect(command).await?, resources))
    }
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

fn report(client: &Client, resource: &Resource, verb: &str) {
    let place = match resource.namespace == *client.namespace() {
        true => String::new(),
        false => format!(" in namespace {}", resource.namespace),
    };
    // Every resource is still applied when the reader of stdout has gone.
    drop(term::out(&format!("{resource} {verb}{place}\n")));
}
