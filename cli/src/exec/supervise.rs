//! Keeps the warden informed while the command runs.

use std::{os::unix::net::UnixStream, time::Duration};

use anyhow::Result;
use futures::FutureExt;
use penstock_core::Holding;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};

use super::{
    family,
    leases::Leases,
    protocol::{Moment, Order, Report, encode},
    signals::Signals,
};
use crate::exit::Exit;

/// How often to look for a renewal: well within the shortest lease.
const TICK: Duration = Duration::from_millis(100);

pub struct Finish {
    pub report: Report,
    /// Why a lease was lost, if this process knows.
    pub loss: Option<String>,
}

pub async fn supervise(
    warden: UnixStream,
    environment: Vec<(String, String)>,
    holding: &Holding,
    signals: &mut Signals,
) -> Result<Finish> {
    warden.set_nonblocking(true)?;
    let (reader, mut writer) = tokio::net::UnixStream::from_std(warden)?.into_split();
    let mut reports = BufReader::new(reader).lines();
    let (mut leases, mut loss) = (Leases::new(holding), None);
    let mut deadline = leases.deadline();
    let mut order = Some(Order::Start { environment, deadline });
    let line = loop {
        if let Some(order) = order.take() {
            // If the warden has gone, the read below says so.
            let _ = writer.write_all(&encode(&order)).await;
        }
        tokio::select! {
            biased;
            line = reports.next_line() => break line.ok().flatten().unwrap_or_default(),
            lost = leases.lost(), if loss.is_none() => {
                loss = Some(lost.why);
                order = Some(Order::Stop(Moment::now().plus(lost.grace)));
            }
            caught = signals.next() => order = Some(Order::Forward(caught)),
            () = tokio::time::sleep(TICK) => {}
        }
        let renewed = leases.deadline();
        if loss.is_none() && renewed != deadline {
            deadline = renewed;
            let extend = deadline.map(|deadline| encode(&Order::Extend(deadline)));
            let _ = writer.write_all(&extend.unwrap_or_default()).await;
        }
    };
    let Ok(report) = serde_json::from_str(&line) else {
        family::kill_all(|_| true);
        let why = "the warden process that watches the command was killed, so the command was too";
        return Err(Exit::signal(libc::SIGKILL).because(why));
    };
    let _ = writer.write_all(&encode(&Order::Dismiss)).await;
    let late = || Some(leases.lost().now_or_never()?.why);
    Ok(Finish { report, loss: loss.or_else(late) })
}
