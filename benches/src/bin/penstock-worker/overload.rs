//! Requests that arrive on a timetable, however slowly they are served, or else in a closed loop.
//!
//! The main thread keeps the time, so a stalled runtime neither slows the arrivals nor delays the report.

use std::{
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::Result;
use penstock_benches::{Job, Report, now};
use penstock_core::{Client, ErrorKind};
use tokio::runtime::Runtime;

use crate::{
    handle::{LONGEST_WAIT, handle},
    http::FrontDoor,
};

enum Service {
    Library(Client),
    Http(FrontDoor),
}

struct Load {
    job: Job,
    service: Service,
    served: AtomicU64,
    /// The first failure that was no timeout.
    fault: OnceLock<String>,
}

pub fn run(runtime: &Runtime, job: Job) -> Result<Report> {
    let service = match &job.server {
        Some(address) => Service::Http(FrontDoor::new(address)?),
        None => Service::Library(runtime.block_on(Client::connect(&job.url))?),
    };
    let load = Arc::new(Load { job, service, served: AtomicU64::new(0), fault: OnceLock::new() });
    let Job { start, lead_in, length, tasks, arrivals, .. } = load.job;
    let end = start + lead_in + length;

    sleep_until(start);
    if let Some(arrivals) = arrivals {
        let timetable = (start..end).step_by(1_000_000_000 / arrivals.per_second as usize);
        for (number, due) in (0..).zip(timetable) {
            sleep_until(due);
            let load = load.clone();
            runtime.spawn(async move { load.request(number, arrivals.timeout).await });
        }
    } else {
        // An idle runtime oversleeps each hold by a millisecond, which would understate the capacity.
        runtime.spawn(async {
            let mut ticks = tokio::time::interval(Duration::from_millis(1));
            loop {
                ticks.tick().await;
            }
        });
        for task in 0..tasks {
            let load = load.clone();
            runtime.spawn(async move {
                while load.fault.get().is_none() {
                    load.request(task, LONGEST_WAIT).await;
                }
            });
        }
    }
    sleep_until(end);
    let faults = load.fault.get().cloned().into_iter().collect();
    Ok(Report { cycles: load.served.load(Relaxed), faults, ..Report::default() })
}

fn sleep_until(moment: u64) {
    std::thread::sleep(Duration::from_nanos(moment.saturating_sub(now())));
}

impl Load {
    async fn request(&self, number: u32, timeout: Duration) {
        let Job { start, lead_in, length, .. } = self.job;
        match self.is_served(number, timeout).await {
            Ok(true) if (lead_in..lead_in + length).contains(&(now() - start)) => _ = self.served.fetch_add(1, Relaxed),
            Ok(_) => {}
            Err(error) => _ = self.fault.set(format!("{error:#}")),
        }
    }

    /// `false` after a timeout.
    async fn is_served(&self, number: u32, timeout: Duration) -> Result<bool> {
        let client = match &self.service {
            Service::Http(door) => return door.call(self.job.keys.of(number), self.job.hold_ms, timeout).await,
            Service::Library(client) => client,
        };
        let permit = match handle(client, &self.job, number)?.acquire().timeout(timeout).await {
            Err(error) if error.kind() == ErrorKind::Timeout => return Ok(false),
            other => other?,
        };
        tokio::time::sleep(Duration::from_millis(self.job.hold_ms)).await;
        permit.release().await?;
        Ok(true)
    }
}
