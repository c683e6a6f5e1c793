//! Says in one line what is in the way, which is the verdict, and who.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use super::types::{Drainer, Holder, LockStatus, MAX_LISTED, TrackerStatus};
use crate::{
    Error, Key, Name, Note, Obstacle, Verdict,
    proto::{DEADLINE_SLACK, Mode, Op, Outcome, Page, verdict::age},
    session::{Resource, SharedSession},
};

/// How many holders a line names.
const MAX_NAMED: usize = 3;

/// Holders and waiters are stored together, so beside more waiters than this a timeout names nobody.
const MAX_WAITERS_READ: u64 = 500;

/// Timeouts share a list of holders for this long for each entry read, which keeps listing under 1% of Redis's time.
const LIST_KEPT_PER_ENTRY: Duration = Duration::from_millis(1);

impl LockStatus {
    /// What a request under `key` waits for, such as `held by web-1 (export) for 3m 2s, token 17`. `None` if
    /// nobody holds and nothing else is in the way. It is one line, with control characters escaped.
    pub fn why_waiting(&self, key: Option<&Key>) -> Option<String> {
        let takes_keys = self.spec.as_ref().is_none_or(|spec| spec.takes_keys());
        let back_off = self.key_back_offs.iter().find(|back_off| Some(&back_off.key) == key);
        let back_off = back_off.and_then(|back_off| Verdict::key_back_off(&back_off.key, back_off.left_ms));
        let first = self.waiters.iter().find(|waiter| waiter.key.as_ref() == key);
        let verdict = first.and_then(|first| first.verdict.as_ref());
        let verdict = verdict.or(self.verdict.as_ref().filter(|verdict| verdict.applies_to(key))).or(back_off.as_ref());
        line(verdict, name_holders(&self.holders, takes_keys.then_some(key), verdict))
    }
}

impl TrackerStatus {
    /// What an increment waits for, such as `drained by ci-7 (deploy) for 5m, token 17`. `None` if the gate is open.
    /// It is one line, with control characters escaped.
    pub fn why_closed(&self) -> Option<String> {
        line(self.gate_verdict.as_ref(), name_drainers(&self.drainers))
    }

    /// What a drain or a wait for idle waits for, such as `web-1 (upload) has 3 in flight, token 17`. `None` if
    /// nothing is in the way. It is one line, with control characters escaped.
    pub fn why_busy(&self) -> Option<String> {
        line(self.verdict.as_ref(), name_workers(&self.guards, &self.drainers))
    }
}

/// A request whose wait has run out.
pub(crate) struct Request<'a> {
    pub mode: Mode,
    pub key: Option<&'a Key>,
    pub started: Instant,
    pub timeout: Duration,
}

/// Its error, in which `what` follows the resource's name.
pub(crate) async fn timed_out(
    session: &SharedSession,
    resource: &Resource,
    request: Request<'_>,
    what: &str,
    verdict: Option<Verdict>,
) -> Error {
    let (id, obstacle) = (&resource.id, verdict.as_ref().map(|verdict| verdict.waiting_for.clone()));
    if !session.backend.is_connected() {
        return Error::unavailable(format!("Redis could not be reached while waiting for {id}"));
    }
    if let Some(Verdict { waiting_for: Obstacle::Recovering, reason, .. }) = &verdict {
        return Error::timeout(obstacle, format!("{id} is {reason}: try again then"));
    }
    // A try names nobody, since tries are polled.
    let mut names = Vec::new();
    if verdict.is_some() && !request.timeout.is_zero() {
        let until = request.started + request.timeout + DEADLINE_SLACK;
        let naming = tokio::time::timeout_at(until.into(), name(session, resource, &request, verdict.as_ref()));
        names = naming.await.ok().flatten().unwrap_or_default();
    }
    let waited = humantime::format_duration(Duration::from_millis(request.timeout.as_millis() as u64));
    let error = Error::timeout(obstacle, format!("{id} {what} after a wait of {waited}"));
    line(verdict.as_ref(), names).iter().fold(error, |error, reason| error.because(reason))
}

