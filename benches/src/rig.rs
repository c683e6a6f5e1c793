//! The Redis that everything is measured on, and the worker processes that load it.

use std::{
    cell::{Cell, RefCell},
    fmt::Display,
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use clap::Args;
use penstock_benches::{Job, Report, now};
use penstock_core::{Client, LockSpec, MaxLocks, Name};
use penstock_testkit::{Redis, eventually_async};

use crate::{
    entrant::{Entrant, FAIR_LOCK, SEMAPHORE},
    programs::{Program, Programs, parse_given},
    table::Figure,
    worker::Worker,
};

/// Time for the workers to start and connect.
const LEAD: Duration = Duration::from_millis(250);

/// Gives back the permit that the rig holds.
pub type Release<'a> = Box<dyn FnOnce() -> Result<()> + 'a>;

#[derive(Args)]
pub struct Options {
    /// How often each measurement is taken; the longest ones have fewer rounds
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=1000))]
    pub rounds: u32,
    /// Leave out the Go and Java peers where no target rests on them
    #[arg(long)]
    no_peers: bool,
    /// How long each JVM works before it is measured
    #[arg(long, value_name = "SECONDS", default_value_t = 30, value_parser = clap::value_parser!(u64).range(1..=600))]
    warm_up: u64,
    /// Take a program from this path instead of building it, as in penstock=/usr/local/bin/penstock
    #[arg(long = "use", value_name = "NAME=PATH", value_parser = parse_given)]
    given: Vec<(Program, PathBuf)>,
    /// Another `penstock` to measure in the rows that run one, such as a static build
    #[arg(long, value_name = "PATH")]
    pub beside: Vec<PathBuf>,
}

pub struct Rig {
    pub redis: Redis,
    pub options: Options,
    pub programs: Programs,
    /// Warm JVMs that wait for a job. Every other worker is a fresh process.
    jvms: RefCell<Vec<Worker>>,
    names: Cell<u32>,
}

impl Rig {
    pub fn new(options: Options) -> Self {
        let programs = Programs::new(options.given.clone());
        Self { redis: Redis::start(), options, programs, jvms: RefCell::default(), names: Cell::new(0) }
    }

    pub fn fresh_name(&self) -> String {
        format!("bench{}", self.names.replace(self.names.get() + 1))
    }

    /// One task on a fresh lock of limit 1.
    pub fn job(&self, length: Duration) -> Job {
        let name = self.fresh_name();
        Job { url: self.redis.url(), name, tasks: 1, limit: 1, length: length.as_nanos() as u64, ..Job::default() }
    }

    /// Declares a job's locks, with a spec as the custom resource spells it.
    #[tokio::main(flavor = "current_thread")]
    pub async fn declare(&self, job: &Job, spec: serde_json::Value) -> Result<()> {
        let spec: LockSpec = serde_json::from_value(spec)?;
        let client = Client::connect(&job.url).await?;
        for task in 0..if job.own_lock { job.tasks } else { 1 } {
            client.declare(&Name::new(job.lock_name(task))?, spec.clone().into(), None).await?;
        }
        Ok(())
    }

    /// Runs each job in a process of its own, all at once. The reports' times count from the start.
    pub fn run(&self, entrant: &Entrant, jobs: &[Job]) -> Result<Vec<Report>> {
        self.run_while(entrant, jobs, || Ok(())).map(|(reports, ())| reports)
    }

    /// The same, while the rig does something of its own.
    pub fn run_while<T>(
        &self,
        entrant: &Entrant,
        jobs: &[Job],
        meanwhile: impl FnOnce() -> Result<T>,
    ) -> Result<(Vec<Report>, T)> {
        let jobs: Vec<_> = jobs.iter().map(|job| entrant.job(job.clone())).collect();
        for job in &jobs {
            if let Some(spec) = &job.spec {
                self.declare(job, spec.clone())?;
            }
        }
        let mut workers = jobs.iter().map(|_| self.worker(entrant.program)).collect::<Result<Vec<_>>>()?;
        let start = now() + LEAD.as_nanos() as u64;
        for (worker, job) in workers.iter_mut().zip(jobs) {
            worker.send(&Job { start, ..job })?;
        }
        let own = meanwhile()?;
        let reports: Result<Vec<_>> = workers.iter_mut().map(Worker::report).collect();
        let mut reports = reports.with_context(|| format!("while measuring {entrant}"))?;
        for moment in reports.iter_mut().flat_map(|report| report.turns.as_flattened_mut()) {
            *moment = moment.saturating_sub(start);
        }
        if entrant.program == Program::Redisson {
            self.jvms.borrow_mut().append(&mut workers);
        }
        Ok((reports, own))
    }

