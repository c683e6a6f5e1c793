//! Flaws that are put in on purpose, to show that the simulation would find them.

use penstock_testkit::history::{Rule, plan::LockName};

use super::{faults::Kind, task::Job};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Flaw {
    /// A holder takes the answer "queued" for a renewal. The client has this one.
    QueuedExtendsAHold,
    /// Grants that keep coming too late are asked for again, without end. The client has this one too.
    LateGrantsNeverEnd,
    /// A request that names no limit is given one, which applies once the declaration is lost.
    MakesUpALimit,
    TrustsAnEmptyRedis,
    DoesWithoutInfo,
    HoldBackIgnoresTheDefaultLease,
    HoldBackIgnoresALongerLease,
    ReportsALeaseItDidNotStore,
    HoldBackWaitsForTheClock,
    IgnoresTheTotal,
    KeysServedByArrival,
    ChargesNoCost,
    KeysHaveNoRate,
    RefundsEveryReplay,
    ForgetsABackOff,
}

impl Flaw {
    pub const ALL: [Self; 15] = [
        Self::QueuedExtendsAHold,
        Self::LateGrantsNeverEnd,
        Self::MakesUpALimit,
        Self::TrustsAnEmptyRedis,
        Self::DoesWithoutInfo,
        Self::HoldBackIgnoresTheDefaultLease,
        Self::HoldBackIgnoresALongerLease,
        Self::ReportsALeaseItDidNotStore,
        Self::HoldBackWaitsForTheClock,
        Self::IgnoresTheTotal,
        Self::KeysServedByArrival,
        Self::ChargesNoCost,
        Self::KeysHaveNoRate,
        Self::RefundsEveryReplay,
        Self::ForgetsABackOff,
    ];

    pub fn breaks(self) -> Rule {
        match self {
            Self::QueuedExtendsAHold
            | Self::MakesUpALimit
            | Self::TrustsAnEmptyRedis
            | Self::DoesWithoutInfo
            | Self::HoldBackIgnoresTheDefaultLease
            | Self::HoldBackIgnoresALongerLease
            | Self::ReportsALeaseItDidNotStore => Rule::Limit,
            Self::LateGrantsNeverEnd => Rule::Deadline,
            Self::HoldBackWaitsForTheClock => Rule::Progress,
            Self::IgnoresTheTotal => Rule::Total,
            Self::KeysServedByArrival => Rule::FairShare,
            Self::ChargesNoCost | Self::KeysHaveNoRate | Self::RefundsEveryReplay => Rule::Rate,
            Self::ForgetsABackOff => Rule::BackOff,
        }
    }

    /// The faults of a run that looks for it: one of the mixes that ordinary runs draw, so that it is found sooner.
    pub fn shown_by(self) -> &'static [Kind] {
        match self {
            Self::QueuedExtendsAHold => &[Kind::UnseenRollback],
            Self::LateGrantsNeverEnd => &[Kind::SlowLink],
            Self::MakesUpALimit | Self::TrustsAnEmptyRedis => &[Kind::EmptyRestart],
            Self::DoesWithoutInfo => &[Kind::DeniedInfo, Kind::Pause],
            Self::HoldBackIgnoresTheDefaultLease => &[Kind::EmptyRestart, Kind::OwnLease],
            Self::HoldBackIgnoresALongerLease => &[Kind::EmptyRestart, Kind::NewLease],
            Self::ReportsALeaseItDidNotStore => &[Kind::NewLease],
            Self::HoldBackWaitsForTheClock => &[Kind::Rollback, Kind::ClockAhead, Kind::ClockBack],
            Self::RefundsEveryReplay => &[Kind::LostReply],
            Self::IgnoresTheTotal
            | Self::KeysServedByArrival
            | Self::ChargesNoCost
            | Self::KeysHaveNoRate
            | Self::ForgetsABackOff => &[Kind::RepeatedPush],
        }
    }

    /// What the clients of such a run do.
    pub fn shown_in(self) -> Vec<Job> {
        match self.breaks() {
            Rule::Total | Rule::FairShare | Rule::BackOff => Job::tenants(),
            Rule::Rate => vec![Job::Use(LockName::Rated); 2],
            _ => vec![Job::Use(LockName::Mutex); 2],
        }
    }

    /// The module, the text to find there, and what to put in its place.
    pub fn edits(self) -> &'static [(&'static str, &'static str, &'static str)] {
        match self {
            Self::QueuedExtendsAHold | Self::LateGrantsNeverEnd | Self::MakesUpALimit => &[],
            Self::TrustsAnEmptyRedis => &[("history", "max(now - server.intact_for(), 1), now", "0, 0")],
            Self::DoesWithoutInfo => &[("batch", "return redis.error_reply('PENSTOCKINFO no run id')", "run_id = ''")],
            Self::HoldBackIgnoresTheDefaultLease => &[("history", "max(lease, DEFAULT_LEASE)", "lease")],
            Self::HoldBackIgnoresALongerLease => &[("rules", "lease > pool.longest and lease or pool.longest", "0")],
            Self::ReportsALeaseItDidNotStore => &[
                ("resource", "then extend_lease(pool, result) end", "then Pool.put(pool, result.id, result) end"),
                (
                    "resource",
                    "results[i] = result",
                    "results[i] = result if type(result) == 'table' then extend_lease(pool, result) end",
                ),
            ],
            Self::HoldBackWaitsForTheClock => &[("history", "if lost_at > now then", "if false then")],
            Self::IgnoresTheTotal => &[("rules", "<= pool.total", "<= pool.total + 1")],
            Self::KeysServedByArrival => &[("turns", "if not pool.total then return", "if true then return")],
            Self::ChargesNoCost => {
                &[("pace", "add(pool, entry, rate, charged[rate.name])", "add(pool, entry, rate, 1)")]
            }
            Self::KeysHaveNoRate => &[("pace", "key_rates = rates_where(pool, true)", "key_rates = {}")],
            Self::RefundsEveryReplay => &[("pace", "unsettled[rate.name] = nil", "")],
            Self::ForgetsABackOff => {
                &[("meter", "pause = max(pause - elapsed, 0)", "pause = max(pause - 2 * elapsed, 0)")]
            }
        }
    }
}
