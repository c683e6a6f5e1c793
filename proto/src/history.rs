//! What a client knows of a partition's history. The rules compare it with the root's, and with the server's run id.

use std::time::{Duration, Instant};

/// How often the rules read the server's run id and role. It is below the second that a hold-back adds to a lease.
const IDENTIFY_INTERVAL: Duration = Duration::from_millis(450);

/// What goes with a call.
#[derive(Clone, Copy, Debug, Default)]
pub struct Header {
    pub epoch: u64,
    pub clock: u64,
    /// Whether the rules must read the run id, and not go by the one that they last read.
    pub identify: bool,
    /// Whether to migrate an older format even while its clients are connected.
    pub upgrade: bool,
}

/// What comes back with a call.
#[derive(Clone, Copy, Debug)]
pub struct ReplyHeader {
    pub epoch: u64,
    pub clock: u64,
    /// As [`View::found_empty`](crate::View::found_empty).
    pub found_empty: bool,
}

/// How a reply differs from the one before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Continuity {
    Unbroken,
    /// A Redis that was found empty is now known to be new, or to have lost data, so its hold-back is another.
    Explained,
    /// Writes may be missing.
    Gap,
}

#[derive(Debug, Default)]
pub struct History {
    epoch: u64,
    clock: u64,
    found_empty: bool,
    identified: Option<Instant>,
}

impl History {
    /// Starts afresh with a server, which the next call identifies.
    pub fn reconnect(&mut self) {
        self.identified = None;
    }

    pub fn header(&mut self, now: Instant) -> Header {
        let identify = self.identified.is_none_or(|at| now >= at + IDENTIFY_INTERVAL);
        if identify {
            self.identified = Some(now);
        }
        Header { epoch: self.epoch, clock: self.clock, identify, upgrade: false }
    }

    /// Remembers how far the history has come.
    pub fn note(&mut self, reply: &ReplyHeader) -> Continuity {
        let continuity = if self.epoch != 0 && self.epoch != reply.epoch {
            self.identified = None;
            Continuity::Gap
        } else if self.found_empty && !reply.found_empty {
            Continuity::Explained
        } else {
            Continuity::Unbroken
        };
        (self.epoch, self.clock, self.found_empty) = (reply.epoch, self.clock.max(reply.clock), reply.found_empty);
        continuity
    }
}
