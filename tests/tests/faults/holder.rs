//! A real client process that asks for the one permit of the lock `database`.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::sync::mpsc;

use penstock_core::Token;
use penstock_testkit::{PATIENCE, Process, binary, isolated};

pub struct Holder {
    pub process: Process,
    lines: mpsc::Receiver<String>,
}

pub struct Grant {
    pub token: Token,
    /// What the process took the time to be, in Unix seconds.
    pub wall_clock: i64,
}

impl Holder {
    /// A command with no Redis named yet.
    pub fn command(lease_seconds: u64) -> Command {
        let mut command = isolated(binary("penstock-chaos"));
        command.args(["hold", &lease_seconds.to_string()]);
        command
    }

    pub fn on(url: &str, lease_seconds: u64) -> Self {
        Self::start(Self::command(lease_seconds).env("PENSTOCK_REDIS_URL", url))
    }

    pub fn start(command: &mut Command) -> Self {
        let mut process = Process::spawn(command.stdin(Stdio::piped()).stdout(Stdio::piped()));
        let (stdout, (sender, lines)) = (process.stdout.take().expect("a pipe"), mpsc::channel());
        std::thread::spawn(move || {
            BufReader::new(stdout).lines().map_while(Result::ok).try_for_each(|line| sender.send(line))
        });
        Self { process, lines }
    }

    pub fn next_line(&self) -> String {
        self.lines.recv_timeout(PATIENCE).expect("the holder says more")
    }

    /// Whether it has said nothing since the last line that was read.
    pub fn is_quiet(&self) -> bool {
        matches!(self.lines.try_recv(), Err(mpsc::TryRecvError::Empty))
    }

    pub fn granted(&self) -> Grant {
        let line = self.next_line();
        let fields = line.strip_prefix("granted ").and_then(|rest| rest.split_once(' '));
        let (token, wall_clock) = fields.unwrap_or_else(|| panic!("expected a grant: {line}"));
        Grant { token: token.parse().expect("a token"), wall_clock: wall_clock.parse().expect("a time") }
    }

    pub fn release(mut self) {
        self.process.stdin.take();
        assert!(self.process.wait_for_exit().success(), "{}", self.next_line());
    }
}
