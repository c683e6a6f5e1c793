//! `penstock exec`: flock(1) for a fleet. Nothing here may touch the wasm engine or the exporters.

mod args;
mod claim;
mod enclosing;
mod family;
mod job;
mod leases;
mod protocol;
mod signals;
mod supervise;
mod unstarted;
mod warden;

use std::{ffi::OsStr, os::unix::net::UnixStream};

use anyhow::{Context, Result};
use futures::{FutureExt, future::LocalBoxFuture};
use penstock_core::{Client, Permit, Token, locking_disabled, printable};

pub use self::args::Args;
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
    permits::{self, Inherited},
    term,
};

pub const EXAMPLES: &str = "\
Examples:
  penstock exec --lock database -- pg_dump shop
  penstock exec --lock migrations --max-locks 1 --wait 0 -- ./migrate
  penstock exec --lock connections --key tenant-42 --weight 2 -- ./report
  penstock exec --lock llm --cost tokens=1200 -- ./ask
  penstock exec --track http -- curl -fsS https://example.com
  penstock exec --drain http -- ./deploy

The command gets its fencing token in PENSTOCK_TOKEN. The exit code is the
command's, or 69 (Redis unreachable or just started), 74 (permit lost)
or 75 (wait timed out).";

/// Forks, so it must be called before any thread is started. `block_on` then supplies the runtime.
pub fn run(
    globals: Globals,
    args: Args,
    block_on: impl FnOnce(LocalBoxFuture<'static, Outcome>) -> Outcome,
) -> Outcome {
    args.check()?;
    let (warden, socket) = warden::start(&args).context("cannot start a process")?;
    let outcome = block_on(execute(globals, args, socket).boxed_local());
    warden::collect(warden);
    if outcome.as_ref().is_ok_and(|exit| *exit == Exit::signal(libc::SIGINT)) {
        signals::die_if_interrupted();
    }
    outcome
}

async fn execute(globals: Globals, mut args: Args, warden: UnixStream) -> Outcome {
    let mut signals = Signals::catch()?;
    let mut bypassed = Vec::new();
    if locking_disabled()? && !args.locks.is_empty() {
        term::warn("IS_LOCKING_DISABLED is set, so the command runs without a permit");
        bypassed.extend(args.locks.drain(..).map(|lock| (lock, permits::no_token())));
    }
    let client = tokio::select! {
        client = connect(&globals, &args) => client?,
        caught = signals.fatal() => return Ok(Exit::signal(caught.signal)),
    };

    let outcome = async {
        let mut enclosing = Enclosing::from_env();
        let holding = tokio::select! {
            biased;
            caught = signals.fatal() => return Ok(Exit::signal(caught.signal)),
            holding = async { Claim::new(&client, &args, &enclosing).await?.take().await } => holding?,
        };
        if let Some(lost) = holding.lost().now_or_never() {
            drop(holding.refund().await);
            return Err(Exit::LOST.because(format!("{lost}\nThe command was not started.")));
        }
        let tokens: Vec<_> = bypassed.iter().map(|(_, token)| *token).chain(holding.tokens()).collect();
        for (tracker, id) in holding.gate_passes() {
            enclosing.add(client.namespace(), tracker, id);
        }
        let mut environment = token_variables(&tokens);
        environment.extend(enclosing.to_variable());
        let held = args.locks.iter().cloned().zip(holding.permits().map(Permit::token));
        let inherited = |(lock, token)| Inherited { namespace: client.namespace().clone(), lock, token };
        environment.extend(permits::variable(bypassed.into_iter().chain(held).map(inherited).collect()));
        let finish = supervise(warden, environment, &holding, &mut signals).await?;
        if matches!(finish.report.ending, Ending::NotStarted(_)) {
            drop(holding.refund().await);
        }
        conclude(&args.command[0], &finish)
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
    let config = globals.named_redis("exec")?;
    if config.is_memory() && !args.quiet {
        term::note("with memory://, limits hold within this process only, so no other command is waited for");
    }
    Ok(builder.lazy(true).connect(config).await?)
}

fn token_variables(tokens: &[Token]) -> Vec<(String, String)> {
    let tokens: Vec<_> = tokens.iter().map(Token::to_string).collect();
    let Some(first) = tokens.first() else {
        return Vec::new();
    };
    vec![("PENSTOCK_TOKEN".to_owned(), first.clone()), ("PENSTOCK_TOKENS".to_owned(), tokens.join(" "))]
}

fn conclude(command: &OsStr, Finish { report, loss }: &Finish) -> Outcome {
    let program = printable(&command.to_string_lossy()).into_owned();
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
        // With `#!/usr/bin/env`, the start succeeds, and it is `env` that finds nothing.
        Ending::Exited(127) => match unstarted::line_ends(command) {
            Some(fix) => Err(Exit(127).because(format!("`{program}` failed: {fix}"))),
            None => Ok(Exit(127)),
        },
        Ending::Exited(code) => Ok(Exit(code)),
        Ending::Signalled(signal) => Ok(Exit::signal(signal)),
        Ending::NotStarted(errno) => Err(unstarted::error(command, errno)),
        Ending::Stopped => {
            let paused = "the lease was not renewed in time, as happens while penstock is suspended";
            let why = loss.as_deref().unwrap_or(paused);
            Err(Exit::LOST.because(format!("{why}\n`{program}` was stopped before it finished.")))
        }
    }
}
