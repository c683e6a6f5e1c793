//! Measures Penstock beside its peers and beside the floor, interleaved on one real Redis.

mod job;
mod rig;
mod rows;
mod table;
mod worker;

use std::path::PathBuf;

use anyhow::Result;
use clap::Parser;

use crate::{
    rig::Rig,
    rows::{contention, redis_time, throughput, wake_up, wasm},
    table::Row,
};

type Group = fn(&Rig) -> Result<Vec<Row>>;

const GROUPS: &[(&str, Group)] = &[
    ("one-task", throughput::one_task),
    ("many-tasks", throughput::many_tasks),
    ("fairness", contention::fairness),
    ("wake-up", wake_up::wake_up),
    ("long-queue", contention::long_queue),
    ("tracker", throughput::tracker),
    ("redis-time", redis_time::redis_time),
    ("overhead", wasm::overhead),
    ("start-up", wasm::start_up),
];

#[derive(Parser)]
#[command(about)]
struct Args {
    /// The groups to run; all if none is named
    #[arg(value_parser = clap::builder::PossibleValuesParser::new(GROUPS.iter().map(|group| group.0)))]
    groups: Vec<String>,
    /// How often each measurement is taken
    #[arg(long, default_value_t = 5)]
    rounds: usize,
    /// The go-redsync worker
    #[arg(long, default_value = "redsync-worker")]
    redsync: PathBuf,
    /// Also write the results to this file, as JSON
    #[arg(long)]
    json: Option<PathBuf>,
    /// Be a worker process
    #[arg(long, hide = true)]
    job: Option<String>,
}

fn main() -> Result<()> {
    let args = Args::parse();
    if let Some(job) = args.job {
        println!("{}", serde_json::to_string(&worker::run(serde_json::from_str(&job)?)?)?);
        return Ok(());
    }
    let rig = Rig::new(args.rounds, args.redsync);
    println!("Medians of {} interleaved rounds, then the lowest and highest.\n", rig.rounds);
    let mut rows = Vec::new();
    for (_, group) in
        GROUPS.iter().filter(|(name, _)| args.groups.is_empty() || args.groups.iter().any(|chosen| chosen == name))
    {
        rows.extend(group(&rig)?.into_iter().inspect(|row| println!("{row}")));
    }
    if let Some(path) = args.json {
        std::fs::write(path, serde_json::to_string_pretty(&rows)? + "\n")?;
    }
    Ok(())
}
