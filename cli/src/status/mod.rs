//! `penstock status`.

pub mod blame;
pub mod pace;
mod screen;
mod snapshot;
mod tables;
mod watch;

use std::io::{self, IsTerminal};

use penstock_core::Name;

use self::snapshot::{Scope, Snapshot};
use crate::{
    exit::{Exit, Outcome},
    globals::Globals,
    term::{self, Format, Output},
};

pub const EXAMPLES: &str = "\
Examples:
  penstock status
  penstock status database
  penstock status -A
  penstock status -o json | jq '.locks[] | select(.waiting > 0) | .name'
  penstock status --watch";

#[derive(clap::Args)]
pub struct Args {
    /// Show only the lock or tracker of this name, with more of its holders and waiters
    name: Option<Name>,

    /// Show every namespace
    #[arg(short = 'A', long)]
    all_namespaces: bool,

    #[command(flatten)]
    output: Output,

    /// Keep it up to date: a live view on a terminal, otherwise a report at each change
    #[arg(short, long)]
    watch: bool,
}

pub async fn run(globals: Globals, args: Args) -> Outcome {
    let client = globals.connect("status").await?;
    let scope = Scope { client, name: args.name, all_namespaces: args.all_namespaces };
    if args.watch {
        return match args.output.format {
            Format::Text if io::stdout().is_terminal() => watch::live(&scope).await,
            format => watch::changes(&scope, format).await,
        };
    }
    let snapshot = Snapshot::take(&scope).await?;
    match args.output.format {
        Format::Json => term::out(&term::json_pretty(&snapshot)?)?,
        Format::Text if snapshot.is_empty() => {
            let hold_back = blame::hold_back(&scope.client).await.map(|line| format!("\nGrants are {line}."));
            term::note(scope.nothing() + &scope.suggestion().await + &hold_back.unwrap_or_default());
        }
        Format::Text => term::out(&snapshot.text(&scope))?,
    }
    Ok(Exit::DONE)
}
