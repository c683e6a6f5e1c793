//! One process of a measurement: it reads a job, runs it, and prints a report.
//!
//! Every subject gets the same default tokio runtime and default settings.

mod handle;
mod http;
mod many_waiters;
mod overload;
mod pace;

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use futures::{StreamExt, future::try_join_all};
use penstock_benches::{Job, Report, Subject, now};
use penstock_core::{Client, Lock, TrackerState};
use redis::cmd;

use crate::{
    handle::{LONGEST_WAIT, handle},
    pace::Pace,
};

const PEER_TTL: Duration = Duration::from_secs(15);

/// How many tracker cycles go between two looks at the clock, which would otherwise be a third of the cost.
const TRACKER_STRIDE: u64 = 256;

fn main() -> Result<()> {
    let mut line = String::new();
    std::io::stdin().read_line(&mut line)?;
    let (job, runtime): (Job, _) = (serde_json::from_str(&line)?, tokio::runtime::Runtime::new()?);
    let report = match job.subject {
        Subject::Requests => overload::run(&runtime, job),
        Subject::ManyWaiters => many_waiters::run(&runtime, job),
        _ => runtime.block_on(run(job)),
    };
    println!("{}", serde_json::to_string(&report?)?);
    Ok(())
}

async fn run(job: Job) -> Result<Report> {
    let tasks = 0..job.tasks;
    let mut spawned = Vec::new();
    let mut background = None;
    match job.subject {
        Subject::Penstock => {
            let client = Client::connect(&job.url).await?;
            for task in tasks {
                spawned.push(tokio::spawn(penstock(Pace::new(&job), handle(&client, &job, task)?)));
            }
        }
        Subject::Rslock => {
            let mut manager = rslock::LockManager::new(vec![job.url.clone()]);
            if job.poll_ms > 0 {
                // It pauses for a random time below this.
                manager.set_retry(u32::MAX, Duration::from_millis(job.poll_ms));
            }
            spawned
                .extend(tasks.map(|task| tokio::spawn(rslock(Pace::new(&job), manager.clone(), job.lock_name(task)))));
        }
        Subject::Ping | Subject::Counter => {
            let tcp = redis::io::tcp::TcpSettings::default().set_nodelay(true);
            let server = redis::IntoConnectionInfo::into_connection_info(job.url.as_str())?.set_tcp_settings(tcp);
            let connection = redis::Client::open(server)?.get_multiplexed_async_connection().await?;
            let commands = match job.subject {
                Subject::Ping => vec![cmd("PING")],
                _ => ["INCR", "DECR"].map(|name| cmd(name).arg(&job.name).clone()).into(),
            };
            spawned.extend(tasks.map(|_| tokio::spawn(plain(Pace::new(&job), connection.clone(), commands.clone()))));
        }
        Subject::Tracker => {
            let tracker = Client::connect(&job.url).await?.tracker(&job.name)?;
            background = Some(tracker.increment().await?);
            spawned.extend(tasks.map(|_| tokio::spawn(overlapping(Pace::new(&job), tracker.clone()))));
        }
        Subject::Decrementer | Subject::IdleWaiter => {
            let tracker = Client::connect(&job.url).await?.tracker(&job.name)?;
            spawned.push(match job.subject {
                Subject::Decrementer => tokio::spawn(decrementer(Pace::new(&job), tracker)),
                _ => tokio::spawn(idle_waiter(Pace::new(&job), tracker)),
            });
        }
        other => bail!("{other:?} has a worker of its own"),
    }
    let reports = try_join_all(spawned).await?.into_iter().collect::<Result<Vec<_>>>()?;
    drop(background);
    Ok(Report::sum(reports))
}

async fn penstock(mut pace: Pace, lock: Lock) -> Result<Report> {
    while pace.next().await {
        let permit = lock.acquire().await?;
        pace.hold().await?;
        permit.release().await?;
        pace.pause().await;
    }
    Ok(pace.report)
}

async fn rslock(mut pace: Pace, manager: rslock::LockManager, name: String) -> Result<Report> {
    while pace.next().await {
        let lock = tokio::time::timeout(LONGEST_WAIT, manager.acquire_no_guard(name.as_str(), PEER_TTL)).await??;
        pace.hold().await?;
        manager.unlock(&lock).await;
    }
    Ok(pace.report)
}

async fn plain(
    mut pace: Pace,
    mut connection: redis::aio::MultiplexedConnection,
    commands: Vec<redis::Cmd>,
) -> Result<Report> {
    while pace.next().await {
        for command in &commands {
            connection.send_packed_command(command).await?.extract_error()?;
        }
        pace.hold().await?;
    }
    Ok(pace.report)
}

async fn overlapping(mut pace: Pace, tracker: penstock_core::Tracker) -> Result<Report> {
    let mut guard = None;
    while pace.next().await {
        for _ in 0..TRACKER_STRIDE {
            guard = Some(tracker.increment().await?);
        }
        tokio::task::yield_now().await;
    }
    ensure!(guard.is_some_and(|guard| guard.is_valid()), "the tracker's lease was lost");
    Ok(Report { cycles: pace.report.cycles * TRACKER_STRIDE, ..pace.report })
}

async fn decrementer(mut pace: Pace, tracker: penstock_core::Tracker) -> Result<Report> {
    while pace.next().await {
        let guard = tracker.increment().await?;
        pace.hold().await?;
        drop(guard);
        pace.pause().await;
    }
    Ok(pace.report)
}

async fn idle_waiter(mut pace: Pace, tracker: penstock_core::Tracker) -> Result<Report> {
    let mut changes = tracker.changes();
    while pace.next().await {
        let Ok(change) = tokio::time::timeout(Duration::from_millis(200), changes.next()).await else {
            continue;
        };
        if change.transpose()? == Some(TrackerState::Busy)
            && tracker.wait_if_blocked(Duration::from_secs(1)).await.is_ok()
        {
            pace.report.turns.push([pace.asked, now(), 0]);
        }
    }
    Ok(pace.report)
}
