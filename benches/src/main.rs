//! Measures Penstock beside its peers and the floor, interleaved on one real Redis.

mod api;
mod delay;
mod entrant;
mod programs;
mod rig;
mod rows;
mod table;
mod worker;

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Parser;

use crate::{
    rig::{Options, Rig},
    rows::{contention, many_waiters, network, overload, rates, redis_time, throughput, totals, wake_up, wasm},
    table::Row,
};

type Group = fn(&Rig) -> Result<Vec<Row>>;

const GROUPS: &[(&str, Group)] = &[
    ("one-task", throughput::one_task),
    ("many-tasks", throughput::many_tasks),
    ("contended", contention::contended),
    ("fairness", contention::fairness),
    ("wake-up", wake_up::wake_up),
    ("long-queue", contention::long_queue),
    ("still-queue", contention::still_queue),
    ("tracker", throughput::tracker),
    ("redis-time", redis_time::redis_time),
    ("delay", network::delay),
    ("api", rates::api),
    ("flood", totals::flood),
    ("shares", totals::shares),
    ("many-keys", totals::many_keys),
    ("overload", overload::library),
    ("many-waiters", many_waiters::many_waiters),
    ("overhead", wasm::overhead),
    ("start-up", wasm::start_up),
    ("run", wasm::run),
    ("overload-serve", overload::serve),
];

#[derive(Parser)]
#[command(about)]
struct Args {
    /// The groups to run; all if none is named. The last four need release builds of the host.
    #[arg(value_parser = clap::builder::PossibleValuesParser::new(GROUPS.iter().map(|group| group.0)))]
    groups: Vec<String>,
    /// Also write the results to this file, as JSON
    #[arg(long)]
    json: Option<PathBuf>,
    #[command(flatten)]
    options: Options,
}

fn main() -> Result<()> {
    let Args { groups, json, options } = Args::parse();
    println!("Medians of {} interleaved rounds, then the lowest and highest.\n", options.rounds);
    let rig = Rig::new(options);
    let mut rows = Vec::new();
    for (_, group) in GROUPS.iter().filter(|(name, _)| groups.is_empty() || groups.iter().any(|one| one == name)) {
        rows.extend(group(&rig)?.into_iter().inspect(|row| println!("{row}")));
        // After each group, so that a later failure loses nothing.
        if let Some(path) = &json {
            let text = serde_json::to_string_pretty(&rows)? + "\n";
            std::fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))?;
        }
    }
    if let Some(path) = json {
        println!("As JSON: {}", path.display());
    }
    Ok(())
}
