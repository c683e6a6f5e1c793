//! What Redis keeps: ids, entries and configurations, each written beside its reader.
//!
//! They may have bytes after what is read here: that is how they can gain fields.

use std::sync::Arc;

use super::bytes::{Reader, Writer};
use crate::{
    Burst, Config, Cost, Entry, EntryId, Key, Lease, LockSpec, MaxLocks, MaxTotal, Mode, Name, Note, Owner, Rate,
    Rates, Spec, Terms, Threshold, TrackerSpec,
};

/// The key under which a tracker's drains hold and wait.
const DRAINS: &str = "drains";

const DETACHED: u8 = b'@';

const UNDECLARED: u8 = 0;
const LOCK: u8 = 1;
const TRACKER: u8 = 2;

/// A configuration's flags.
const OWNED: u8 = 1;
const PER_KEY: u8 = 2;
const HAS_FEATURES: u8 = 4;

const TOTAL_FEATURE: &str = "maxTotal";
const RATES_FEATURE: &str = "rates";

pub(super) fn write_id(out: &mut Writer, id: &EntryId) {
    match id {
        EntryId::Leased { client, serial } => {
            out.0.extend((0..16).rev().map(|digit| b"0123456789abcdef"[(client >> (4 * digit)) as usize % 16]));
            out.u64(*serial)
        }
        EntryId::Detached(name) => out.u8(DETACHED).raw(name.as_bytes()),
    };
}

fn read_id(id: &[u8]) -> Option<EntryId> {
    if let [DETACHED, name @ ..] = id {
        return Some(EntryId::Detached(str::from_utf8(name).ok()?.into()));
    }
    let (client, serial) = id.split_at_checked(16)?;
    let client = u64::from_str_radix(str::from_utf8(client).ok()?, 16).ok()?;
    Some(EntryId::Leased { client, serial: Reader(serial).u64()? })
}

/// The field that counts a key's holders and waiters.
pub(super) fn write_line_field(out: &mut Writer, key: &Key) {
    out.raw(b".k").raw(key.as_str().as_bytes());
}

/// An entry but for its expiry, token and stamp, which the rules put in front.
pub(super) fn write_terms(out: &mut Writer, mode: Mode, terms: &Terms) {
    let key = if mode == Mode::Drain { DRAINS } else { terms.key.as_ref().map_or("", Key::as_str) };
    // The rank sorts a higher priority first.
    let rank = i32::MAX.abs_diff(terms.priority);
    out.u8(mode as u8)
        .u32(terms.weight.get())
        .u32(terms.max_locks.map_or(0, MaxLocks::get))
        .millis(terms.lease.get())
        .u32(rank);
    out.text(key).text(terms.instance.as_str()).text(terms.note.as_ref().map_or("", Note::as_str));
    if !terms.costs.is_empty() {
        out.sized(|out| {
            terms.costs.iter().for_each(|cost| _ = out.text(cost.rate().as_str()).u32(cost.amount() as u32))
        });
    }
}

pub(super) fn read_entry(id: &[u8], value: &[u8], lowest_limit: u32) -> Option<Entry> {
    let (id, mut value) = (read_id(id)?, Reader(value));
    let (_expiry, token, stamp) = (value.u64()?, value.u64()?, value.u64()?);
    let mode = *[Mode::Permit, Mode::Guard, Mode::Share, Mode::Drain].get(usize::from(value.u8()?))?;
    let (weight, max_locks, lease) = (value.u32()?, value.u32()?, value.millis()?);
    let priority = i32::MAX.wrapping_sub_unsigned(value.u32()?);
    let (key, instance) = (Key::new(value.text()?).ok(), Name::new(value.text()?).ok()?);
    let note = Note::new(value.text()?).ok();
    let mut list = Reader(value.sized().unwrap_or_default());
    let costs = std::iter::from_fn(|| Cost::new(list.text()?, list.u32()?.into()).ok()).collect();
    Some(Entry { id, mode, token, stamp, weight, max_locks, lowest_limit, priority, lease, key, instance, note, costs })
}

