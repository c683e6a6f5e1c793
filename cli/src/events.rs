//! `penstock events`.

use std::time::{Duration, Instant};

use futures::StreamExt;
use penstock_core::EventsFrom;
use serde::de::IgnoredAny;
use tokio::time::timeout;

use crate::{
    exit::{Exit, Outcome},
    globals::Globals,
    term,
};

pub const EXAMPLES: &str = "\
Examples:
  penstock events
  penstock events --from now | jq -r '[.time, .type, .subject] | @tsv'";

/// How long Redis may be away before the command gives up.
const OUTAGE: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub struct Args {
    /// Where in the stream to start
    #[arg(long, value_name = "WHERE", default_value = "oldest")]
    from: Start,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Start {
    Oldest,
    Now,
}

pub async fn run(globals: Globals, args: Args) -> Outcome {
    let client = globals.connect("events").await?;
    let from = match args.from {
        Start::Oldest => EventsFrom::Oldest,
        Start::Now => EventsFrom::Now,
    };
    let mut events = client.events(from).await?;
    let mut lost_at = None;
    loop {
        let event = match timeout(Duration::from_secs(1), events.next()).await {
            Ok(Some(event)) => event,
            Ok(None) => return Ok(Exit::DONE),
            Err(_) => {
                lost_at = lost_at.filter(|_| !client.is_connected());
                continue;
            }
        };
        let event = match event {
            // The stream carries on where it was once Redis is back.
            Err(error) if error.is_transient() => {
                if lost_at.is_none() {
                    term::warn(format_args!("{error}; trying again for {}", term::duration(OUTAGE)));
                }
                if lost_at.get_or_insert_with(Instant::now).elapsed() < OUTAGE {
                    continue;
                }
                return Err(error.into());
            }
            event => event?,
        };
        lost_at = None;
        match serde_json::from_str::<IgnoredAny>(&event) {
            Ok(_) => term::out(&(term::json_line(&event) + "\n"))?,
            Err(error) => term::warn(format_args!("skipped an event that is not JSON: {error}")),
        }
    }
}
