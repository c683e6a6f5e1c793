//! What happened, as each process wrote it down. Times are nanoseconds on the machine's monotonic clock.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

use crate::plan::{LockName, TrackerName};

pub fn now() -> u64 {
    nanos(clock_gettime(ClockId::CLOCK_MONOTONIC).expect("a monotonic clock").into())
}

pub fn nanos(duration: Duration) -> u64 {
    duration.as_nanos() as u64
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Span(pub u64, pub u64);

impl Span {
    pub fn overlaps(self, other: Self) -> bool {
        self.0 <= other.1 && other.0 <= self.1
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Subject {
    /// A permit of this lock and key.
    Permit(LockName, u8),
    Guard(TrackerName),
    Drain(TrackerName),
}

/// A permit, guard or drain, which its process relied on from `granted` until `end`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Hold {
    pub process: u32,
    pub subject: Subject,
    pub weight: u32,
    pub priority: i32,
    pub token: u64,
    /// Before the request was made.
    pub asked: u64,
    /// After it was told that it had a place in the queue.
    pub queued: Option<u64>,
    /// After the request returned.
    pub granted: u64,
    /// Before it let go, or when its lease ended, whichever came first.
    pub end: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Event {
    /// The number is the process's own name for the hold, whose `end` is that of its lease so far.
    Began(u64, Hold),
    Renewed(u64, u64),
    Ended(u64, u64),
    /// A read that began and ended then said idle.
    Idle(TrackerName, Span),
    /// Redis answered a call that began and ended then.
    Pinged(Span),
    /// After the faults, it had every lock to itself and drained every tracker.
    Settled,

    /// This process was running when the faults stopped.
    Survived(u32),
    Crashed(u32, String),
    Resized(u32, Span),
    /// A server was down, frozen or replaced.
    Upset(Span),
    /// Two servers both took writes as the primary.
    TwoPrimaries(Span),
    /// A key that was still in Redis at the very end.
    Leftover(String),
}

/// One process's file of events.
pub struct Journal(File);

impl Journal {
    pub fn create(dir: &Path, process: u32) -> Self {
        let path = dir.join(format!("{process}.jsonl"));
        Self(File::options().create_new(true).append(true).open(path).expect("create a journal"))
    }

    /// Unbuffered, so that a process that is killed has written down all it did.
    pub fn write(&self, event: &Event) {
        let mut line = serde_json::to_vec(event).expect("an event is JSON");
        line.push(b'\n');
        (&self.0).write_all(&line).expect("write to the journal");
    }
}

/// All the journals of one folder.
#[derive(Default)]
pub struct History {
    pub holds: Vec<Hold>,
    pub idles: Vec<(TrackerName, Span)>,
    pub pings: BTreeMap<u32, Vec<Span>>,
    pub settled: Vec<u32>,
    pub survivors: Vec<u32>,
    pub crashed: Vec<(u32, String)>,
    pub resizes: Vec<(u32, Span)>,
    pub upsets: Vec<Span>,
    pub two_primaries: Vec<Span>,
    pub leftovers: Vec<String>,
    pub grants: u64,
    /// Where in `holds` each unfinished one is.
    open: HashMap<(u32, u64), usize>,
    /// Each journal, with the part of its last line that has been read.
    journals: HashMap<PathBuf, (File, Vec<u8>)>,
}

impl History {
    /// Takes in what has been written since the last call.
    pub fn catch_up(&mut self, dir: &Path) {
        for entry in dir.read_dir().expect("list the journals") {
            let path = entry.expect("list the journals").path();
            let name = path.file_name().and_then(|name| name.to_str()?.strip_suffix(".jsonl"));
            let Some(process) = name.and_then(|name| name.parse().ok()) else {
                continue;
            };
            let open = |path: &PathBuf| (File::open(path).expect("open a journal"), Vec::new());
            let (file, rest) = self.journals.entry(path).or_insert_with_key(open);
            file.read_to_end(rest).expect("read a journal");
            let whole = rest.iter().rposition(|byte| *byte == b'\n').map_or(0, |last| last + 1);
            let partial = rest.split_off(whole);
            let lines = std::mem::replace(rest, partial);
            for event in serde_json::Deserializer::from_slice(&lines).into_iter() {
                self.add(process, event.expect("a journal holds events"));
            }
        }
    }

    fn add(&mut self, process: u32, event: Event) {
        match event {
            Event::Began(id, hold) => {
                self.grants += u64::from(matches!(hold.subject, Subject::Permit(..)));
                self.open.insert((process, id), self.holds.len());
                self.holds.push(hold);
            }
            Event::Renewed(id, end) => self.holds[self.open[&(process, id)]].end = end,
            Event::Ended(id, end) => {
                let index = self.open.remove(&(process, id)).expect("a hold ends after it began");
                self.holds[index].end = end;
            }
            Event::Idle(tracker, span) => self.idles.push((tracker, span)),
            Event::Pinged(span) => self.pings.entry(process).or_default().push(span),
            Event::Settled => self.settled.push(process),
            Event::Survived(survivor) => self.survivors.push(survivor),
            Event::Crashed(crashed, status) => self.crashed.push((crashed, status)),
            Event::Resized(limit, span) => self.resizes.push((limit, span)),
            Event::Upset(span) => self.upsets.push(span),
            Event::TwoPrimaries(span) => self.two_primaries.push(span),
            Event::Leftover(key) => self.leftovers.push(key),
        }
    }
}
