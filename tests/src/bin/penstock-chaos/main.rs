//! Breaks real servers and client processes at random, then holds what the clients did to the rules.

mod client;
mod faults;
mod handles;
mod holder;
mod options;
mod run;
mod safeguard;
mod shape;
mod strikes;
mod totals;
mod unseen;
mod world;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Instant;

use clap::{Parser, Subcommand};
use penstock_testkit::history::check;

use crate::client::ClientOptions;
use crate::options::Options;
use crate::shape::Shape;
use crate::totals::Totals;
use crate::world::World;

/// Breaks real servers and client processes at random, then checks the history.
#[derive(Parser)]
#[command(name = "penstock-chaos", args_conflicts_with_subcommands = true)]
struct Cli {
    #[command(flatten)]
    options: Options,
    #[command(subcommand)]
    role: Option<Role>,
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
        None => run_all(&cli.options),
    }
}

fn run_all(options: &Options) -> ExitCode {
    let seed = options.seed.unwrap_or_else(|| fastrand::u32(..).into());
    let dir = tempfile::TempDir::with_prefix("penstock-chaos-").expect("a folder for the histories");
    eprintln!("seed {seed}; histories in {}", dir.path().display());
    let (started, totals) = (Instant::now(), Totals::new(options));
    let mut seeds = fastrand::Rng::with_seed(seed);
    let verdicts: Vec<_> = std::thread::scope(|scope| {
        let start = |(index, &shape): (usize, &Shape)| {
            let (dir, rng, totals) = (dir.path().join(format!("{index}-{shape}")), seeds.fork(), &totals);
            let slack = options.workload.slack;
            scope
                .spawn(move || (shape, check(&run::history_of(&World::start(shape, dir, options, totals), rng), slack)))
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
    if options.workload.broken.is_none() && options.without.is_none() {
        let kept: PathBuf = dir.keep();
        println!("histories kept in {}", kept.display());
    }
    ExitCode::FAILURE
}