/// All but the version, which goes in front.
pub(super) fn write_config(out: &mut Writer, config: &Config) {
    let (kind, limit, lease, suspend, extra) = match &config.spec {
        None => (UNDECLARED, 0, None, false, 0),
        Some(Spec::Lock(spec)) => {
            (LOCK, spec.max_locks.get(), Some(spec.lease_seconds), spec.suspend, spec.min_replicas)
        }
        Some(Spec::Tracker(spec)) => {
            (TRACKER, spec.busy_threshold.get(), Some(spec.lease_seconds), spec.suspend, spec.blocked.into())
        }
    };
    out.u8(kind).u8(config.blocked.into()).u32(limit).millis(lease.map(Lease::get).unwrap_or_default());
    let mut features = Writer::default();
    let mut flags = if config.owner.is_some() { OWNED } else { 0 };
    if let Some(Spec::Lock(spec)) = &config.spec {
        write_features(&mut features, spec);
        flags |= if spec.per_key { PER_KEY } else { 0 };
    }
    for (name, body) in &config.unknown {
        features.text(name).sized(|out| _ = out.raw(body));
    }
    out.u8(suspend.into()).u8(extra).u8(flags | if features.0.is_empty() { 0 } else { HAS_FEATURES });
    if let Some(owner) = &config.owner {
        out.text(&owner.id).text(&owner.uid).u64(owner.created).u64(owner.generation);
    }
    out.raw(&features.0);
}

/// Each feature that a declaration needs is named, so that a client that lacks it can refuse.
fn write_features(out: &mut Writer, spec: &LockSpec) {
    if let Some(total) = spec.max_total {
        out.text(TOTAL_FEATURE).sized(|out| _ = out.u32(total.get()));
    }
    if !spec.rates.is_empty() {
        out.text(RATES_FEATURE).sized(|out| {
            for Rate { name, limit, period_seconds, burst, per_key } in spec.rates.iter() {
                out.text(name.as_str())
                    .u32(limit.get())
                    .u32(period_seconds.get())
                    .u32(burst.get())
                    .u8((*per_key).into());
            }
        });
    }
}

fn read_features(mut input: Reader<'_>, config: &mut Config) -> Option<()> {
    while !input.0.is_empty() {
        match (input.text()?, Reader(input.sized()?), &mut config.spec) {
            (TOTAL_FEATURE, mut body, Some(Spec::Lock(spec))) => {
                spec.max_total = Some(MaxTotal::new(body.u32()?).ok()?)
            }
            (RATES_FEATURE, mut body, Some(Spec::Lock(spec))) => {
                spec.rates = Rates::new(std::iter::from_fn(|| read_rate(&mut body)).collect()).ok()?;
            }
            (name, body, _) => config.unknown.push((name.to_owned(), body.0.to_vec())),
        }
    }
    Some(())
}

fn read_rate(input: &mut Reader<'_>) -> Option<Rate> {
    let rate = Rate::new(input.text()?, input.u32()?, input.u32()?).ok()?;
    Some(Rate { burst: Burst::new(input.u32()?).ok()?, per_key: input.flag()?, ..rate })
}

/// No bytes are no configuration.
pub(super) fn read_config(value: &[u8]) -> Option<Option<Arc<Config>>> {
    if value.is_empty() {
        return Some(None);
    }
    let mut input = Reader(value);
    let (version, kind, blocked) = (input.u64()?, input.u8()?, input.flag()?);
    let (limit, lease, suspend, extra) = (input.u32()?, Lease::new(input.millis()?).ok(), input.flag()?, input.u8()?);
    let flags = input.u8()?;
    let spec = match kind {
        UNDECLARED => None,
        LOCK => {
            let (max_locks, lease_seconds, per_key) = (MaxLocks::new(limit).ok()?, lease?, flags & PER_KEY != 0);
            Some(
                LockSpec { max_locks, lease_seconds, suspend, min_replicas: extra, per_key, ..LockSpec::default() }
                    .into(),
            )
        }
        _ => {
            let busy_threshold = Threshold::new(limit).ok()?;
            Some(TrackerSpec { busy_threshold, lease_seconds: lease?, blocked: extra == 1, suspend }.into())
        }
    };
    let owner = match flags & OWNED != 0 {
        true => Some(Owner::new(input.text()?, input.text()?, input.u64()?, input.u64()?)),
        false => None,
    };
    let mut config = Config { version, spec, owner, blocked, unknown: Vec::new() };
    read_features(input, &mut config)?;
    Some(Some(Arc::new(config)))
}
