//! `penstock wait`.

use std::time::Duration;

use penstock_core::{ErrorKind, Name, parse_duration};

use crate::{
    exit::{Exit, Outcome},
    globals::Globals,
    status::blame,
    term::{self, Progress},
};

pub const EXAMPLES: &str = "\
Examples:
  penstock wait http
  penstock wait http --wait 30s && ./backup
  penstock wait http --wait 0 || echo 'busy, or Redis is unreachable'

New work can start the moment it returns. To keep work out, use `penstock exec --drain`.";

#[derive(clap::Args)]
pub struct Args {
    /// The tracker's name
    tracker: Name,

    /// Give up after this long, with exit code 75; 0 looks once
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, default_value = "10m")]
    wait: Duration,
}

pub async fn run(globals: Globals, Args { tracker: name, wait }: Args) -> Outcome {
    let tracker = globals.connect("wait").await?.tracker(name.as_str())?;
    let progress = Progress::spinner();
    progress.say(&format!("waiting for tracker {name} to be idle"));
    match tracker.wait_if_blocked(wait).await {
        Ok(()) => Ok(Exit::DONE),
        Err(error) if error.kind() == ErrorKind::Timeout => {
            let what = match wait {
                Duration::ZERO => format!("tracker {name} is busy"),
                _ => format!("tracker {name} is still busy after {}", term::duration(wait)),
            };
            Err(blame::tracker(&tracker, what).await)
        }
        Err(error) => Err(error.into()),
    }
}
