//! A lock's total and rates, and a verdict, in a word or two.

use std::time::Duration;

use penstock_core::{LockSpec, LockStatus, Obstacle, Rate, Verdict};

use crate::term;

pub fn millis(millis: u64) -> String {
    term::duration(Duration::from_millis(millis))
}

pub fn total(lock: &LockStatus) -> Option<u64> {
    Some(lock.spec.as_ref()?.max_total?.get().into())
}

/// Whether its limit is each key's, and not the whole lock's.
pub fn is_per_key(lock: &LockStatus) -> bool {
    lock.spec.as_ref().map_or(!lock.keys.is_empty(), LockSpec::takes_keys)
}

/// Such as `full`, `rate tokens` or `burst of tokens`.
pub fn obstacle(verdict: &Verdict) -> String {
    match &verdict.waiting_for {
        Obstacle::Rate(rate) if verdict.burst_too_small => format!("burst of {rate}"),
        obstacle => obstacle.to_string(),
    }
}

/// The obstacle, with the time that is left of it: `back-off 4.2s`.
pub fn cause(verdict: &Verdict) -> String {
    match (&verdict.waiting_for, verdict.left_ms) {
        (Obstacle::Total, _) => "total full".to_owned(),
        // It is also what a declaration from a later version does.
        (Obstacle::Suspended, _) => verdict.reason.clone(),
        (Obstacle::Recovering, Some(left)) => format!("recovering {}", millis(left.next_multiple_of(1000))),
        (_, Some(left)) => format!("{} {}", obstacle(verdict), millis(left)),
        (_, None) => obstacle(verdict),
    }
}

/// `requests 600/1m, tokens 90000/1m per key`.
pub fn rates(lock: &LockStatus) -> String {
    lock.spec.iter().flat_map(|spec| spec.rates.iter()).map(rate).collect::<Vec<_>>().join(", ")
}

fn rate(rate: &Rate) -> String {
    // Exact, where `term::duration` would round.
    let seconds = rate.period_seconds.get();
    let units = [(86_400, 'd'), (3600, 'h'), (60, 'm')];
    let (length, unit) = units.into_iter().find(|(length, _)| seconds.is_multiple_of(*length)).unwrap_or((1, 's'));
    format!("{} {}/{}{unit}{}", rate.name, rate.limit, seconds / length, if rate.per_key { " per key" } else { "" })
}

/// What to do about a burst that is too small, to follow the lock's name.
pub fn burst_advice(lock: &LockStatus) -> Option<String> {
    let Some(Verdict { waiting_for: Obstacle::Rate(name), burst_too_small: true, .. }) = &lock.verdict else {
        return None;
    };
    let spent = lock.spec.as_ref()?.rates.named(name.as_str())?;
    Some(format!("cannot reach its rate {}: raise its burst of {}", rate(spent), spent.burst))
}
