//! Limits how much work reaches a shared resource across a fleet.

mod declare;
mod doctor;
mod events;
mod exec;
mod exit;
mod globals;
mod hosting;
mod inspect;
mod interrupt;
mod manifest;
mod revoke;
mod run;
mod serve;
mod state;
mod status;
mod telemetry;
mod term;
mod text;
mod wait;

use std::{env, process::ExitCode};

use clap::{CommandFactory, Parser};
use penstock_core::printable;
use tokio::runtime::Builder;

use crate::{
    exit::{Exit, Outcome},
    globals::Globals,
};

const EXAMPLES: &str = "\
Examples:
  penstock run examples.wasm hold --input '{\"ms\": 100}'
  export PENSTOCK_REDIS_URL=redis://localhost:6379
  penstock apply -f locks.yaml
  penstock exec --lock database -- pg_dump shop
  penstock status --watch

Exit codes: 0 done, 1 an activity failed, 2 bad usage or input,
69 Redis unreachable, 74 permit lost, 75 wait timed out.";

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
    #[command(after_help = run::EXAMPLES)]
    Run(Box<run::Args>),

    /// Serve activities to Temporal and over HTTP
    #[command(after_help = serve::EXAMPLES)]
    Serve(Box<serve::Args>),

    /// List a component's activities and the locks that they need
    #[command(after_help = inspect::EXAMPLES)]
    Inspect(inspect::Args),

    /// Declare the Locks and Trackers in a file
    #[command(after_help = declare::APPLY_EXAMPLES)]
    Apply(declare::Files),

    /// Remove the declarations in a file. Holders keep their permits
    #[command(after_help = declare::DELETE_EXAMPLES)]
    Delete(declare::DeleteArgs),

    /// Show the holders and waiters of locks, and the counts of trackers
    #[command(after_help = status::EXAMPLES)]
    Status(status::Args),

    /// Wait until a tracker is idle
    #[command(after_help = wait::EXAMPLES)]
    Wait(wait::Args),

    /// Take a permit away from a stuck holder
    #[command(after_help = revoke::EXAMPLES)]
    Revoke(revoke::Args),

    /// Read and write the state that activities keep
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
}

fn main() -> ExitCode {
    exit::report(parse().and_then(dispatch))
}

fn parse() -> anyhow::Result<Cli> {
    Cli::try_parse().map_err(|error| {
        // clap quotes a refused argument as it is, and whole.
        let unfit = |argument: &str| printable(argument) != argument || argument.len() > 200;
        let arguments = env::args_os().map(|argument| argument.to_string_lossy().into_owned());
        let mut arguments = arguments.filter(|argument| unfit(argument)).peekable();
        if !error.use_stderr() || arguments.peek().is_none() {
            error.exit()
        }
        let mut message = error.render().to_string();
        for argument in arguments {
            let value = argument.split_once('=').filter(|_| argument.starts_with("--"));
            let value = value.map_or(&*argument, |(_, value)| value);
            if unfit(value) {
                message = message.replace(value, &term::shorten(&printable(value), 60));
            }
        }
        anyhow::anyhow!("{}", message.trim_start_matches("error: "))
    })
}

fn dispatch(Cli { command, globals }: Cli) -> Outcome {
    // Several clients choose their TLS provider by this default, and panic without one.
    #[expect(deprecated, reason = "ring is the one provider in the build")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    match command {
        Command::Exec(args) => exec::run(globals, args, light),
        Command::Run(args) => hosting(run::run(globals, *args)),
        Command::Inspect(args) => light(inspect::run(args)),
        Command::State(command) => light(state::run(command)),
        Command::Serve(args) => hosting(serve::run(globals, *args)),
        Command::Apply(files) => light(declare::apply(globals, files)),
        Command::Delete(args) => light(declare::delete(globals, args)),
        Command::Status(args) => light(status::run(globals, args)),
        Command::Wait(args) => light(wait::run(globals, args)),
        Command::Revoke(args) => light(revoke::run(globals, args)),
        Command::Events(args) => light(events::run(globals, args)),
        Command::Doctor(args) => light(doctor::run(globals, args)),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "penstock", &mut script);
            term::out(&String::from_utf8_lossy(&script)).map(|()| Exit::DONE)
        }
    }
}

/// Runs a command that runs no guest: on one thread, and with no exporters.
fn light(command: impl Future<Output = Outcome>) -> Outcome {
    telemetry::log_only()?;
    block_on(&mut Builder::new_current_thread(), command)
}

/// Runs a command that hosts guests. It sets up its own telemetry.
fn hosting(command: impl Future<Output = Outcome>) -> Outcome {
    block_on(&mut Builder::new_multi_thread(), command)
}

fn block_on(builder: &mut Builder, command: impl Future<Output = Outcome>) -> Outcome {
    let runtime = builder.enable_all().build()?;
    let outcome = runtime.block_on(command);
    // A name lookup or a compilation that nobody waits for any more must not delay the exit.
    runtime.shutdown_background();
    outcome
}
