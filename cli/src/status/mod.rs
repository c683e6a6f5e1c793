//! `penstock status`.

pub mod blame;
mod screen;
mod tables;
mod watch;

use std::io::{self, IsTerminal};

use futures::{StreamExt, TryStreamExt, stream};
use penstock_core::{Client, Error, Kind, LockStatus, Name, ResourceId, TrackerStatus};
use serde::Serialize;

use crate::{
    exit::{Exit, Outcome},
    globals::Globals,
    term::{self, Format, Output, Paint, Tone},
};

pub const EXAMPLES: &str = "\
Examples:
  penstock status
  penstock status database
  penstock status -o json | jq '.locks[] | select(.waiting > 0) | .name'
  penstock status --watch";

/// Holders and waiters shown for each lock in the overview. Naming the lock shows them all.
const OVERVIEW_ROWS: usize = 8;
const READS_AT_ONCE: usize = 64;

#[derive(clap::Args)]
pub struct Args {
    /// Show only the lock or tracker of this name, with more of its holders and waiters
    name: Option<Name>,

    #[command(flatten)]
    output: Output,

    /// Keep it up to date: a live view on a terminal, otherwise a report at each change
    #[arg(short, long)]
    watch: bool,
}

/// The locks and trackers of one namespace, by name.
#[derive(Default, Serialize)]
struct Snapshot {
    locks: Vec<LockStatus>,
    trackers: Vec<TrackerStatus>,
}

pub async fn run(globals: Globals, args: Args) -> Outcome {
    let client = globals.connect("status").await?;
    let name = args.name.as_ref();
    if args.watch {
        return match args.output.format {
            Format::Text if io::stdout().is_terminal() => watch::live(&client, name).await,
            format => watch::changes(&client, name, format).await,
        };
    }
    let snapshot = Snapshot::take(&client, name).await?;
    match args.output.format {
        Format::Json => term::out(&term::json_pretty(&snapshot)?)?,
        Format::Text if snapshot.is_empty() => term::note(nothing(&client, name)),
        Format::Text => term::out(&snapshot.text(name))?,
    }
    Ok(Exit::DONE)
}

fn nothing(client: &Client, name: Option<&Name>) -> String {
    let named = name.map(|name| format!(" named {name}")).unwrap_or_default();
    format!("no lock or tracker{named} is declared or in use in the namespace {}", client.namespace())
}

impl Snapshot {
    async fn take(client: &Client, name: Option<&Name>) -> Result<Self, Error> {
        // Listing searches the whole of Redis, which a name makes needless.
        let id = |kind, name: &Name| ResourceId::new(kind, client.namespace().clone(), name.clone());
        let ids = match name {
            Some(name) => vec![id(Kind::Lock, name), id(Kind::Tracker, name)],
            None => client.list().await?,
        };
        let names = |kind| stream::iter(ids.iter().filter(move |id| id.kind == kind));
        let locks = names(Kind::Lock).map(async |id| client.lock(id.name.as_str())?.status().await);
        let trackers = names(Kind::Tracker).map(async |id| client.tracker(id.name.as_str())?.status().await);
        let (locks, trackers) = tokio::try_join!(
            locks.buffered(READS_AT_ONCE).try_collect(),
            trackers.buffered(READS_AT_ONCE).try_collect(),
        )?;
        let mut snapshot = Self { locks, trackers };
        snapshot.locks.retain(|lock| lock.spec.is_some() || lock.held + lock.waiting > 0);
        snapshot.trackers.retain(|tracker| {
            let in_use = tracker.count + tracker.waiting > 0 || !tracker.idle || tracker.gate_closed;
            tracker.spec.is_some() || in_use
        });
        Ok(snapshot)
    }

    fn is_empty(&self) -> bool {
        self.locks.is_empty() && self.trackers.is_empty()
    }

    fn text(&self, name: Option<&Name>) -> String {
        let (paint, width) = (Paint::stdout(), term::width(&io::stdout()));
        let rows = if name.is_some() { usize::MAX } else { OVERVIEW_ROWS };
        let mut sections = vec![
            tables::locks(&self.locks, false).render(paint, width),
            tables::trackers(&self.trackers, false).render(paint, width),
        ];
        let locks = self.locks.iter().map(|lock| tables::lock_detail(lock, rows));
        let trackers = self.trackers.iter().map(|tracker| tables::tracker_detail(tracker, rows));
        for detail in locks.chain(trackers) {
            let table = detail.table.render(paint, width);
            if !table.is_empty() {
                let title = paint.with(Tone::Strong, &detail.title);
                let more = detail.more.map(|more| paint.with(Tone::Faint, &more) + "\n");
                sections.push(format!("{title}\n{table}{}", more.unwrap_or_default()));
            }
        }
        sections.retain(|section| !section.is_empty());
        sections.join("\n")
    }
}
