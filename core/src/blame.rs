//! Says in one line who or what is in the way.

use std::time::{Duration, Instant};

use crate::{
    Drainer, Error, ErrorKind, Holder, Key, Kind, LockStatus, Name, Note, Obstacle, Result, Threshold, TrackerStatus,
    protocol::{Mode, Terms},
    session::{Blame, Claim, Grant, Hold, Resource, Session, why_held_back},
    status::{MOST_LISTED, Snapshot},
};

/// How many holders a line names.
const MOST_NAMED: usize = 3;

/// The wait is over, and an explanation is not worth much more of one.
const PATIENCE: Duration = Duration::from_millis(500);

/// Listing a crowd is slow, and many of it may time out together. They share a line for so long.
const CROWD_LINE_KEPT: Duration = Duration::from_secs(1);

impl LockStatus {
    /// What a request under `key` waits for, such as `held by web-1 (export) for 3m 2s, token 17`. `None` if
    /// nobody holds and nothing else is in the way. It is one line, with control characters escaped.
    pub fn why_waiting(&self, key: Option<&Key>) -> Option<String> {
        let spec = self.spec.as_ref();
        let mut reasons = Vec::new();
        reasons.extend(spec.is_some_and(|spec| spec.suspend).then(|| "suspended".to_owned()));
        reasons.extend(self.held_back_ms.map(|left| held_back(left, self.found_empty)));
        reasons.extend(self.back_off_ms.map(|left| format!("in a back-off for {} more", age(left))));
        let concerns_it = self.obstructed_key.as_ref().is_none_or(|own| own.as_ref() == key);
        match self.waiting_for.as_ref().filter(|_| concerns_it) {
            Some(Obstacle::Rate(rate)) if self.burst_too_small => {
                reasons.push(format!(
                    "the burst of its rate {rate} is in the way, and leaves the rate underused: raise it"
                ));
            }
            Some(Obstacle::Rate(rate)) => reasons.push(format!("its rate {rate} is used up")),
            Some(Obstacle::BackOff) if self.back_off_ms.is_none() => {
                reasons.push("its key is in a back-off".to_owned());
            }
            _ => {}
        }
        let total_binds = self.waiting_for == Some(Obstacle::Total)
            || spec.and_then(|spec| spec.max_total).is_some_and(|total| self.held >= total.get().into());
        reasons.extend(total_binds.then(|| "its total is in use".to_owned()));
        let is_one_line = spec.is_some_and(|spec| !spec.takes_keys());
        let holders: Vec<_> =
            self.holders.iter().filter(|holder| total_binds || is_one_line || holder.key.as_ref() == key).collect();
        let held_by = |holder: &&Holder| {
            let who = who(&holder.instance, holder.note.as_ref());
            format!("held by {who} for {}, token {}", age(holder.held_ms), holder.token)
        };
        reasons.extend(some_of(&holders, self.holders.len(), held_by));
        if holders.is_empty() && self.holders.len() == MOST_LISTED {
            reasons.push(format!("it has {MOST_LISTED} holders or more, under various keys"));
        }
        line(&reasons)
    }
}

impl TrackerStatus {
    /// What an increment waits for, such as `drained by ci-7 (deploy) for 5m, token 17`. `None` if the gate is open.
    /// It is one line, with control characters escaped.
    pub fn why_closed(&self) -> Option<String> {
        let mut reasons = Vec::new();
        reasons.extend(self.spec.as_ref().is_some_and(|spec| spec.suspend).then(|| "suspended".to_owned()));
        reasons.extend(self.held_back_ms.map(|left| held_back(left, self.found_empty)));
        reasons.extend(some_of(&self.drainers, self.drainers.len(), drained_by));
        line(&reasons)
    }

    /// What a drain or a wait for idle waits for, such as `web-1 (upload) has 3 in flight, token 17`. `None` if
    /// nothing is in the way. It is one line, with control characters escaped.
    pub fn why_busy(&self) -> Option<String> {
        let mut reasons = Vec::new();
        reasons.extend(self.blocked.then(|| "set to blocked".to_owned()));
        reasons.extend(self.held_back_ms.map(|left| held_back(left, self.found_empty)));
        reasons.extend(self.drainers.iter().find(|drainer| drainer.holds).map(drained_by));
        reasons.extend(some_of(&self.guards, self.guards.len(), |guard| {
            let who = who(&guard.instance, guard.note.as_ref());
            format!("{who} has {} in flight, token {}", guard.weight, guard.token)
        }));
        line(&reasons)
    }
}

