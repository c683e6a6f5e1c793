//! `penstock exec`: flock(1) for a fleet. Nothing here may touch the wasm engine or the exporters.

mod claim;
mod enclosing;
mod family;
mod holdings;
mod protocol;
mod signals;
mod supervise;
mod warden;

use std::{
    ffi::OsString,
    io,
    os::unix::net::UnixStream,
    path::Path,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail};
use clap::ArgGroup;
use futures::FutureExt;
use penstock_core::{
    Client, Key, Lease, MaxLocks, Name, Note, Weight, locking_disabled, parse_duration, printable,
};

use self::{
    claim::Claim,
    enclosing::Enclosing,
    holdings::Holdings,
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
#[command(
    override_usage = "penstock exec [OPTIONS] <--lock NAME|--track NAME|--drain NAME> -- COMMAND..."
)]
pub struct Args {
    /// Hold a permit of this lock while the command runs (repeatable)
    #[arg(long = "lock", value_name = "NAME")]
    locks: Vec<Name>,

    /// Count against this key's own limit, such as a tenant's
    #[arg(long, requires = "locks", allow_negative_numbers = true)]
    key: Option<Key>,

    /// How much of the limit the command takes [default: 1]
    #[arg(
        long,
        value_name = "N",
        requires = "locks",
        allow_negative_numbers = true
    )]
    weight: Option<Weight>,

    /// Go ahead of waiters with a lower priority [default: 0]
    #[arg(
        long,
        value_name = "N",
        requires = "locks",
        allow_negative_numbers = true
    )]
    priority: Option<i32>,

    /// The limit, unless the lock is declared [default: 5]
    #[arg(
        long,
        value_name = "N",
        requires = "locks",
        allow_negative_numbers = true
    )]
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

/// A command whose warden is ready.
pub struct Exec {
    args: Args,
    warden: UnixStream,
}

impl Exec {
    /// Forks, so it must be called before any thread is started.
    pub fn prepare(args: Args) -> Result<Self> {
        if let Some(twice) = (args.locks.iter().enumerate())
            .find_map(|(index, name)| args.locks[..index].contains(name).then_some(name))
        {
            bail!("--lock {twice} is given twice; to take more of one lock, use --weight");
        }
        if let Some(name) = args.drain.as_ref().filter(|_| args.drain == args.track) {
            bail!("--drain {name} would wait for its own --track {name}; drop --track");
        }
        let warden = warden::start(&args.command).context("cannot start a process")?;
        Ok(Self { args, warden })
    }

    pub async fn run(mut self, globals: Globals) -> Outcome {
        let mut signals = Signals::catch()?;
        let mut environment = Vec::new();
        if locking_disabled()? && !self.args.locks.is_empty() {
            term::warn("IS_LOCKING_DISABLED is set, so the command runs without a permit");
            let zeros = self.args.locks.drain(..).map(|_| "0".to_owned()).collect();
            environment = token_variables(zeros);
        }
        let program = printable(&self.args.command[0].to_string_lossy()).into_owned();
        let mut client = None;
        let mut enclosing = Enclosing::from_env();
        let claimed = tokio::select! {
            biased;
            caught = signals.fatal() => Err(caught),
            holdings = self.claim(&globals, &enclosing, &mut client) => Ok(holdings),
        };

        let (outcome, interrupted) = match claimed {
            Err(caught) => (Ok(Exit::signal(caught.signal)), caught.from_terminal),
            Ok(Err(error)) => (Err(error), false),
            Ok(Ok(mut holdings)) => {
                if environment.is_empty() {
                    environment = token_variables(
                        holdings
                            .tokens()
                            .map(|token| token.get().to_string())
                            .collect(),
                    );
                }
                for ((tracker, id), client) in holdings.passes().zip(client.iter().cycle()) {
                    enclosing.add(client.namespace(), tracker, id);
                }
                environment.extend(enclosing.to_variable());
                match supervise(self.warden, environment, &mut holdings, &mut signals).await {
                    Ok(finish) => (conclude(&program, &finish), finish.interrupted),
                    Err(error) => (Err(error), false),
                }
            }
        };
        if let Some(client) = client {
            client.flush().await;
        }
        if interrupted
            && outcome
                .as_ref()
                .is_ok_and(|exit| *exit == Exit::signal(libc::SIGINT))
        {
            signals::die_of_interrupt();
        }
        outcome
    }

    /// Leaves the client in `slot`, so that it can be flushed however this ends.
    async fn claim(
        &self,
        globals: &Globals,
        enclosing: &Enclosing,
        slot: &mut Option<Client>,
    ) -> Result<Holdings> {
        let args = &self.args;
        if args.locks.is_empty() && args.track.is_none() && args.drain.is_none() {
            return Ok(Holdings::default());
        }
        let builder = globals.builder()?.lease(args.lease.unwrap_or_default());
        let client = slot.insert(builder.connect(globals.required_redis("exec")?).await?);
        if let Some(name) = &args.drain
            && enclosing.id(client.namespace(), name).is_some()
        {
            bail!(
                "--drain {name} would wait for the `penstock exec` that it runs inside\n\
                 Drain from outside that command, or unset {} if it has ended.",
                enclosing::VARIABLE
            );
        }
        // Only the name: arguments often hold secrets.
        let program = Path::new(&args.command[0]).file_name().unwrap_or_default();
        let claim = Claim {
            client,
            args,
            enclosing,
            note: (args.note.clone()).or_else(|| program.to_string_lossy().parse().ok()),
            started: Instant::now(),
        };
        let holdings = claim.take().await?;
        match holdings.lost().now_or_never() {
            Some(lost) => Err(Exit::LOST.because(lost.why + "\nThe command was not started.")),
            None => Ok(holdings),
        }
    }
}

fn token_variables(tokens: Vec<String>) -> Vec<(String, String)> {
    let Some(first) = tokens.first() else {
        return Vec::new();
    };
    vec![
        ("PENSTOCK_TOKEN".to_owned(), first.clone()),
        ("PENSTOCK_TOKENS".to_owned(), tokens.join(" ")),
    ]
}

fn conclude(program: &str, Finish { report, loss, .. }: &Finish) -> Outcome {
    if report.leftovers > 0 {
        term::warn(format_args!(
            "terminated {} that outlived `{program}` by {}\n\
             Have the command `wait` for its background work, or start a daemon with `setsid`.",
            term::count(report.leftovers as u64, "process"),
            term::duration(warden::LINGER),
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
            let paused =
                "the lease was not renewed in time, as happens while penstock is suspended";
            let why = loss.as_deref().unwrap_or(paused);
            Err(Exit::LOST.because(format!(
                "{why}\n`{program}` was stopped before it finished."
            )))
        }
    }
}
