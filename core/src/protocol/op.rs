//! Operations, their outcomes, and what a backend says unasked.

use std::{sync::Arc, time::Duration};

use super::{Ask, Config, EntryId, Page, Terms, View};
use crate::{Cost, Key};

#[derive(Clone, Debug)]
pub(crate) enum Op {
    /// Takes or queues an entry. `stamp` and `token`, where not zero, ask back the place or the grant
    /// that it had before Redis lost data.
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
    /// Removes an entry that was made on these terms. It is submitted once for each.
    GiveBack {
        id: EntryId,
        terms: Arc<Terms>,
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
pub(crate) enum Outcome {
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
    Refused,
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
pub(crate) enum Notice {
    Granted(Handover),
    Revoked {
        token: u64,
    },
    /// Something changed: ask.
    Check,
}

/// A grant to the waiter that had the place `stamp` in this epoch.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Handover {
    pub epoch: u64,
    pub stamp: u64,
    pub token: u64,
    pub shared: bool,
}

impl View {
    /// The operations that put back what an earlier view had, and Redis has lost since.
    pub fn restorations(&self, earlier: &Self) -> Vec<Op> {
        if self.epoch <= earlier.epoch {
            return Vec::new();
        }
        let version = |view: &Self| view.config.as_ref().map(|config| config.version);
        let config = earlier.config.clone().filter(|_| version(self) < version(earlier));
        let lease = Some(earlier.longest_lease).filter(|lease| *lease > self.longest_lease);
        config.map(Op::Restore).into_iter().chain(lease.map(Op::RestoreLease)).collect()
    }
}