/// [`Hold::granted`], with who is in the way added to a timeout.
pub(crate) async fn granted(hold: &Hold, on_queue: impl FnMut(u64)) -> Result<Grant> {
    let Claim { resource, terms, ask, .. } = &*hold.claim;
    match hold.granted(on_queue).await {
        Err(error) if is_worth_a_look(&error, hold.timeout) => {
            let line = Box::pin(look_briefly(&hold.session, resource, terms, ask.mode)).await;
            // The look went behind the request, so an answer to that which was late has come by now.
            Err(with_line(hold.timed_out(), line))
        }
        outcome => outcome,
    }
}

/// Adds who is in the way to the error of a wait for idle that ran out.
pub(crate) async fn explain_busy(
    error: Error,
    (session, resource, terms): (&Session, &Resource, &Terms),
    timeout: Duration,
) -> Error {
    if !is_worth_a_look(&error, timeout) {
        return error;
    }
    with_line(error, look_briefly(session, resource, terms, Mode::Drain).await)
}

/// A try gets none, since tries are polled.
fn is_worth_a_look(error: &Error, timeout: Duration) -> bool {
    is_others_doing(error) && !timeout.is_zero()
}

fn is_others_doing(error: &Error) -> bool {
    error.kind() == ErrorKind::Timeout && !error.is_held_back()
}

fn with_line(error: Error, line: Option<String>) -> Error {
    match line {
        Some(line) if is_others_doing(&error) => error.because(&line),
        _ => error,
    }
}

async fn look_briefly(session: &Session, resource: &Resource, terms: &Terms, mode: Mode) -> Option<String> {
    tokio::time::timeout(PATIENCE, look(session, resource, terms, mode)).await.ok()?
}

/// One look at a time, whose line serves all who asked the same meanwhile.
async fn look(session: &Session, resource: &Resource, terms: &Terms, mode: Mode) -> Option<String> {
    let (asked, about) = (Instant::now(), (mode, terms.key.clone()));
    let mut last = resource.blame.lock().await;
    if let Some(last) = last.as_ref().filter(|last| last.about == about && asked < last.good_until) {
        return last.line.clone();
    }
    let snapshot = Snapshot::take(session, resource).await.ok()?;
    let line = match (resource.id.kind, mode) {
        (Kind::Lock, _) => snapshot.of_lock(resource, terms).why_waiting(terms.key.as_ref()),
        (Kind::Tracker, Mode::Drain) => snapshot.of_tracker(resource, Threshold::default(), terms.lease).why_busy(),
        (Kind::Tracker, _) => snapshot.of_tracker(resource, Threshold::default(), terms.lease).why_closed(),
    };
    let kept = if resource.view().is_crowded() { CROWD_LINE_KEPT } else { Duration::ZERO };
    *last = Some(Box::new(Blame { about, good_until: Instant::now() + kept, line: line.clone() }));
    line
}

fn line(reasons: &[String]) -> Option<String> {
    (!reasons.is_empty()).then(|| reasons.join("; "))
}

/// Describes the first few and counts the rest. They are out of a list of `listed`, which may have been cut short.
fn some_of<T>(all: &[T], listed: usize, describe: impl Fn(&T) -> String) -> Vec<String> {
    let mut parts: Vec<_> = all.iter().take(MOST_NAMED).map(describe).collect();
    let at_least = if listed == MOST_LISTED { "at least " } else { "" };
    parts.extend((all.len() > MOST_NAMED).then(|| format!("and {at_least}{} more", all.len() - MOST_NAMED)));
    parts
}

fn held_back(left_ms: u64, found_empty: bool) -> String {
    format!("held back for up to {} more, {}", age(left_ms.next_multiple_of(1000)), why_held_back(found_empty))
}

fn drained_by(drainer: &Drainer) -> String {
    let (who, age, token) = (who(&drainer.instance, drainer.note.as_ref()), age(drainer.age_ms), drainer.token);
    if drainer.holds {
        format!("drained by {who} for {age}, token {token}")
    } else {
        format!("{who} has waited {age} to drain it, token {token}")
    }
}

fn who(instance: &Name, note: Option<&Note>) -> String {
    note.map_or_else(|| instance.to_string(), |note| format!("{instance} ({note})"))
}

fn age(millis: u64) -> humantime::FormattedDuration {
    humantime::format_duration(Duration::from_millis(if millis < 1000 { millis } else { millis - millis % 1000 }))
}