    fn worker(&self, program: Program) -> Result<Worker> {
        let path = self.programs.path(program)?;
        match program {
            Program::Redisson => self.jvms.borrow_mut().pop().map_or_else(|| self.warm(Worker::spawn(&path)), Ok),
            _ => Ok(Worker::spawn(&path)),
        }
    }

    /// Has a JVM compile both kinds of lock, contended and not.
    fn warm(&self, mut jvm: Worker) -> Result<Worker> {
        for (entrant, own_lock) in [(SEMAPHORE, true), (FAIR_LOCK, true), (SEMAPHORE, false), (FAIR_LOCK, false)] {
            let job = self.job(Duration::from_secs(self.options.warm_up) / 4);
            jvm.send(&entrant.job(Job { tasks: 16, limit: 4, own_lock, start: now(), ..job }))?;
            jvm.report()?;
        }
        Ok(jvm)
    }

    /// Cycles a second.
    pub fn rate(&self, entrant: &Entrant, job: Job) -> Result<f64> {
        let seconds = job.length as f64 / 1e9;
        Ok(Report::sum(self.run(entrant, &[job])?).cycles as f64 / seconds)
    }

    /// Microseconds of Redis's CPU time for each cycle.
    pub fn redis_time(&self, entrant: &Entrant, job: Job) -> Result<f64> {
        let (reports, before) = self.run_while(entrant, &[job], || self.redis_seconds())?;
        Ok((self.redis_seconds()? - before) * 1e6 / Report::sum(reports).cycles as f64)
    }

    /// The CPU time that Redis has used so far.
    pub fn redis_seconds(&self) -> Result<f64> {
        let seconds = |name| self.redis.info(name).unwrap_or_default().parse::<f64>();
        Ok(seconds("used_cpu_user")? + seconds("used_cpu_sys")?)
    }

    /// Runs a job on a lock that the rig holds. Once all its tasks wait, `meanwhile` is given what is left of
    /// the job's time, and the means to release.
    pub fn run_behind_a_holder<T>(
        &self,
        entrant: &Entrant,
        job: Job,
        meanwhile: impl FnOnce(Duration, Release<'_>) -> Result<T>,
    ) -> Result<(Report, T)> {
        let runtime = tokio::runtime::Runtime::new()?;
        let lock = runtime.block_on(Client::connect(&job.url))?.lock(&job.name)?.max_locks(MaxLocks::new(1)?);
        let (holder, tasks) = (runtime.block_on(lock.acquire())?, u64::from(job.tasks));
        let all_wait = async || lock.status().await.is_ok_and(|status| status.waiting == tasks);
        let length = LEAD + Duration::from_nanos(job.length);
        let (reports, own) = self.run_while(entrant, &[job], || {
            let began = Instant::now();
            runtime.block_on(eventually_async("all wait", all_wait));
            meanwhile(length.saturating_sub(began.elapsed()), Box::new(|| Ok(runtime.block_on(holder.release())?)))
        })?;
        Ok((Report::sum(reports), own))
    }

    /// The entrants that this run includes.
    pub fn chosen(&self, entrants: &[Entrant]) -> Vec<Entrant> {
        let is_peer = |entrant: &Entrant| matches!(entrant.program, Program::GoPeers | Program::Redisson);
        entrants.iter().copied().filter(|entrant| !(self.options.no_peers && is_peer(entrant))).collect()
    }

    /// One figure for each chosen entrant.
    pub fn compare(&self, entrants: &[Entrant], measure: impl Fn(&Entrant) -> Result<f64>) -> Result<Vec<Figure>> {
        let [figures] = self.interleave(&self.chosen(entrants), |entrant| Ok([measure(entrant)?]))?;
        Ok(figures)
    }

    /// Measures each case once in every round, so that a machine's moods fall on all alike. For each of the
    /// quantities that a measurement gives, returns every case's figure.
    pub fn interleave<C: Display, const N: usize>(
        &self,
        cases: &[C],
        measure: impl Fn(&C) -> Result<[f64; N]>,
    ) -> Result<[Vec<Figure>; N]> {
        self.interleave_at_most(u32::MAX, cases, measure)
    }

    /// The same, for measurements too long to take more than `rounds` times.
    pub fn interleave_at_most<C: Display, const N: usize>(
        &self,
        rounds: u32,
        cases: &[C],
        measure: impl Fn(&C) -> Result<[f64; N]>,
    ) -> Result<[Vec<Figure>; N]> {
        let mut samples = vec![Vec::new(); cases.len()];
        for _ in 0..self.options.rounds.min(rounds) {
            for (case, samples) in cases.iter().zip(&mut samples) {
                samples.push(measure(case)?);
            }
        }
        Ok(std::array::from_fn(|quantity| {
            let figure = |(case, samples): (&C, &Vec<[f64; N]>)| {
                Figure::new(case.to_string(), samples.iter().map(|sample| sample[quantity]))
            };
            cases.iter().zip(&samples).map(figure).collect()
        }))
    }
}
