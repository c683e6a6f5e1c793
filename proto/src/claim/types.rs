//! What goes into a claim, and what comes out.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use crate::{Ask, DEADLINE_SLACK, EntryId, Error, Lease, Notice, Op, Outcome, RETRY_TIMEOUT, Result, Terms, View};

/// How often a waiter that shows its place in the queue asks for it.
const PLACE_INTERVAL: Duration = Duration::from_secs(1);

/// How long a try may take. A backend that cannot answer gives its own reason sooner.
const LONGEST_TRY: Duration = RETRY_TIMEOUT.saturating_mul(2);

/// What is fixed when a claim starts.
#[derive(Clone, Copy, Debug)]
pub struct Plan {
    /// When it asks to leave the queue unless it has been granted. Under overload every grant goes to a waiter that is
    /// about to time out, so one that just left would waste them all.
    pub last_try: Option<Instant>,
    /// When it gives up, unless it holds by then.
    pub deadline: Instant,
    /// The longest that it waits without asking, in case a notice was lost.
    pub recheck: Duration,
    /// Whether it has a parent, under which it passes a closed gate.
    pub nested: bool,
}

impl Plan {
    pub fn new(ask: &Ask, started: Instant, timeout: Duration, retry_interval: Duration) -> Self {
        Self {
            last_try: ask.may_queue.then(|| started + timeout),
            deadline: started + if ask.may_queue { timeout + DEADLINE_SLACK } else { LONGEST_TRY },
            recheck: if ask.wants_place { retry_interval.min(PLACE_INTERVAL) } else { retry_interval },
            nested: ask.parent.is_some(),
        }
    }
}

#[derive(Clone, Debug)]
pub enum Phase {
    Asking,
    Queued { place: u64 },
    Held { token: u64, shared: bool },
    Over(Ending),
}

#[derive(Clone, Debug)]
pub enum Ending {
    /// Its owner gave it up.
    Abandoned,
    /// There was no room, and it may not queue, or not any longer.
    Refused,
    /// The backend did not decide in time.
    TimedOut,
    Overweight {
        limit: u32,
    },
    /// The declaration has no place for it.
    Unfit,
    Unreplicated {
        wanted: u8,
        confirmed: u64,
    },
    /// Grants kept coming with too little of their lease left to work in.
    TooSlow {
        round_trip: Duration,
        lease: Duration,
    },
    Failed(Error),
    /// It was held, or it was revoked as it waited.
    Lost(Loss),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loss {
    /// No renewal was confirmed in time.
    Unrenewed,
    Revoked,
    /// The backend has no such entry, though it lost no data.
    Gone,
    /// The backend lost it, and did not give it back.
    Forgotten,
}

#[derive(Debug)]
pub enum Event {
    /// Time has passed. A share says how many guards it stands for.
    Tick {
        guards: Option<u32>,
    },
    /// To the last message that was not a release.
    Answered(Result<Answer>),
    Noticed(Notice),
    Abandon,
    /// Nothing can be sent or answered any more.
    Stopped,
}

/// An outcome, and what a claim needs of the view that came with it.
#[derive(Debug)]
pub struct Answer {
    pub outcome: Outcome,
    pub epoch: u64,
    pub min_replicas: u8,
    pub held_back: bool,
}

impl Answer {
    pub fn new(outcome: Outcome, view: &View, own_lease: Lease) -> Self {
        let held_back = view.held_back(own_lease.get()).is_some();
        Self { outcome, epoch: view.epoch, min_replicas: view.min_replicas(), held_back }
    }
}

/// What a claim sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Message {
    Acquire {
        stamp: u64,
        token: u64,
    },
    LastTry {
        stamp: u64,
    },
    Renew {
        weight: u32,
        replicas: u8,
    },
    GiveBack {
        was_held: bool,
    },
    /// A second release, for an entry that may have been made after the first.
    Remove,
}

impl Message {
    /// Whether its answer must come back as [`Event::Answered`].
    pub fn wants_answer(self) -> bool {
        matches!(self, Self::Acquire { .. } | Self::LastTry { .. } | Self::Renew { .. })
    }

    pub fn into_op(self, id: EntryId, terms: &Arc<Terms>, ask: &Ask) -> Op {
        match self {
            Self::Acquire { stamp, token } => Op::Acquire { id, terms: terms.clone(), ask: ask.clone(), stamp, token },
            Self::LastTry { stamp } => {
                Op::Acquire { id, terms: terms.clone(), ask: Ask { may_queue: false, ..ask.clone() }, stamp, token: 0 }
            }
            Self::Renew { weight, replicas } => Op::Renew { id, weight, place: ask.wants_place, replicas },
            Self::GiveBack { was_held } => Op::GiveBack { id, terms: terms.clone(), was_held },
            Self::Remove => Op::Remove { id, token: 0 },
        }
    }
}

/// What to do after a step.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct Actions {
    pub send: Option<Message>,
    /// The phase has changed, or the lease is shorter: wake its owner.
    pub wake: bool,
}
