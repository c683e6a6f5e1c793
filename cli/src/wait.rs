//! `penstock wait`.

use std::time::Duration;

use anyhow::Result;
use penstock_core::{Client, Name, parse_duration};

use crate::{
    exit::{Exit, Outcome},
    globals::Globals,
    narrator::Narrator,
    status::blame::{self, Failed},
    term, undeclared,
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

    /// Wait for a tracker that is not declared, although a misspelt name is idle at once
    #[arg(long)]
    allow_undeclared: bool,

    /// Say nothing about waiting
    #[arg(short, long)]
    quiet: bool,
}

pub async fn run(globals: Globals, args: Args) -> Outcome {
    let client = globals.connect("wait").await?;
    undeclared::check_tracker(&client, &args.tracker, args.allow_undeclared, &[]).await?;
    until_idle(&client, &args).await?;
    Ok(Exit::DONE)
}

async fn until_idle(client: &Client, Args { tracker: name, wait, allow_undeclared, quiet }: &Args) -> Result<()> {
    let tracker = client.tracker(name)?;
    let tracker = if *allow_undeclared { tracker } else { tracker.require_declared() };
    let (narrator, what) = (Narrator::new(client, *quiet), format!("waiting for tracker {name} to be idle"));
    narrator.progress.say(&what);
    let reasons = async || blame::busy(&tracker).await;
    if let Err(error) = narrator.during(&what, &reasons, tracker.wait_if_blocked(*wait)).await {
        let what = match *wait {
            Duration::ZERO => format!("tracker {name} is busy"),
            wait => format!("tracker {name} is still busy after {}", term::duration(wait)),
        };
        return Err(Failed { what, has_several: false, was_a_try: wait.is_zero() }.explain(error, reasons).await);
    }
    narrator.conclude(&format!("tracker {name} is idle"));
    Ok(())
}
