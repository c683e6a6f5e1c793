//! The total and its fair share, rates, and back-off.
//!
//! Lost data may take a declaration away for a moment, and empties a rate and a back-off. So no rule here is applied to
//! a wait that overlaps an upset, except the total where requests bring no limit to fall back on.

use std::collections::{BTreeMap, BTreeSet};

use super::contact::Contact;
use super::holds::{at_each_grant, grouped};
use super::verdict::{Rule, Verdict};
use crate::history::event::{Hold, Span, Subject};
use crate::history::plan::{CALLS, LockName, Pace, TOKENS, TOTAL};
use crate::history::record::History;

fn key_of(hold: &Hold) -> u8 {
    if let Subject::Permit(_, key) = hold.subject { key } else { 0 }
}

fn holds_of(history: &History, name: LockName) -> Vec<&Hold> {
    let of_lock = |subject| matches!(subject, Subject::Permit(lock, _) if lock == name).then_some(());
    grouped(history, of_lock).remove(&()).unwrap_or_default()
}

fn is_calm(history: &History, span: Span) -> bool {
    !history.upsets.iter().chain(&history.two_primaries).any(|upset| upset.overlaps(span))
}

/// The valid permits under all keys never weigh more than the total.
pub(super) fn total(history: &History, verdict: &mut Verdict) {
    at_each_grant(history, &holds_of(history, LockName::Totalled), |held| {
        if history.relies_on_declarations || held.iter().all(|hold| is_calm(history, Span(hold.asked, hold.granted))) {
            let weight: u32 = held.iter().map(|hold| hold.weight).sum();
            verdict
                .require_exclusion(Rule::Total, weight <= TOTAL, history, held, || format!("{weight} held: {held:?}"));
        }
    });
}

/// While a key that holds nothing waits, each other key is served at most once. Up to a total's worth more may have
/// been granted before it came, and only heard of later.
pub(super) fn fair_share(history: &History, verdict: &mut Verdict) {
    let (holds, contact) = (holds_of(history, LockName::Totalled), Contact::of(history));
    // The others have a key to themselves, and one task that uses it.
    for waiter in holds.iter().filter(|hold| key_of(hold) != LockName::FLOOD && contact.kept_place(history, hold)) {
        let Some(queued) = waiter.queued else { continue };
        let since = &holds[holds.partition_point(|hold| hold.granted <= queued)..];
        let meanwhile = since.iter().take_while(|hold| hold.granted <= waiter.granted);
        // While the declaration was lost there was no total, so any number may have been granted unheard.
        let is_counted = |hold: &Hold| hold.token < waiter.token && is_calm(history, Span(hold.asked, hold.granted));
        let first: Vec<_> = meanwhile.filter(|hold| is_counted(hold)).collect();
        let keys: BTreeSet<_> = first.iter().map(|hold| key_of(hold)).collect();
        let kept = first.len() <= TOTAL as usize + keys.len();
        verdict.require(Rule::FairShare, kept, || format!("{waiter:?} waited for {} grants to {keys:?}", first.len()));
    }
}

/// No stretch of time has more cost granted than its rate, its burst and the refunds made in it allow.
pub(super) fn rates(history: &History, verdict: &mut Verdict) {
    let mut costs = BTreeMap::<u8, Vec<(Span, u64)>>::new();
    for (key, span, cost) in &history.charges {
        costs.entry(0).or_default().push((*span, u64::from(*cost)));
        costs.entry(*key).or_default().push((*span, 1));
    }
    let refunds = Refunds::of(history);
    for (key, mut grants) in costs {
        grants.sort_by_key(|(span, _)| span.0);
        let Pace { per_second, burst, .. } = if key == 0 { TOKENS } else { CALLS };
        for length in (1..).map(|power| 1 << power).take_while(|length| *length <= grants.len()) {
            for run in grants.windows(length).step_by(length / 2) {
                let span = Span(run[0].0.0, run.iter().map(|(span, _)| span.1).max().unwrap_or(0));
                if is_calm(history, span) {
                    let cost: u64 = run.iter().map(|(_, cost)| cost).sum();
                    let earned = ((span.1 - span.0) * u64::from(per_second)).div_ceil(1_000_000_000);
                    let allowed = earned + u64::from(burst) + if key == 0 { refunds.during(span) } else { 0 };
                    verdict
                        .require(Rule::Rate, cost <= allowed, || format!("{cost} of {allowed} in {span:?}, key {key}"));
                }
            }
        }
    }
}

/// The sums of the refunds that had begun, and that had ended, by each moment.
struct Refunds([Vec<(u64, u64)>; 2]);

impl Refunds {
    fn of(history: &History) -> Self {
        Self([|span: Span| span.0, |span: Span| span.1].map(|moment| {
            let mut sums: Vec<_> =
                history.refunds.iter().map(|(span, amount)| (moment(*span), u64::from(*amount))).collect();
            sums.sort_unstable();
            for index in 1..sums.len() {
                sums[index].1 += sums[index - 1].1;
            }
            sums
        }))
    }

    fn during(&self, span: Span) -> u64 {
        let before = |sums: &[(u64, u64)], moment| {
            sums[..sums.partition_point(|(at, _)| *at < moment)].last().map_or(0, |sum| sum.1)
        };
        before(&self.0[0], span.1 + 1) - before(&self.0[1], span.0)
    }
}

/// Nothing that is asked for after a back-off began is granted before it ends.
pub(super) fn back_offs(history: &History, verdict: &mut Verdict) {
    let locks: BTreeMap<_, _> = LockName::PACED.map(|lock| (lock, holds_of(history, lock))).into();
    for (subject, span) in &history.back_offs {
        let Subject::Permit(lock, key) = *subject else { continue };
        let Some(holds) = locks.get(&lock).filter(|_| is_calm(history, span.call_and_pause())) else { continue };
        let since = &holds[holds.partition_point(|hold| hold.granted <= span.answered)..];
        let mut during = since.iter().take_while(|hold| hold.granted < span.until);
        let early = during.find(|hold| hold.asked > span.answered && (key == 0 || key == key_of(hold)));
        verdict.require(Rule::BackOff, early.is_none(), || format!("{early:?} was granted during {span:?}"));
    }
}
