//! The signals that ask a command to end.

use std::{fs, io};

use futures::{FutureExt, future::select_all};
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::exit::Exit;

/// Ctrl-C, SIGTERM and a terminal's hang-up.
pub struct Interrupts(Vec<(i32, Signal)>);

impl Interrupts {
    pub fn catch() -> io::Result<Self> {
        let mut numbers = vec![libc::SIGINT, libc::SIGTERM];
        if hang_up_is_fatal() {
            numbers.push(libc::SIGHUP);
        }
        let catch = |number| Ok((number, signal(SignalKind::from_raw(number))?));
        numbers.into_iter().map(catch).collect::<io::Result<_>>().map(Self)
    }

    /// Waits for one, and gives the code to exit with.
    pub async fn next(&mut self) -> Exit {
        let waits = self.0.iter_mut().map(|(_, signal)| signal.recv().boxed());
        let (_, index, _) = select_all(waits).await;
        Exit::signal(self.0[index].0)
    }
}

/// Catching SIGHUP would undo `nohup`, so it is left alone unless it is known not to be ignored.
fn hang_up_is_fatal() -> bool {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let ignored = ignored.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok());
    ignored.is_some_and(|mask| mask & (1 << (libc::SIGHUP - 1)) == 0)
}
