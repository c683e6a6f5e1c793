//! Limits how much work reaches a shared resource across a fleet.

#![cfg_attr(not(feature = "serve"), allow(dead_code, reason = "helpers also serve the commands that are left out"))]

mod arguments;
mod back_off;
#[cfg(feature = "run")]
mod cleanup;
#[cfg(feature = "run")]
mod component;
mod costs;
mod declare;
mod delete;
mod doctor;
mod events;
mod exec;
mod exit;
mod globals;
#[cfg(feature = "run")]
mod hosting;
mod init;
#[cfg(feature = "run")]
mod inspect;
mod interrupt;
#[cfg(not(all(feature = "serve", feature = "ui")))]
mod left_out;
mod manifest;
#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod names;
mod narrator;
mod permits;
#[cfg(feature = "serve")]
mod registries;
mod revoke;
#[cfg(feature = "run")]
mod run;
#[cfg(any(feature = "serve", feature = "ui"))]
mod secret;
#[cfg(feature = "serve")]
mod serve;
mod settle;
#[cfg(feature = "run")]
mod state;
mod status;
mod telemetry;
mod term;
mod text;
#[cfg(feature = "ui")]
mod ui;
mod undeclared;
mod wait;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use tokio::runtime::Builder;

use crate::{
    exit::{Exit, Outcome},
    globals::Globals,
};

const EXAMPLES: &str = "\
Examples:
  penstock run examples.wasm hold --input '{\"ms\": 100}'
  export PENSTOCK_REDIS_URL=redis://localhost:6379
  penstock init
  penstock apply -f locks.yaml
  penstock exec --lock database -- pg_dump shop
  penstock status --watch

Exit codes: 0 done, 1 an activity failed, 2 bad usage or input,
69 Redis unreachable or just started, 74 permit lost, 75 wait timed out.";

const COMPLETIONS_EXAMPLES: &str = "\
Examples:
  penstock completions bash > ~/.local/share/bash-completion/completions/penstock
  penstock completions zsh > \"${fpath[1]}/_penstock\"
  penstock completions fish > ~/.config/fish/completions/penstock.fish";

/// Limits how much work reaches a shared resource across a fleet
#[derive(Parser)]
#[command(version, after_help = EXAMPLES, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,

    #[command(flatten)]
    globals: Globals,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Run a command under locks, count it in a tracker, or drain a tracker for it
    #[command(after_help = exec::EXAMPLES)]
    Exec(exec::Args),

    /// Run a WebAssembly activity, once or for each line of a file
    #[cfg(feature = "run")]
    #[command(after_help = cleanup::help(run::EXAMPLES))]
    Run(Box<run::Args>),

    /// Serve activities to Temporal and over HTTP
    #[cfg(feature = "serve")]
    #[command(after_help = cleanup::help(serve::EXAMPLES))]
    Serve(Box<serve::Args>),

    /// List a component's activities and the locks that they need
    #[cfg(feature = "run")]
    #[command(after_help = inspect::EXAMPLES)]
    Inspect(inspect::Args),

    /// Say that a Redis is new, so that it grants at once
    #[command(after_help = init::EXAMPLES)]
    Init(init::Args),

    /// Declare the Locks and Trackers in a file
    #[command(after_help = declare::EXAMPLES)]
    Apply(declare::Args),

    /// Remove declarations, by name or by file. Holders keep their permits
    #[command(after_help = delete::EXAMPLES)]
    Delete(delete::Args),

    /// Show the holders and waiters of locks, and the counts of trackers
    #[command(after_help = status::EXAMPLES)]
    Status(status::Args),

    /// Serve a web page that shows who waits for whom, and why
    #[cfg(feature = "ui")]
    #[command(after_help = ui::EXAMPLES)]
    Ui(ui::Args),

    /// Wait until a tracker is idle
    #[command(after_help = wait::EXAMPLES)]
    Wait(wait::Args),

    /// Take a permit, a drain or a guard away from a stuck holder
    #[command(after_help = revoke::EXAMPLES)]
    Revoke(revoke::Args),

    /// Say what a command under `exec` really cost of a lock's rate
    #[command(after_help = settle::EXAMPLES)]
    Settle(settle::Args),

    /// Pause a lock's grants across the fleet, as after an HTTP 429
    #[command(after_help = back_off::EXAMPLES)]
    BackOff(back_off::Args),

    /// Read and write the state that activities keep
    #[cfg(feature = "run")]
    #[command(subcommand, after_help = state::EXAMPLES)]
    State(state::Command),

    /// Follow the starts and ends of workflows and activities, as CloudEvents
    #[command(after_help = events::EXAMPLES)]
    Events(events::Args),

    /// Check that Redis is fit to keep limits, and say how to fix what is not
    #[command(after_help = doctor::EXAMPLES)]
    Doctor(doctor::Args),

    /// Print a shell's completion script
    #[command(after_help = COMPLETIONS_EXAMPLES)]
    Completions {
        /// The shell to complete in
        shell: clap_complete::Shell,
    },

    /// Left out of this build
    #[cfg(not(feature = "run"))]
    #[command(after_help = left_out::help("run"))]
    Run(left_out::Args),

    /// Left out of this build
    #[cfg(not(feature = "serve"))]
    #[command(after_help = left_out::help("serve"))]
    Serve(left_out::Args),

    /// Left out of this build
    #[cfg(not(feature = "run"))]
    #[command(after_help = left_out::help("run"))]
    Inspect(left_out::Args),

    /// Left out of this build
    #[cfg(not(feature = "run"))]
    #[command(after_help = left_out::help("run"))]
    State(left_out::Args),

    /// Left out of this build
    #[cfg(not(feature = "ui"))]
    #[command(after_help = left_out::help("ui"))]
    Ui(left_out::Args),
}

