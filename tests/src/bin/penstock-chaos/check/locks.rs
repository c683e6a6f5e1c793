//! The limit, rising tokens and the order of the queue.

use std::collections::{BTreeMap, HashSet};

use super::{Rule, Verdict, at_each_grant, grouped};
use crate::history::{History, Hold, Span, Subject, nanos};
use crate::plan::{LEASE, LockName, RESIZES};

fn line(subject: Subject) -> Option<(LockName, u8)> {
    match subject {
        Subject::Permit(lock, key) => Some((lock, key)),
        Subject::Guard(_) | Subject::Drain(_) => None,
    }
}

/// The valid permits never weigh more than the limit under which the last of them was granted.
pub(super) fn limit(history: &History, verdict: &mut Verdict) {
    for ((lock, _), holds) in grouped(history, line) {
        at_each_grant(&holds, |new, held| {
            let weight: u32 = held.iter().map(|hold| hold.weight).sum();
            let last_asked = held.iter().map(|hold| hold.asked).max().unwrap_or(new.asked);
            let limit = match lock {
                LockName::Resized => highest_limit(history, Span(last_asked, new.granted)),
                _ => lock.limit(),
            };
            let example = || format!("{weight} held under a limit of {limit}: {held:?}");
            verdict.require_exclusion(Rule::Limit, weight <= limit, history, held, example);
        });
    }
}

/// The highest limit that may have been in force at some moment of `span`.
fn highest_limit(history: &History, span: Span) -> u32 {
    let resizes = &history.resizes;
    let surely_before = resizes.partition_point(|(_, resize)| resize.1 < span.0);
    let in_force = resizes[surely_before.saturating_sub(1)..].iter().take_while(|(_, resize)| resize.0 <= span.1);
    // Until the declarer is back, another client may have restored an older declaration.
    let restored = history.upsets.iter().any(|upset| upset.overlaps(span)).then_some(*RESIZES.end());
    in_force.map(|(limit, _)| *limit).chain(restored).max().unwrap_or(*RESIZES.start())
}

/// No token is given twice, and a request made after a grant gets a higher one, under whichever key.
pub(super) fn tokens(history: &History, verdict: &mut Verdict) {
    let source = |subject| match subject {
        Subject::Permit(lock, _) => Some(Subject::Permit(lock, 0)),
        Subject::Drain(_) => Some(subject),
        Subject::Guard(_) => None,
    };
    for holds in grouped(history, source).into_values() {
        let grants = Highest::of(holds.iter().map(|hold| (hold.granted, *hold)));
        let mut seen = HashSet::new();
        for hold in holds {
            let earlier = grants.before(hold.asked);
            let kept = seen.insert(hold.token) && earlier.is_none_or(|earlier| earlier.token < hold.token);
            verdict.require(Rule::Tokens, kept, || format!("{hold:?} repeats a token, or came after {earlier:?}"));
        }
    }
}

/// A request never gets an earlier token than a waiter of at least its priority that was queued before it.
pub(super) fn order(history: &History, verdict: &mut Verdict) {
    let in_touch = unbroken_contact(history);
    // A place is a lease. Only a waiter that could renew it all along is sure to have kept it.
    let kept_place = |hold: &Hold| {
        let wait = Span(hold.asked, hold.granted);
        let covers = |span: &Span| span.0 <= wait.0 && wait.1 <= span.1;
        in_touch.get(&hold.process).is_some_and(|spans| spans.iter().any(covers))
            && !history.upsets.iter().any(|upset| upset.overlaps(wait))
    };
    // Pings say nothing of the replicas, which the waiters of a replicated lock also need.
    let lines = grouped(history, |subject| line(subject).filter(|(lock, _)| *lock != LockName::Replicated));
    for holds in lines.into_values() {
        let waiters: Vec<_> =
            holds.iter().filter_map(|hold| Some((hold.queued.filter(|_| kept_place(hold))?, *hold))).collect();
        let mut ahead_of = BTreeMap::new();
        for hold in &holds {
            let at_least =
                || Highest::of(waiters.iter().copied().filter(|(_, waiter)| waiter.priority >= hold.priority));
            let ahead = ahead_of.entry(hold.priority).or_insert_with(at_least).before(hold.asked);
            if let Some(ahead) = ahead.filter(|ahead| ahead.granted > hold.asked) {
                verdict.require(Rule::Order, ahead.token < hold.token, || format!("{hold:?} overtook {ahead:?}"));
            }
        }
    }
}

/// For each process, the times in which it never went half a lease without an answer from Redis.
fn unbroken_contact(history: &History) -> BTreeMap<u32, Vec<Span>> {
    let spans = |pings: &Vec<Span>| {
        let runs = pings.chunk_by(|earlier, later| later.1 - earlier.0 < nanos(LEASE / 2));
        runs.map(|run| Span(run[0].1, run[run.len() - 1].0)).collect()
    };
    history.pings.iter().map(|(process, pings)| (*process, spans(pings))).collect()
}

/// Moments in order, each with the hold that had the highest token up to then.
struct Highest<'a>(Vec<(u64, &'a Hold)>);

impl<'a> Highest<'a> {
    fn of(moments: impl Iterator<Item = (u64, &'a Hold)>) -> Self {
        let mut moments: Vec<_> = moments.collect();
        moments.sort_by_key(|(at, _)| *at);
        for index in 1..moments.len() {
            if moments[index - 1].1.token > moments[index].1.token {
                moments[index].1 = moments[index - 1].1;
            }
        }
        Self(moments)
    }

    fn before(&self, moment: u64) -> Option<&'a Hold> {
        let count = self.0.partition_point(|(at, _)| *at < moment);
        self.0[..count].last().map(|(_, hold)| *hold)
    }
}
