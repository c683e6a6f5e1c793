//! `penstock serve`.

use crate::{exit::Outcome, globals::Globals};

pub const EXAMPLES: &str = "\
Examples:
  penstock serve activities.wasm --listen 127.0.0.1:8080";

#[derive(clap::Args)]
pub struct Args {}

pub async fn run(_globals: Globals, _args: Args) -> Outcome {
    anyhow::bail!("there is nothing to serve")
}
