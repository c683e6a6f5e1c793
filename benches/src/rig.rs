//! The Redis that everything is measured on, and the worker processes that load it.

use std::{
    cell::Cell,
    path::PathBuf,
    process::{Command, Stdio},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use penstock_testkit::Redis;

use crate::job::{Job, Report, Subject, now};

/// Time for the workers to start and connect.
const LEAD: Duration = Duration::from_millis(250);

pub struct Rig {
    pub redis: Redis,
    pub rounds: usize,
    redsync: PathBuf,
    jobs: Cell<u32>,
}

impl Rig {
    pub fn new(rounds: usize, redsync: PathBuf) -> Self {
        Self { redis: Redis::start(), rounds, redsync, jobs: Cell::new(0) }
    }

    /// One task on a fresh name, starting shortly.
    pub fn job(&self, subject: Subject, length: Duration) -> Job {
        let start = now() + LEAD.as_nanos() as u64;
        Job {
            subject,
            url: self.redis.url(),
            name: format!("bench{}", self.jobs.replace(self.jobs.get() + 1)),
            tasks: 1,
            own_lock: false,
            limit: 1,
            start,
            end: start + length.as_nanos() as u64,
            hold_ms: 0,
            poll_ms: 0,
        }
    }

    /// Runs each job in a process of its own, all at once.
    pub fn run(&self, jobs: &[Job]) -> Result<Vec<Report>> {
        let start = |job: &Job| {
            let program = if job.subject == Subject::Redsync { self.redsync.clone() } else { std::env::current_exe()? };
            let child =
                Command::new(&program).arg("--job").arg(serde_json::to_string(job)?).stdout(Stdio::piped()).spawn();
            child.with_context(|| format!("cannot start {}", program.display()))
        };
        let children = jobs.iter().map(start).collect::<Result<Vec<_>>>()?;
        let finish = |child: std::process::Child| {
            let output = child.wait_with_output()?;
            ensure!(output.status.success(), "a worker failed");
            Ok(serde_json::from_slice(&output.stdout)?)
        };
        children.into_iter().map(finish).collect()
    }

    /// Cycles a second.
    pub fn rate(&self, job: Job) -> Result<f64> {
        let seconds = (job.end - job.start) as f64 / 1e9;
        Ok(Report::sum(self.run(&[job])?).cycles as f64 / seconds)
    }

    /// Takes each measurement once in every round, so that a machine's moods fall on all alike.
    pub fn interleave<C, T>(&self, cases: &[C], measure: impl Fn(&C) -> Result<T>) -> Result<Vec<Vec<T>>> {
        let mut samples: Vec<Vec<T>> = cases.iter().map(|_| Vec::new()).collect();
        for _ in 0..self.rounds {
            for (case, samples) in cases.iter().zip(&mut samples) {
                samples.push(measure(case)?);
            }
        }
        Ok(samples)
    }
}
