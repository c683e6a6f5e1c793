//! `penstock delete`.

use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use penstock_core::{ErrorKind, Kind, Name, ResourceId, Undeclare, printable};

use crate::{declare, exit::Outcome, globals::Globals, term};

pub const EXAMPLES: &str = "\
Examples:
  penstock delete lock database
  penstock delete lock/database tracker/http
  penstock delete -f locks.yaml
  penstock delete -f locks.yaml --force    # also what a cluster that is gone declared";

#[derive(clap::Args)]
#[command(override_usage = "penstock delete [OPTIONS] <KIND NAME...|KIND/NAME...|--file FILE>")]
pub struct Args {
    /// `lock` or `tracker` and then names, or each as KIND/NAME
    #[arg(value_name = "RESOURCE", required_unless_present = "files", conflicts_with = "files")]
    words: Vec<String>,

    /// A YAML file of Locks and Trackers, a folder of them, or - for stdin (repeatable)
    #[arg(short = 'f', long = "file", alias = "filename", value_name = "FILE")]
    files: Vec<PathBuf>,

    /// Also remove declarations that a cluster's operator made
    #[arg(long)]
    force: bool,
}

pub async fn run(globals: Globals, args: Args) -> Outcome {
    let own = globals.effective_namespace()?;
    let named = named(&args.words)?.into_iter();
    let named = named.map(|(kind, name)| (ResourceId::new(kind, own.clone(), name), String::new()));
    let filed = declare::read(&globals, &args.files)?.into_iter();
    let filed = filed.map(|resource| (resource.id(), format!("{}: ", resource.place)));
    let client = globals.connect("delete").await?;
    let delete = async |id: ResourceId, place: String| {
        let whose = if args.force { Undeclare::Any } else { Undeclare::Unowned };
        match client.in_namespace(id.namespace.clone()).undeclare(id.kind, &id.name, whose).await {
            Ok(true) => Ok(Ok("deleted".to_owned())),
            Ok(false) => Ok(Ok("was not declared".to_owned())),
            Err(error) if error.kind() == ErrorKind::Conflict => {
                Ok(Err(format!("{place}{error}\nIf that cluster is gone, pass --force.")))
            }
            Err(error) => Err(error).context(format!("cannot delete {}/{}", id.kind, id.name)),
        }
    };
    declare::change_all(&own, named.chain(filed).map(|(id, place)| (id.clone(), delete(id, place)))).await
}

/// Reads `lock a b` or `lock/a tracker/b`, as kubectl does. Any name that may be stored is taken.
fn named(words: &[String]) -> Result<Vec<(Kind, Name)>> {
    if let [first, names @ ..] = words
        && let Some(kind) = kind(first)
    {
        if names.is_empty() {
            bail!("name the {kind} to delete, as in `penstock delete {kind} NAME`");
        }
        return names.iter().map(|name| Ok((kind, Name::new(name)?))).collect();
    }
    let qualified = |word: &String| {
        let Some((Some(kind), name)) = word.split_once('/').map(|(first, name)| (kind(first), name)) else {
            let word = term::shorten(&printable(word), 80);
            bail!("`{word}` names no kind; write `lock NAME` or `tracker NAME`, or pass a file with -f");
        };
        Ok((kind, Name::new(name)?))
    };
    words.iter().map(qualified).collect()
}

fn kind(word: &str) -> Option<Kind> {
    match &*word.to_ascii_lowercase() {
        "lock" | "locks" | "plock" => Some(Kind::Lock),
        "tracker" | "trackers" | "ptracker" => Some(Kind::Tracker),
        _ => None,
    }
}
