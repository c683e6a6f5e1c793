//! Operations, their outcomes, and what a backend says unasked.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use crate::{Ask, Config, Cost, EntryId, Key, Kind, Line, Page, RETRY_TIMEOUT, Terms};

/// One lock or tracker.
#[derive(Debug)]
pub struct Target {
    /// Tells it from the client's others.
    pub number: u64,
    pub kind: Kind,
    pub path: Arc<str>,
    /// Picks the Redis Cluster partition.
    pub hash: u16,
}

impl Target {
    pub fn new(number: u64, kind: Kind, path: Arc<str>) -> Arc<Self> {
        Arc::new(Self { number, kind, hash: crc16::State::<crc16::XMODEM>::calculate(path.as_bytes()), path })
    }

    /// Stands for a whole partition, in a request that is about no lock or tracker.
    pub fn partition(index: usize) -> Arc<Self> {
        Arc::new(Self { number: u64::MAX, kind: Kind::Lock, hash: index as u16, path: "barrier".into() })
    }
}

#[derive(Clone, Debug)]
pub struct Request {
    pub target: Arc<Target>,
    pub op: Op,
    pub reply_to: ReplyTo,
    pub urgency: Urgency,
    pub sent: Instant,
    /// How long to keep trying while Redis is unreachable.
    pub timeout: Duration,
}

impl Request {
    pub fn new(target: &Arc<Target>, op: Op, reply_to: ReplyTo, sent: Instant) -> Self {
        Self { target: target.clone(), op, reply_to, urgency: Urgency::InOrder, sent, timeout: RETRY_TIMEOUT }
    }
}

#[derive(Clone, Copy, Debug)]
pub enum ReplyTo {
    Nobody,
    /// Whoever has this ticket.
    Caller(u64),
    /// The claim with this serial.
    Claim(u64),
}

/// Only renewals may change places, since a claim renews only after its last request was answered.
#[derive(Clone, Copy, Debug)]
pub enum Urgency {
    /// A holder's renewal, which no burst of new requests may delay.
    First,
    InOrder,
    /// A waiter's, of which there may be so many that they would delay everything else.
    Background,
}

#[derive(Clone, Debug)]
pub enum Op {
    /// Takes or queues an entry. `stamp` and `token`, where not zero, ask back the place or the grant
    /// that it had before Redis lost data. If it may not queue and is waiting already, it leaves the queue.
    Acquire {
        id: EntryId,
        terms: Arc<Terms>,
        ask: Ask,
        stamp: u64,
        token: u64,
    },
    /// Extends an entry's lease and reports its state. It never makes an entry. With `replicas`, a grant is
    /// reported only once so many have it.
    Renew {
        id: EntryId,
        weight: u32,
        place: bool,
        replicas: u8,
    },
    /// Removes an entry that was made on these terms. It is submitted once for each. If its client never took up a
    /// grant, no work was done under one, and its costs are refunded.
    GiveBack {
        id: EntryId,
        terms: Arc<Terms>,
        was_held: bool,
    },
    /// Removes an entry; if `token` is not zero, only while it has that token.
    Remove {
        id: EntryId,
        token: u64,
    },
    /// Tells an entry that it is revoked; if `token` is not zero, only while it has that token. The entry stays.
    Warn {
        id: EntryId,
        token: u64,
    },
    /// Renames a held entry, unless the new name is taken. The entry of that name then lives for at least `ttl`.
    Detach {
        id: EntryId,
        to: EntryId,
        ttl: Duration,
    },
    /// Has a detached permit live for at least `ttl`. If it is `Missing`, it is put in, whatever the rules say.
    Adopt {
        id: EntryId,
        terms: Arc<Terms>,
        token: u64,
        ttl: Duration,
    },
    /// Only reports the view. With `watch`, later views are pushed.
    Read {
        watch: bool,
    },
    /// Lists a page of entries, and asks for the next change to be announced.
    Inspect {
        cursor: u64,
    },
    /// Replaces the configuration if its version is `expect` (zero for none).
    Configure {
        expect: u64,
        config: Option<Arc<Config>>,
    },
    /// Puts back a configuration unless a newer one is there.
    Restore(Arc<Config>),
    /// Has a hold-back cover a lease that was in use before the loss.
    RestoreLease(Duration),
    /// Ends the hold-back of a partition that was found empty, on the word that Redis is new.
    Init,
    /// Replaces what a holder was charged of a rate, the first time.
    Settle {
        id: EntryId,
        actual: Cost,
    },
    /// Has nothing granted for at least `pause`: under the key, or with none, at all.
    BackOff {
        key: Option<Key>,
        pause: Duration,
    },
    ClearBackOff {
        key: Option<Key>,
    },
}

#[derive(Debug)]
pub enum Outcome {
    Granted {
        token: u64,
        lease: Duration,
        shared: bool,
    },
    Queued {
        stamp: u64,
        lease: Duration,
        place: u64,
    },
    /// There is no room, and the entry would not or may not queue.
    Refused(Box<Line>),
    Overweight {
        limit: u32,
    },
    /// The declaration has no place for the key or a cost, or needs a feature that this client lacks; or there is
    /// neither a declaration nor a limit.
    Unfit,
    /// Granted, but too few replicas confirmed it.
    Unreplicated {
        wanted: u8,
        confirmed: u64,
    },
    /// No such entry, or not the expected version.
    Missing,
    Done,
    Page(Box<Page>),
}

/// What a backend tells a client about one of its entries, unasked.
#[derive(Clone, Copy, Debug)]
pub enum Notice {
    Granted(Handover),
    Revoked {
        token: u64,
    },
    /// Something changed: ask.
    Check,
}

/// A grant to the waiter that had the place `stamp` in this epoch.
#[derive(Clone, Copy, Debug)]
pub struct Handover {
    pub epoch: u64,
    pub stamp: u64,
    pub token: u64,
    pub shared: bool,
}
