//! The command line of `penstock exec`.

use std::{ffi::OsString, path::Path, time::Duration};

use anyhow::{Result, bail};
use clap::ArgGroup;
use penstock_core::{Cost, Key, Lease, MaxLocks, Name, Note, Weight, parse_duration};

use crate::costs;

#[derive(clap::Args)]
#[command(group(ArgGroup::new("needs").args(["locks", "track", "drain"]).required(true).multiple(true)))]
#[command(group(ArgGroup::new("trackers").args(["track", "drain"]).multiple(true)))]
#[command(override_usage = "penstock exec [OPTIONS] <--lock NAME|--track NAME|--drain NAME> -- COMMAND...")]
pub struct Args {
    /// Hold a permit of this lock while the command runs (repeatable)
    #[arg(long = "lock", value_name = "NAME")]
    pub(super) locks: Vec<Name>,

    /// Count against this key's own limit, such as a tenant's. A declared lock must take keys
    #[arg(long, requires = "locks", allow_negative_numbers = true)]
    pub(super) key: Option<Key>,

    /// How much of the limit the command takes [default: 1]
    #[arg(long, value_name = "N", requires = "locks", allow_negative_numbers = true)]
    pub(super) weight: Option<Weight>,

    /// How much of a lock's rate the command takes, as in tokens=1200 (repeatable) [default: 1 of each]
    #[arg(long = "cost", value_name = "RATE=N", requires = "locks")]
    pub(super) costs: Vec<Cost>,

    /// Go ahead of waiters with a lower priority [default: 0]
    #[arg(long, value_name = "N", requires = "locks", allow_negative_numbers = true)]
    pub(super) priority: Option<i32>,

    /// The limit of a lock that is not declared, which is refused without one. The lowest in use applies
    #[arg(long, value_name = "N", requires = "locks", allow_negative_numbers = true)]
    pub(super) max_locks: Option<MaxLocks>,

    /// How long a dead holder keeps its permit, unless the lock is declared [default: 15s]
    #[arg(long, value_name = "DURATION")]
    pub(super) lease: Option<Lease>,

    /// Give up after this long; 0 tries once
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, default_value = "10m")]
    pub(super) wait: Duration,

    /// Count the command as work in flight in this tracker
    #[arg(long, value_name = "NAME")]
    pub(super) track: Option<Name>,

    /// Close this tracker's gate, wait until it is idle, run, and reopen
    #[arg(long, value_name = "NAME")]
    pub(super) drain: Option<Name>,

    /// Use a tracker that is not declared, although a misspelt name is idle at once
    #[arg(long, requires = "trackers")]
    pub(super) allow_undeclared: bool,

    /// What `penstock status` shows beside this holder [default: the command's name]
    #[arg(long, value_name = "TEXT")]
    pub(super) note: Option<Note>,

    /// Pass SIGTERM, SIGINT and SIGQUIT to the command alone, for one that stops its own workers
    #[arg(long)]
    pub(super) signal_command_only: bool,

    /// Say nothing about waiting
    #[arg(short, long)]
    pub(super) quiet: bool,

    /// The command and its arguments. No shell reads them
    #[arg(required = true, trailing_var_arg = true, value_hint = clap::ValueHint::CommandWithArguments)]
    pub(super) command: Vec<OsString>,
}

impl Args {
    pub(super) fn check(&self) -> Result<()> {
        let mut locks = self.locks.iter().enumerate();
        if let Some((_, twice)) = locks.find(|(index, name)| self.locks[..*index].contains(name)) {
            bail!("--lock {twice} is given twice; to take more of one lock, use --weight");
        }
        if let Some(name) = self.drain.as_ref().filter(|_| self.drain == self.track) {
            bail!("--drain {name} would wait for its own --track {name}; drop --track");
        }
        costs::check(&self.costs)
    }

    /// By default only the command's name, since arguments often hold secrets.
    pub(super) fn note(&self) -> Option<Note> {
        let program = self.command[0].to_string_lossy();
        let name = || Path::new(&*Note::redact(&program)).file_name()?.to_string_lossy().parse().ok();
        self.note.clone().or_else(name)
    }
}