async fn name(
    session: &SharedSession,
    resource: &Resource,
    request: &Request<'_>,
    verdict: Option<&Verdict>,
) -> Option<Vec<String>> {
    let view = Some(session.view(resource)).filter(|view| view.waiting + view.keyed_waiting <= MAX_WAITERS_READ)?;
    let page = list_holders(session, resource).await?;
    let of_drains = |wanted| page.entries.iter().filter(move |entry| (entry.mode == Mode::Drain) == wanted);
    let holders: Vec<_> = of_drains(false).take(MAX_LISTED).map(|entry| Holder::of(entry, page.now, false)).collect();
    let drainers: Vec<_> = of_drains(true).take(MAX_LISTED).map(|entry| Drainer::of(entry, page.now, None)).collect();
    Some(match request.mode {
        Mode::Permit => name_holders(&holders, (!view.refuses_keys()).then_some(request.key), verdict),
        Mode::Guard | Mode::Share => name_drainers(&drainers),
        Mode::Drain => name_workers(&holders, &drainers),
    })
}

/// The holders and drains of one page, oldest first. One listing serves all who ask meanwhile.
async fn list_holders(session: &SharedSession, resource: &Resource) -> Option<Arc<Page>> {
    let asked = Instant::now();
    let mut last = resource.holders.lock().await;
    if last.as_ref().is_none_or(|(good_until, _)| *good_until < asked) {
        let (Outcome::Page(mut page), _) = session.call(resource, Op::Inspect { cursor: 0 }).await.ok()? else {
            return None;
        };
        let good_until = Instant::now() + LIST_KEPT_PER_ENTRY * page.entries.len().saturating_sub(MAX_NAMED) as u32;
        page.entries.retain(|entry| entry.token != 0 || entry.mode == Mode::Drain);
        page.entries.sort_by_key(|entry| (entry.token == 0, entry.token, entry.stamp));
        *last = Some((good_until, page.into()));
    }
    Some(last.as_ref()?.1.clone())
}

/// Names say more than a verdict that only counts the same people.
fn line(verdict: Option<&Verdict>, names: Vec<String>) -> Option<String> {
    let counts = |verdict: &Verdict| matches!(verdict.waiting_for, Obstacle::Full | Obstacle::Drain | Obstacle::Work);
    let reason = verdict.filter(|verdict| names.is_empty() || !counts(verdict)).map(|verdict| verdict.reason.clone());
    Some(reason.into_iter().chain(names).collect::<Vec<_>>().join("; ")).filter(|line| !line.is_empty())
}

/// Those under the key, if there is one to go by and the total is not what binds.
fn name_holders(listed: &[Holder], key: Option<Option<&Key>>, verdict: Option<&Verdict>) -> Vec<String> {
    let key = key.filter(|_| verdict.is_none_or(|verdict| verdict.waiting_for != Obstacle::Total));
    let holders: Vec<_> = listed.iter().filter(|holder| key.is_none_or(|key| holder.key.as_ref() == key)).collect();
    if holders.is_empty() && listed.len() == MAX_LISTED && verdict.is_none() {
        return vec![format!("it has {MAX_LISTED} holders or more, under various keys")];
    }
    some_of(&holders, listed.len(), |holder| {
        let who = who(&holder.instance, holder.note.as_ref());
        format!("held by {who} for {}, token {}", age(holder.held_ms), holder.token)
    })
}

fn name_drainers(drainers: &[Drainer]) -> Vec<String> {
    some_of(drainers, drainers.len(), drained_by)
}

fn name_workers(guards: &[Holder], drainers: &[Drainer]) -> Vec<String> {
    let at_work = some_of(guards, guards.len(), |guard| {
        format!("{} has {} in flight, token {}", who(&guard.instance, guard.note.as_ref()), guard.weight, guard.token)
    });
    drainers.iter().find(|drainer| drainer.holds).map(drained_by).into_iter().chain(at_work).collect()
}

/// Describes the first few and counts the rest. They are out of a list of `listed`, which may have been cut short.
fn some_of<T>(all: &[T], listed: usize, describe: impl Fn(&T) -> String) -> Vec<String> {
    let mut parts: Vec<_> = all.iter().take(MAX_NAMED).map(describe).collect();
    let at_least = if listed == MAX_LISTED { "at least " } else { "" };
    parts.extend((all.len() > MAX_NAMED).then(|| format!("and {at_least}{} more", all.len() - MAX_NAMED)));
    parts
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
