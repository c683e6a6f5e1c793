//! Holds a history to the rules. It knows nothing of Penstock's code or of what Redis stores.
//!
//! A process reads the clock before it asks and after it is answered, so each rule is applied only where
//! the order of two things is certain. A slow machine can hide a violation, but cannot fake one.

mod locks;
mod trackers;

use std::collections::BTreeMap;
use std::fmt;

use crate::history::{History, Hold, Span, Subject, nanos};
use crate::plan::{LEASE, LockName};

const EXAMPLES_SHOWN: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Rule {
    Limit,
    Tokens,
    Order,
    FalseIdle,
    Drain,
    Progress,
    Leftovers,
}

#[derive(Default)]
pub struct Verdict {
    /// How many cases each rule was applied to.
    checked: BTreeMap<Rule, u64>,
    /// How often each rule was broken, and the first examples.
    broken: BTreeMap<Rule, (usize, Vec<String>)>,
    /// Overlaps while there were two primaries, which only `minReplicas` promises to prevent.
    unpromised: u64,
}

impl Verdict {
    pub fn violations(&self) -> usize {
        self.broken.values().map(|(count, _)| count).sum()
    }

    fn require(&mut self, rule: Rule, kept: bool, example: impl FnOnce() -> String) {
        *self.checked.entry(rule).or_default() += 1;
        if !kept {
            let (count, examples) = self.broken.entry(rule).or_default();
            *count += 1;
            examples.extend((examples.len() < EXAMPLES_SHOWN).then(example));
        }
    }

    /// For the rules that rest on there being one primary: `holds` are those that must not coexist.
    fn require_exclusion(
        &mut self,
        rule: Rule,
        kept: bool,
        history: &History,
        holds: &[&Hold],
        example: impl FnOnce() -> String,
    ) {
        let is_promised = |hold: &&Hold| {
            let life = Span(hold.asked, hold.end);
            // A lease from the old primary runs on after it is demoted.
            let during = |span: &Span| life.overlaps(Span(span.0, span.1 + nanos(LEASE)));
            matches!(hold.subject, Subject::Permit(LockName::Replicated, _))
                || !history.two_primaries.iter().any(during)
        };
        if kept || holds.iter().all(is_promised) {
            self.require(rule, kept, example);
        } else {
            self.unpromised += 1;
        }
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let checked: Vec<_> = self.checked.iter().map(|(rule, count)| format!("{rule:?} {count}")).collect();
        write!(f, "checked {}", checked.join(", "))?;
        if self.unpromised > 0 {
            write!(f, "\n  {} overlaps under two primaries, without minReplicas", self.unpromised)?;
        }
        for (rule, (count, examples)) in &self.broken {
            write!(f, "\n  VIOLATED {rule:?} {count} times")?;
            examples.iter().try_for_each(|example| write!(f, "\n    {example}"))?;
        }
        Ok(())
    }
}

pub fn check(history: &History) -> Verdict {
    let mut verdict = Verdict::default();
    locks::limit(history, &mut verdict);
    locks::tokens(history, &mut verdict);
    locks::order(history, &mut verdict);
    trackers::no_false_idle(history, &mut verdict);
    trackers::drains_are_alone(history, &mut verdict);
    for process in &history.survivors {
        verdict.require(Rule::Progress, history.settled.contains(process), || format!("process {process} is stuck"));
    }
    for (process, status) in &history.crashed {
        verdict.require(Rule::Progress, false, || format!("process {process} ended by itself, with {status}"));
    }
    verdict.require(Rule::Leftovers, history.leftovers.is_empty(), || history.leftovers.join(" "));
    verdict
}

/// The holds to which `group` gives a group, each group in the order of their grants.
fn grouped<K: Ord>(history: &History, group: impl Fn(Subject) -> Option<K>) -> BTreeMap<K, Vec<&Hold>> {
    let mut groups = BTreeMap::<K, Vec<&Hold>>::new();
    for hold in &history.holds {
        if let Some(key) = group(hold.subject) {
            groups.entry(key).or_default().push(hold);
        }
    }
    groups.values_mut().for_each(|holds| holds.sort_by_key(|hold| hold.granted));
    groups
}

/// Calls `visit` at each grant with all that is then held, the new hold last.
fn at_each_grant<'a>(holds: &[&'a Hold], mut visit: impl FnMut(&'a Hold, &[&'a Hold])) {
    let mut held = Vec::new();
    // A process that was paused may learn of a grant only after its lease has ended.
    for &hold in holds.iter().filter(|hold| hold.granted < hold.end) {
        held.retain(|earlier: &&Hold| earlier.end > hold.granted);
        held.push(hold);
        visit(hold, &held);
    }
}
