//! `penstock exec`: flock(1) for a fleet. Nothing here may touch the wasm engine or the exporters.

mod claim;
mod enclosing;
mod family;
mod holdings;
mod job;
mod protocol;
mod signals;
mod supervise;
mod warden;

use std::{ffi::OsString, io, os::unix::net::UnixStream, path::Path, time::Duration};

use anyhow::{Context, Result, bail};
use clap::ArgGroup;
use futures::{FutureExt, future::LocalBoxFuture};
use penstock_core::{
    Client, Key, Lease, MaxLocks, Name, Note, Token, Weight, locking_disabled, parse_duration, printable,
};

use self::{
    claim::Claim,
    enclosing::Enclosing,
    protocol::Ending,
    signals::Signals,
    supervise::{Finish, supervise},
};
use crate::{
    exit::{Exit, Outcome},
    globals::Globals,
    term,
};

pub const EXAMPLES: &str = "\
Examples:
  penstock exec --lock database -- pg_dump shop
  penstock exec --lock migrations --max-locks 1 --wait 0 -- ./migrate
  penstock exec --lock connections --key tenant-42 --weight 2 -- ./report
  penstock exec --track http -- curl -fsS https://example.com
  penstock exec --drain http -- ./deploy

The command gets its fencing token in PENSTOCK_TOKEN. The exit code is the
command's, or 69 (Redis unreachable), 74 (permit lost) or 75 (wait timed out).";

#[derive(clap::Args)]
#[command(group(ArgGroup::new("needs").args(["locks", "track", "drain"]).required(true).multiple(true)))]
#[command(override_usage = "penstock exec [OPTIONS] <--lock NAME|--track NAME|--drain NAME> -- COMMAND...")]
pub struct Args {
    /// Hold a permit of this lock while the command runs (repeatable)
    #[arg(long = "lock", value_name = "NAME")]
    locks: Vec<Name>,

    /// Count against this key's own limit, such as a tenant's
    #[arg(long, requires = "locks", allow_negative_numbers = true)]
    key: Option<Key>,

    /// How much of the limit the command takes [default: 1]
    #[arg(long, value_name = "N", requires = "locks", allow_negative_numbers = true)]
    weight: Option<Weight>,

    /// Go ahead of waiters with a lower priority [default: 0]
    #[arg(long, value_name = "N", requires = "locks", allow_negative_numbers = true)]
    priority: Option<i32>,

    /// The limit, unless the lock is declared [default: 5]
    #[arg(long, value_name = "N", requires = "locks", allow_negative_numbers = true)]
    max_locks: Option<MaxLocks>,

    /// How long a dead holder keeps its permit, unless the lock is declared [default: 15s]
    #[arg(long, value_name = "DURATION")]
    lease: Option<Lease>,

    /// Give up after this long; 0 tries once
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, default_value = "10m")]
    wait: Duration,

    /// Count the command as work in flight in this tracker
    #[arg(long, value_name = "NAME")]
    track: Option<Name>,

    /// Close this tracker's gate, wait until it is idle, run, and reopen
    #[arg(long, value_name = "NAME")]
    drain: Option<Name>,

    /// What `penstock status` shows beside this holder [default: the command's name]
    #[arg(long, value_name = "TEXT")]
    note: Option<Note>,

    /// The command and its arguments. No shell reads them
    #[arg(required = true, trailing_var_arg = true, value_hint = clap::ValueHint::CommandWithArguments)]
    command: Vec<OsString>,
}

