//! Counts a run's outcomes, reports its failures on stderr, and picks its exit code.

use std::time::Instant;

use penstock_core::printable;
use penstock_host::{Error, ErrorKind};

use crate::{exit::Exit, term};

/// Further failures are only on stdout.
const REPORTED: u64 = 10;

/// The last of these that occurred is the exit code. So 75, which invites a plain retry, is given
/// only when nothing else went wrong.
const PRECEDENCE: [Exit; 6] = [Exit::DONE, Exit::TIMED_OUT, Exit::FAILED, Exit::USAGE, Exit::LOST, Exit::UNAVAILABLE];

pub struct Tally {
    file: String,
    started: Instant,
    done: u64,
    failed: u64,
    cancelled: u64,
    exit: Exit,
}

impl Tally {
    pub fn new(file: String) -> Self {
        Self { file, started: Instant::now(), done: 0, failed: 0, cancelled: 0, exit: Exit::DONE }
    }

    /// Counts a result, and gives it back with a bad input's place in its message.
    pub fn record(&mut self, line: Option<u64>, result: Result<String, Error>) -> Result<String, Error> {
        let Err(error) = result else {
            self.done += 1;
            return result;
        };
        let rank = |exit: &Exit| PRECEDENCE.iter().position(|each| each == exit);
        self.exit = std::cmp::max_by_key(self.exit, Exit::of_call(&error), rank);
        if error.kind() == ErrorKind::Cancelled {
            self.cancelled += 1;
            return Err(error);
        }
        self.failed += 1;
        let place = line.map(|line| format!("{}, line {line}: ", self.file));
        let place = place.unwrap_or_default();
        if self.failed <= REPORTED {
            let headline = error.message().lines().next().unwrap_or_default();
            term::error(format_args!("{place}{}", term::shorten(&printable(headline), 500)));
        }
        Err(match error.kind() {
            ErrorKind::Invalid => Error::new(ErrorKind::Invalid, place + error.message()),
            _ => error,
        })
    }

    pub fn inputs(&self) -> u64 {
        self.done + self.failed + self.cancelled
    }

    pub fn failed(&self) -> u64 {
        self.failed
    }

    pub fn exit(&self) -> Exit {
        self.exit
    }

    /// `12 inputs in 1.4s: 10 ok, 2 failed`.
    pub fn summary(&self) -> String {
        let inputs = term::count(self.inputs(), "input");
        let mut text = format!("{inputs} in {}: {} ok", term::duration(self.started.elapsed()), self.done);
        for (count, word) in [(self.failed, "failed"), (self.cancelled, "cancelled")] {
            if count > 0 {
                text += &format!(", {count} {word}");
            }
        }
        text
    }
}
