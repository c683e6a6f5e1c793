//! A lock's total, rates, back-off and hold-back, in words.

use std::time::Duration;

use penstock_core::{LockSpec, LockStatus, Obstacle, Rate};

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

/// Why a lock that nobody holds or waits for would still grant nothing, if no pause explains that.
pub fn why_not_free(lock: &LockStatus) -> Option<&'static str> {
    match &lock.spec {
        _ if lock.available => None,
        None => Some("no limit"),
        Some(spec) if spec.rates.is_empty() => Some("unavailable"),
        Some(_) => Some("rate used up"),
    }
}

/// What is left of a hold-back, and why there is one.
pub fn hold_back(left_ms: u64, found_empty: bool) -> String {
    let cause = match found_empty {
        true => "Redis was empty. If it is new, run `penstock init`",
        false => "Redis restarted, failed over or was flushed",
    };
    format!("held back for {} more: {cause}", whole_seconds(left_ms))
}

/// Rounded up.
pub fn whole_seconds(left_ms: u64) -> String {
    millis(left_ms.next_multiple_of(1000))
}

pub fn total_binds(lock: &LockStatus) -> bool {
    lock.waiting_for == Some(Obstacle::Total) || total(lock).is_some_and(|total| lock.held >= total)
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

/// What keeps the first waiter waiting, to follow the lock's name, if that is one of these.
pub fn hindrance(lock: &LockStatus) -> Option<String> {
    if let Some(left) = lock.back_off_ms {
        return Some(format!("backs off for another {}", millis(left)));
    }
    match &lock.waiting_for {
        Some(Obstacle::BackOff) => Some("backs off under one of its waiters' keys".to_owned()),
        Some(Obstacle::Rate(name)) => {
            let spent = lock.spec.as_ref()?.rates.named(name.as_str())?;
            Some(match lock.burst_too_small {
                true => format!("cannot reach its rate {}: raise its burst of {}", rate(spent), spent.burst),
                false => format!("has used up its rate {}", rate(spent)),
            })
        }
        _ if total_binds(lock) => Some(format!("has {} of its total of {} in use", lock.held, total(lock)?)),
        _ => None,
    }
}
