//! One client with a very long queue, a held permit and a stream of timeouts, while a probe times a free lock.
//!
//! The main thread only listens and keeps the time, so the job ends even if the client stalls for good.

use std::{
    collections::BTreeMap,
    sync::mpsc::{self, Sender},
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use penstock_benches::{Job, Report, now};
use penstock_core::{Client, ClientBuilder, ErrorKind, Lock, MaxLocks, RedisConfig};
use tokio::{
    runtime::Runtime,
    time::{interval, sleep},
};

use crate::handle::LONGEST_WAIT;

const PROBE_PAUSE: Duration = Duration::from_millis(2);
const COUNT_PAUSE: Duration = Duration::from_millis(500);

enum Event {
    AllJoined,
    ProbeBegan(u64),
    ProbeEnded(u64),
    /// What failed, and how.
    Fault(&'static str, anyhow::Error),
}

/// The report's turns are the probe's, and end after the release.
pub fn run(runtime: &Runtime, job: Job) -> Result<Report> {
    let (events, inbox) = mpsc::channel();
    let length = job.length;
    runtime.block_on(async { watch("the count", &events, load(job, events.clone())) });

    let (mut report, mut faults, mut began) = (Report::default(), BTreeMap::new(), None);
    let (mut joined, mut end) = (false, now() + LONGEST_WAIT.as_nanos() as u64);
    while let Some(left) = end.checked_sub(now())
        && let Ok(event) = inbox.recv_timeout(Duration::from_nanos(left))
    {
        match event {
            Event::AllJoined => (joined, end) = (true, now() + length),
            Event::ProbeBegan(at) => began = Some(at),
            Event::ProbeEnded(at) => report.turns.extend(began.take().map(|began| [began, began, at])),
            Event::Fault(what, error) => _ = faults.entry(what).or_insert(error),
        }
    }
    // A cycle that is still stuck has taken at least this long.
    report.turns.extend(began.map(|began| [began, began, now()]));
    report.faults.extend((!joined).then(|| format!("the waiters did not all join within {LONGEST_WAIT:?}")));
    report.faults.extend(faults.iter().map(|(what, error)| format!("{what}: {error:#}")));
    Ok(report)
}

/// Spawns `work`, and reports its failure.
fn watch(what: &'static str, events: &Sender<Event>, work: impl Future<Output = Result<()>> + Send + 'static) {
    let events = events.clone();
    tokio::spawn(async move { work.await.or_else(|error| events.send(Event::Fault(what, error))) });
}

/// Starts everything, then keeps checking that Redis counts every waiter.
async fn load(job: Job, events: Sender<Event>) -> Result<()> {
    let arrivals = job.arrivals.context("the job has no arrivals")?;
    let lock = |client: &Client, role| client.lock(format!("{}-{role}", job.name)).and_then(limit_of_one);
    let client = Client::connect(&job.url).await?;
    // It fills two locks and counts the queue, on a thread that the measured client cannot starve.
    let other = ClientBuilder::default().dedicated_thread(true).connect(RedisConfig::new(&job.url)?).await?;
    let (queue, full, observed) = (lock(&client, "queue")?, lock(&client, "full")?, lock(&other, "queue")?);
    let _fillers = (observed.acquire().await?, lock(&other, "full")?.acquire().await?);

    let held = lock(&client, "held")?.acquire().await?;
    watch("the held permit", &events, async move { Err(held.lost().await.into()) });
    for _ in 0..job.tasks {
        let waiter = queue.acquire();
        watch("a waiter", &events, async move {
            drop(waiter.await?);
            bail!("granted at a full lock")
        });
    }
    let waiters = u64::from(job.tasks);
    while observed.status().await?.waiting < waiters {
        sleep(COUNT_PAUSE).await;
    }

    events.send(Event::AllJoined)?;
    watch("the probe", &events, probe(lock(&client, "probe")?, events.clone()));
    let timeouts = events.clone();
    tokio::spawn(async move {
        let mut ticks = interval(Duration::from_secs(1) / arrivals.per_second);
        loop {
            ticks.tick().await;
            watch("a wait that should time out", &timeouts, time_out(full.clone(), arrivals.timeout));
        }
    });
    // A fault does not end this, which would drop the fillers and so cause others.
    loop {
        sleep(COUNT_PAUSE).await;
        let observed = observed.clone();
        watch("the count", &events, async move {
            let waiting = observed.status().await?.waiting;
            ensure!(waiting == waiters, "{waiting} of {waiters} wait");
            Ok(())
        });
    }
}

fn limit_of_one(lock: Lock) -> penstock_core::Result<Lock> {
    Ok(lock.max_locks(MaxLocks::new(1)?))
}

async fn time_out(full: Lock, timeout: Duration) -> Result<()> {
    match full.acquire().timeout(timeout).await {
        Err(error) if error.kind() == ErrorKind::Timeout => Ok(()),
        Err(error) => Err(error.into()),
        Ok(_) => bail!("granted at a full lock"),
    }
}

async fn probe(lock: Lock, events: Sender<Event>) -> Result<()> {
    loop {
        // A cycle counts from when it is due, or a stall of the runtime could hide in the pause.
        events.send(Event::ProbeBegan(now() + PROBE_PAUSE.as_nanos() as u64))?;
        sleep(PROBE_PAUSE).await;
        lock.acquire().await?.release().await?;
        events.send(Event::ProbeEnded(now()))?;
    }
}