fn main() -> ExitCode {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    names::use_only_built_in_services();
    exit::report(arguments::parse().and_then(dispatch))
}

fn dispatch(Cli { command, globals }: Cli) -> Outcome {
    // Several clients choose their TLS provider by this default, and panic without one.
    #[expect(deprecated, reason = "ring is the one provider in the build")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    match command {
        Command::Exec(args) => exec::run(globals, args, light),
        #[cfg(feature = "run")]
        // As a task, so that a call's end need not wake another thread.
        Command::Run(args) => heavy(async { tokio::spawn(run::run(globals, *args)).await? }),
        #[cfg(feature = "run")]
        Command::Inspect(args) => light(inspect::run(args)),
        #[cfg(feature = "run")]
        Command::State(command) => light(state::run(command)),
        #[cfg(feature = "serve")]
        Command::Serve(args) => heavy(serve::run(globals, *args)),
        Command::Init(args) => light(init::run(globals, args)),
        Command::Apply(args) => light(declare::apply(globals, args)),
        Command::Delete(args) => light(delete::run(globals, args)),
        Command::Status(args) => light(status::run(globals, args)),
        #[cfg(feature = "ui")]
        Command::Ui(args) => light(ui::run(globals, args)),
        Command::Wait(args) => light(wait::run(globals, args)),
        Command::Revoke(args) => light(revoke::run(globals, args)),
        Command::Settle(args) => light(settle::run(globals, args)),
        Command::BackOff(args) => light(back_off::run(globals, args)),
        Command::Events(args) => light(events::run(globals, args)),
        Command::Doctor(args) => light(doctor::run(globals, args)),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "penstock", &mut script);
            term::out(&String::from_utf8_lossy(&script)).map(|()| Exit::DONE)
        }
        #[cfg(not(feature = "run"))]
        Command::Run(_) => left_out::refuse("run", "run"),
        #[cfg(not(feature = "serve"))]
        Command::Serve(_) => left_out::refuse("serve", "serve"),
        #[cfg(not(feature = "run"))]
        Command::Inspect(_) => left_out::refuse("inspect", "run"),
        #[cfg(not(feature = "run"))]
        Command::State(_) => left_out::refuse("state", "run"),
        #[cfg(not(feature = "ui"))]
        Command::Ui(_) => left_out::refuse("ui", "ui"),
    }
}

/// Runs a command that runs no guest: on one thread, and with no exporters.
fn light(command: impl Future<Output = Outcome>) -> Outcome {
    telemetry::log_only()?;
    block_on(&mut Builder::new_current_thread(), command)
}

/// Runs a command that hosts guests. It sets up its own telemetry.
fn heavy(command: impl Future<Output = Outcome>) -> Outcome {
    block_on(&mut Builder::new_multi_thread(), command)
}

fn block_on(builder: &mut Builder, command: impl Future<Output = Outcome>) -> Outcome {
    let runtime = builder.enable_all().build()?;
    let outcome = runtime.block_on(command);
    // A name lookup or a compilation that nobody waits for any more must not delay the exit.
    runtime.shutdown_background();
    outcome
}
