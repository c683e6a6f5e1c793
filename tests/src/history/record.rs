//! The events of all processes, sorted by kind.

use std::collections::{BTreeMap, HashMap};

use super::event::{Event, Hold, Pause, Span, Subject, Wait};
use super::plan::TrackerName;

/// What happened in one run.
#[derive(Default)]
pub struct History {
    /// Every permit, guard and drain.
    pub holds: Vec<Hold>,
    /// Every call with a deadline.
    pub waits: Vec<Wait>,
    /// The grants of the lock with rates: their keys, waits and costs.
    pub charges: Vec<(u8, Span, u32)>,
    /// What its settlements gave back.
    pub refunds: Vec<(Span, u32)>,
    /// The back-offs that were confirmed.
    pub back_offs: Vec<(Subject, Pause)>,
    /// The reads that said idle.
    pub idles: Vec<(TrackerName, Span)>,
    /// Each process's answered pings, in order.
    pub pings: BTreeMap<u32, Vec<Span>>,
    /// The processes that got everything once the faults had stopped.
    pub settled: Vec<u32>,
    /// The processes that should have.
    pub survivors: Vec<u32>,
    /// The processes that ended by themselves.
    pub crashed: Vec<(u32, String)>,
    /// When each process could not run.
    pub pauses: BTreeMap<u32, Vec<Span>>,
    /// When each process was ended.
    pub kills: BTreeMap<u32, u64>,
    /// The limits declared, in order.
    pub resizes: Vec<(u32, Span)>,
    /// When a server was down, frozen or replaced.
    pub upsets: Vec<Span>,
    /// When connections to one shard of a Cluster were closed.
    pub shard_cuts: Vec<Span>,
    /// When two servers took writes.
    pub two_primaries: Vec<Span>,
    /// When docs/reference/guarantees.md does not promise that holders exclude each other.
    pub unsafe_times: Vec<Span>,
    /// Whether requests to declared locks bring no limit, so that the total holds even while Redis has forgotten it.
    pub relies_on_declarations: bool,
    /// The keys that stayed in Redis.
    pub leftovers: Vec<String>,
    /// How many of the holds are permits.
    pub grants: u64,
    /// Where in `holds` each unfinished one is.
    open_holds: HashMap<(u32, u64), usize>,
    /// Where in `waits` each unfinished one is.
    open_waits: HashMap<(u32, u64), usize>,
    /// Where in `refunds` each unanswered one is.
    open_refunds: HashMap<(u32, u64), usize>,
}

impl History {
    /// Takes in the next event that `process` wrote down.
    pub fn add(&mut self, process: u32, event: Event) {
        match event {
            Event::Began(id, hold) => {
                self.grants += u64::from(matches!(hold.subject, Subject::Permit(..)));
                self.open_holds.insert((process, id), self.holds.len());
                self.holds.push(hold);
            }
            Event::Renewed(id, end) => self.holds[self.open_holds[&(process, id)]].end = end,
            Event::Ended(id, end) => {
                let index = self.open_holds.remove(&(process, id)).expect("a hold ends after it began");
                self.holds[index].end = end;
            }
            Event::Waiting(id, deadline) => {
                self.open_waits.insert((process, id), self.waits.len());
                self.waits.push(Wait { process, deadline, ended: None });
            }
            Event::Waited(id, ended) => {
                let index = self.open_waits.remove(&(process, id)).expect("a wait ends after it began");
                self.waits[index].ended = Some(ended);
            }
            Event::Charged(key, span, cost) => self.charges.push((key, span, cost)),
            Event::Settling(id, began, amount) => {
                self.open_refunds.insert((process, id), self.refunds.len());
                self.refunds.push((Span(began, u64::MAX), amount));
            }
            Event::Refunded(id, ended) => {
                let index = self.open_refunds.remove(&(process, id)).expect("a settlement ends after it began");
                self.refunds[index].0.1 = ended;
            }
            Event::BackedOff(subject, pause) => self.back_offs.push((subject, pause)),
            Event::Idle(tracker, span) => self.idles.push((tracker, span)),
            Event::Pinged(span) => self.pings.entry(process).or_default().push(span),
            Event::Settled => self.settled.push(process),
            Event::Survived(survivor) => self.survivors.push(survivor),
            Event::Crashed(crashed, status) => self.crashed.push((crashed, status)),
            Event::Paused(paused, span) => self.pauses.entry(paused).or_default().push(span),
            Event::Killed(killed, at) => _ = self.kills.insert(killed, at),
            Event::Resized(limit, span) => self.resizes.push((limit, span)),
            Event::Upset(span) => self.upsets.push(span),
            Event::ShardCut(span) => self.shard_cuts.push(span),
            Event::TwoPrimaries(span) => self.two_primaries.push(span),
            Event::Leftover(key) => self.leftovers.push(key),
        }
    }
}
