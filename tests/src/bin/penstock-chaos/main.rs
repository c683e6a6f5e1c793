//! Breaks real servers and client processes at random, then holds what the clients did to the rules.

mod check;
mod client;
mod faults;
mod history;
mod holder;
mod plan;
mod world;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use clap::{Args, Parser, Subcommand};

use crate::client::{ClientOptions, Workload};
use crate::faults::Fault;
use crate::world::{Shape, Totals, World};

/// Breaks real servers and client processes at random, then checks the history.
#[derive(Parser)]
#[command(name = "penstock-chaos", args_conflicts_with_subcommands = true)]
struct Cli {
    #[command(flatten)]
    options: Options,
    #[command(subcommand)]
    role: Option<Role>,
}

#[derive(Args)]
struct Options {
    /// Fixes the order and length of faults and requests; timing still varies [default: random]
    #[arg(long)]
    seed: Option<u64>,
    /// Go on until this many faults, and until every kind has been tried
    #[arg(long, default_value_t = 0)]
    faults: u64,
    /// Go on until this many permits were granted
    #[arg(long, default_value_t = 0)]
    grants: u64,
    /// What to run on, side by side
    #[arg(long, value_delimiter = ',', default_value = "single,valkey,sentinel,cluster")]
    topologies: Vec<Shape>,
    /// Inject only these kinds of fault
    #[arg(long, value_delimiter = ',')]
    only: Vec<Fault>,
    /// The longest calm between two faults of one client. Servers get twice as long
    #[arg(long, default_value = "12s", value_parser = penstock_core::parse_duration)]
    calm: Duration,
    /// How long clients get to make progress once the faults stop
    #[arg(long, default_value = "60s", value_parser = penstock_core::parse_duration)]
    patience: Duration,
    /// Fail if the faults and grants are not reached by then
    #[arg(long, default_value = "1h", value_parser = penstock_core::parse_duration)]
    time_limit: Duration,
    #[command(flatten)]
    workload: Workload,
}

#[derive(Subcommand)]
enum Role {
    /// One client process of a run
    #[command(hide = true)]
    Client(ClientOptions),
    /// Holds one permit until standard input closes, for tests that need a process to signal
    #[command(hide = true)]
    Hold { lease: penstock_core::Lease },
}

fn main() -> ExitCode {
    // A panic in any task or thread must fail the run, not just end that task.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::exit(101);
    }));
    let cli = Cli::parse();
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_all().build().expect("a runtime");
    match cli.role {
        Some(Role::Client(options)) => runtime.block_on(client::run(options)),
        Some(Role::Hold { lease }) => runtime.block_on(holder::run(lease)),
        None => run(&cli.options),
    }
}

fn run(options: &Options) -> ExitCode {
    let seed = options.seed.unwrap_or_else(|| fastrand::u32(..).into());
    let dir = tempfile::TempDir::with_prefix("penstock-chaos-").expect("a folder for the histories");
    eprintln!("seed {seed}; histories in {}", dir.path().display());
    let (started, totals) = (Instant::now(), Totals::new(options));
    let mut seeds = fastrand::Rng::with_seed(seed);
    let verdicts: Vec<_> = std::thread::scope(|scope| {
        let start = |(index, &shape): (usize, &Shape)| {
            let (dir, rng, totals) = (dir.path().join(format!("{index}-{shape}")), seeds.fork(), &totals);
            scope.spawn(move || (shape, check::check(&World::start(shape, dir, options, totals).run(rng))))
        };
        let worlds: Vec<_> = options.topologies.iter().enumerate().map(start).collect();
        worlds.into_iter().map(|world| world.join().expect("a panic exits")).collect()
    });
    for (shape, verdict) in &verdicts {
        println!("{shape}: {verdict}");
    }
    let violations: usize = verdicts.iter().map(|(_, verdict)| verdict.violations()).sum();
    println!("seed {seed}: {totals}, {violations} violations, {} s", started.elapsed().as_secs());
    if !totals.are_reached() {
        println!("the time limit came before the faults and grants asked for");
    } else if violations == 0 {
        return ExitCode::SUCCESS;
    }
    // A variant that is broken on purpose leaves nothing to investigate.
    if options.workload.broken.is_none() {
        let kept: PathBuf = dir.keep();
        println!("histories kept in {}", kept.display());
    }
    ExitCode::FAILURE
}