/// Forks, so it must be called before any thread is started. `block_on` then supplies the runtime.
pub fn run(
    globals: Globals,
    args: Args,
    block_on: impl FnOnce(LocalBoxFuture<'static, Outcome>) -> Outcome,
) -> Outcome {
    args.check()?;
    let (warden, socket) = warden::start(&args.command).context("cannot start a process")?;
    let outcome = block_on(execute(globals, args, socket).boxed_local());
    warden::collect(warden);
    if outcome.as_ref().is_ok_and(|exit| *exit == Exit::signal(libc::SIGINT)) {
        signals::die_if_interrupted();
    }
    outcome
}

impl Args {
    fn check(&self) -> Result<()> {
        let mut locks = self.locks.iter().enumerate();
        if let Some((_, twice)) = locks.find(|(index, name)| self.locks[..*index].contains(name)) {
            bail!("--lock {twice} is given twice; to take more of one lock, use --weight");
        }
        if let Some(name) = self.drain.as_ref().filter(|_| self.drain == self.track) {
            bail!("--drain {name} would wait for its own --track {name}; drop --track");
        }
        Ok(())
    }

    /// By default only the command's name, since arguments often hold secrets.
    fn note(&self) -> Option<Note> {
        let name = || Path::new(&self.command[0]).file_name()?.to_string_lossy().parse().ok();
        self.note.clone().or_else(name)
    }
}

async fn execute(globals: Globals, mut args: Args, warden: UnixStream) -> Outcome {
    let mut signals = Signals::catch()?;
    let program = printable(&args.command[0].to_string_lossy()).into_owned();
    let mut tokens = Vec::new();
    if locking_disabled()? && !args.locks.is_empty() {
        term::warn("IS_LOCKING_DISABLED is set, so the command runs without a permit");
        tokens.extend(args.locks.drain(..).map(|_| 0));
    }
    let client = tokio::select! {
        client = connect(&globals, &args) => client?,
        caught = signals.fatal() => return Ok(Exit::signal(caught.signal)),
    };

    let outcome = async {
        let mut enclosing = Enclosing::from_env();
        let claim = Claim::new(&client, &args, &enclosing)?;
        let mut holdings = tokio::select! {
            biased;
            caught = signals.fatal() => return Ok(Exit::signal(caught.signal)),
            holdings = claim.take() => holdings?,
        };
        if let Some(lost) = holdings.lost().now_or_never() {
            return Err(Exit::LOST.because(lost.why + "\nThe command was not started."));
        }
        tokens.extend(holdings.tokens().map(Token::get));
        for (tracker, id) in holdings.passes() {
            enclosing.add(client.namespace(), tracker, id);
        }
        let mut environment = token_variables(&tokens);
        environment.extend(enclosing.to_variable());
        conclude(&program, &supervise(warden, environment, &mut holdings, &mut signals).await?)
    }
    .await;
    client.flush().await;
    outcome
}

async fn connect(globals: &Globals, args: &Args) -> Result<Client> {
    let builder = globals.builder()?.lease(args.lease.unwrap_or_default());
    // With locking disabled there may be nothing left to ask Redis for.
    if args.locks.is_empty() && args.track.is_none() && args.drain.is_none() {
        return Ok(builder.memory());
    }
    Ok(builder.connect(globals.required_redis("exec")?).await?)
}

fn token_variables(tokens: &[u64]) -> Vec<(String, String)> {
    let tokens: Vec<_> = tokens.iter().map(u64::to_string).collect();
    let Some(first) = tokens.first() else {
        return Vec::new();
    };
    vec![("PENSTOCK_TOKEN".to_owned(), first.clone()), ("PENSTOCK_TOKENS".to_owned(), tokens.join(" "))]
}

fn conclude(program: &str, Finish { report, loss }: &Finish) -> Outcome {
    if report.leftovers > 0 {
        term::warn(format_args!(
            "terminated {} that outlived `{program}` by {}\n\
             Have the command `wait` for its background work, or start a daemon with `setsid`.",
            term::count(report.leftovers as u64, "process"),
            term::duration(job::LINGER),
        ));
    }
    if report.survivors > 0 {
        term::warn(format_args!(
            "could not kill {} of `{program}`: another user's, or stuck in the kernel",
            term::count(report.survivors as u64, "process"),
        ));
    }
    match report.ending {
        Ending::Exited(code) => Ok(Exit(code)),
        Ending::Signalled(signal) => Ok(Exit::signal(signal)),
        Ending::NotStarted(libc::ENOENT) => {
            Err(Exit(127).because(format!("cannot run `{program}`: command not found")))
        }
        Ending::NotStarted(errno) => {
            let error = io::Error::from_raw_os_error(errno);
            Err(Exit(126).because(format!("cannot run `{program}`: {error}")))
        }
        Ending::Stopped => {
            let paused = "the lease was not renewed in time, as happens while penstock is suspended";
            let why = loss.as_deref().unwrap_or(paused);
            Err(Exit::LOST.because(format!("{why}\n`{program}` was stopped before it finished.")))
        }
    }
}
