//! The kinds of fault, and the mix of them that one run has.

use std::{collections::BTreeMap, time::Duration};

use fastrand::Rng;
use penstock_testkit::history::plan::LEASE;

use super::plan::DEFAULT_LEASE;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    LostRequest,
    /// It may reach Redis after its connection was given up, and after its own replay.
    DelayedRequest,
    LostReply,
    /// A later one may overtake it.
    DelayedReply,
    RepeatedReply,
    LostPush,
    DelayedPush,
    RepeatedPush,

    SlowLink,
    Partition,
    Pause,
    Kill,
    /// A new server, with any earlier state or none.
    Rollback,
    /// The same behind a proxy that keeps the connections open.
    RollbackBehindProxy,
    /// The same, and the new server denies `INFO` for a while.
    DeniedInfo,
    /// The same where nothing shows that the server is another, since it has the same run id.
    UnseenRollback,
    /// A new server with no data, which a newcomer reaches before those who knew the old one.
    EmptyRestart,
    /// The same server loses everything, with such a newcomer.
    Flush,
    ClockAhead,
    ClockBack,
    NewLimit,
    NewLease,
    /// A client brings another lease of its own from now on.
    OwnLease,
}

impl Kind {
    pub const ALL: [Self; 23] = [
        Self::LostRequest,
        Self::DelayedRequest,
        Self::LostReply,
        Self::DelayedReply,
        Self::RepeatedReply,
        Self::LostPush,
        Self::DelayedPush,
        Self::RepeatedPush,
        Self::SlowLink,
        Self::Partition,
        Self::Pause,
        Self::Kill,
        Self::Rollback,
        Self::RollbackBehindProxy,
        Self::DeniedInfo,
        Self::UnseenRollback,
        Self::EmptyRestart,
        Self::Flush,
        Self::ClockAhead,
        Self::ClockBack,
        Self::NewLimit,
        Self::NewLease,
        Self::OwnLease,
    ];

    /// Whether it befalls one message. The others come at moments of their own.
    fn is_of_a_message(self) -> bool {
        self < Self::SlowLink
    }

    fn loses_data(self) -> bool {
        (Self::Rollback..=Self::Flush).contains(&self)
    }
}

/// Each run has only some kinds, since one kind can keep another from mattering.
pub(super) struct Mix {
    kinds: Vec<Kind>,
    /// The chance of each kind for each message, in percent.
    intensity: u8,
    /// Whether the mutex is declared, and requests for a declared lock name no limit.
    pub relies_on_declarations: bool,
    /// Whether work often outlasts a hold-back, and faults that stop all grants are few enough for that to show.
    pub is_leisurely: bool,
    pub has_stopped: bool,
    pub counts: BTreeMap<Kind, u64>,
}

impl Mix {
    pub fn draw(rng: &mut Rng, only: Option<&[Kind]>) -> Self {
        let in_ten = |kind: Kind| match kind {
            _ if kind.is_of_a_message() => 8,
            _ if kind.loses_data() => 2,
            _ => 4,
        };
        let comes = |kind: &Kind| rng.u8(..10) < in_ten(*kind);
        let kinds = only.map_or_else(|| Kind::ALL.into_iter().filter(comes).collect(), <[_]>::to_vec);
        let relies_on_declarations = rng.bool();
        let intensity = if only.is_some() { 95 } else { [10, 50, 80, 95][rng.usize(..4)] };
        let is_leisurely = rng.u8(..3) == 0;
        Self { kinds, intensity, relies_on_declarations, is_leisurely, has_stopped: false, counts: BTreeMap::new() }
    }

    /// The longest that a client may bring.
    pub fn default_lease(&self) -> Duration {
        if self.kinds.contains(&Kind::OwnLease) { DEFAULT_LEASE } else { LEASE }
    }

    /// Whether this befalls a message.
    pub fn strikes(&mut self, rng: &mut Rng, kind: Kind) -> bool {
        // These cost the connection, and too many would leave no work to check.
        let is_grave = matches!(kind, Kind::LostRequest | Kind::LostReply | Kind::RepeatedReply);
        let strikes = !self.has_stopped
            && self.kinds.contains(&kind)
            && rng.u16(..if is_grave { 800 } else { 100 }) < self.intensity.into();
        if strikes {
            *self.counts.entry(kind).or_default() += 1;
        }
        strikes
    }

    /// The next of those that come by themselves.
    pub fn next_event(&mut self, rng: &mut Rng) -> Option<Kind> {
        let kinds: Vec<_> = self.kinds.iter().filter(|kind| !kind.is_of_a_message()).collect();
        // After these, nothing is granted or nothing is promised for seconds.
        let is_rare = |kind: Kind| kind.loses_data() || kind == Kind::ClockAhead;
        let one_in = if self.is_leisurely { 8 } else { 3 };
        let kind = *rng.choice(kinds).filter(|kind| !is_rare(**kind) || rng.u8(..one_in) == 0)?;
        *self.counts.entry(kind).or_default() += 1;
        Some(kind)
    }
}
