//! One task's timetable and tally.

use std::time::Duration;

use anyhow::Result;
use penstock_benches::{Job, Report, now};
use tokio::{io::BufReader, net::TcpStream, time::sleep};

use crate::http::{Connection, exchange};

pub struct Pace {
    start: u64,
    end: u64,
    hold: Duration,
    pause: Duration,
    api: Option<String>,
    connection: Option<Connection>,
    pub asked: u64,
    pub report: Report,
}

impl Pace {
    pub fn new(job: &Job) -> Self {
        Self {
            start: job.start,
            end: job.start + job.length,
            hold: Duration::from_millis(job.hold_ms),
            pause: Duration::from_millis(job.pause_ms),
            api: job.api.as_ref().map(|api| api.address.clone()),
            connection: None,
            asked: 0,
            report: Report::default(),
        }
    }

    /// Whether to begin another cycle. Only those that end in time are counted.
    pub async fn next(&mut self) -> bool {
        let first = self.asked == 0;
        if first {
            sleep(Duration::from_nanos(self.start.saturating_sub(now()))).await;
        }
        self.asked = now();
        self.report.cycles += u64::from(!first && self.asked < self.end);
        self.asked < self.end
    }

    /// Does the work that a permit is for, if there is any, and notes the turn.
    pub async fn hold(&mut self) -> Result<()> {
        if self.hold.is_zero() && self.api.is_none() {
            return Ok(());
        }
        let granted = now();
        match (&self.api, &mut self.connection) {
            (None, _) => sleep(self.hold).await,
            (_, Some(connection)) => call(connection).await?,
            (Some(address), none) => call(none.insert(BufReader::new(TcpStream::connect(address).await?))).await?,
        }
        self.report.turns.push([self.asked, granted, now()]);
        Ok(())
    }

    pub async fn pause(&self) {
        if !self.pause.is_zero() {
            sleep(self.pause).await;
        }
    }
}

/// One HTTP request. The API counts its own refusals.
async fn call(connection: &mut Connection) -> Result<()> {
    exchange(connection, "GET / HTTP/1.1\r\nHost: api\r\n\r\n").await.map(drop)
}
