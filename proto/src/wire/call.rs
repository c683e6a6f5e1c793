//! A call's keys and arguments, as lua/batch.lua takes them.

use std::collections::HashSet;

use rustc_hash::FxBuildHasher;

use super::{
    bytes::Writer,
    stored::{write_config, write_id, write_line_field, write_terms},
};
use crate::{Header, Key, Kind, Mode, Op, Target, Terms, keys::Partition};

/// How many arguments come before the fields.
const FIELDS_AT: usize = 2;

enum Code {
    Acquire,
    Resume,
    Renew,
    GiveBack,
    Remove,
    Warn,
    Detach,
    Adopt,
    Read,
    Inspect,
    Configure,
    Restore,
    Settle,
    BackOff,
    ClearBackOff,
    RestoreLease,
    Init,
}

enum ResourceKind {
    Lock,
    Tracker,
    /// A lock whose permits are only asked for afresh and given back, which the fast path may decide.
    PlainPermits,
}

/// Arguments in one buffer.
#[derive(Default)]
struct Arguments {
    bytes: Writer,
    ends: Vec<usize>,
}

impl Arguments {
    fn with_capacity(count: usize, each: usize) -> Self {
        Self { bytes: Writer(Vec::with_capacity(count * each)), ends: Vec::with_capacity(count) }
    }

    fn push(&mut self, write: impl FnOnce(&mut Writer)) {
        write(&mut self.bytes);
        self.ends.push(self.bytes.0.len());
    }

    fn get(&self, index: usize) -> &[u8] {
        &self.bytes.0[index.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[index]]
    }

    /// Adds an argument unless it is empty or the same as the last. Gives its number from 1, or 0 if it is empty.
    fn share(&mut self, write: impl FnOnce(&mut Writer)) -> u16 {
        let (start, count) = (self.bytes.0.len(), self.ends.len());
        write(&mut self.bytes);
        let new = &self.bytes.0[start..];
        if new.is_empty() {
            return 0;
        }
        if count > 0 && self.get(count - 1) == new {
            self.bytes.0.truncate(start);
        } else {
            self.ends.push(self.bytes.0.len());
        }
        self.ends.len() as u16
    }

    fn add_to(&self, arg: &mut impl FnMut(&[u8])) {
        for index in 0..self.ends.len() {
            arg(self.get(index));
        }
    }
}

/// Each resource's operations, which must stand together.
pub(super) fn by_resource<'a, 'b>(ops: &'a [(&'b Target, &'b Op)]) -> impl Iterator<Item = &'a [(&'b Target, &'b Op)]> {
    ops.chunk_by(|a, b| std::ptr::eq(a.0, b.0))
}

/// Gives `arg` what follows the name of the rules in a command: the number of keys, the keys and the arguments.
pub fn write_call(
    mut arg: impl FnMut(&[u8]),
    partition: &Partition,
    nonce: u64,
    header: &Header,
    ops: &[(&Target, &Op)],
) {
    arg((1 + 2 * by_resource(ops).count()).to_string().as_bytes());
    arg(partition.root.as_bytes());
    let (mut fields, mut bodies) = (Arguments::with_capacity(ops.len(), 24), Arguments::with_capacity(1, 128));
    let (mut resources, mut key) = (Writer(Vec::with_capacity(12 * ops.len())), String::new());
    for ops in by_resource(ops) {
        key.clear();
        key.extend([&partition.keys, &*ops[0].0.path]);
        arg(key.as_bytes());
        key.push_str(":queue");
        arg(key.as_bytes());
        write_resource(&mut resources, &mut fields, &mut bodies, ops);
    }
    let mut plan = Writer(Vec::with_capacity(40 + resources.0.len()));
    plan.u64(nonce).u64(header.epoch).u64(header.clock).u8(header.identify.into()).u8(header.upgrade.into());
    plan.u16((FIELDS_AT + fields.ends.len()) as u16).raw(&resources.0);
    arg(partition.channels.as_bytes());
    arg(&plan.0);
    fields.add_to(&mut arg);
    bodies.add_to(&mut arg);
}

fn write_resource(plan: &mut Writer, fields: &mut Arguments, bodies: &mut Arguments, ops: &[(&Target, &Op)]) {
    let mut keys: Vec<&Key> = ops.iter().filter_map(|(_, op)| terms_of(op)?.key.as_ref()).collect();
    keys.sort_unstable();
    keys.dedup();
    let kind = match ops[0].0.kind {
        Kind::Tracker => ResourceKind::Tracker,
        Kind::Lock if are_plain(ops) => ResourceKind::PlainPermits,
        Kind::Lock => ResourceKind::Lock,
    };
    plan.u8(kind as u8).u16(ops.len() as u16).u16((ops.len() + keys.len()) as u16);
    for (_, op) in ops {
        fields.push(|out| write_subject(out, op));
        let (may_queue, wants_place) = match op {
            Op::Acquire { ask, .. } => (ask.may_queue, ask.wants_place),
            Op::Renew { place, .. } => (false, *place),
            // The first flag is free for this.
            Op::GiveBack { was_held, .. } => (!was_held, false),
            _ => (false, false),
        };
        let line = terms_of(op).and_then(|terms| keys.binary_search(&terms.key.as_ref()?).ok());
        plan.u8(code(op) as u8).u8(may_queue.into()).u8(wants_place.into());
        plan.u16(bodies.share(|out| write_body(out, op))).u16(line.map_or(0, |line| ops.len() + line + 1) as u16);
    }
    for key in keys {
        fields.push(|out| write_line_field(out, key));
    }
}

fn terms_of(op: &Op) -> Option<&Terms> {
    match op {
        Op::Acquire { terms, .. } | Op::GiveBack { terms, .. } => Some(terms),
        _ => None,
    }
}

/// Whether each takes or gives back a permit with no costs, and none is about the same entry as another.
fn are_plain(ops: &[(&Target, &Op)]) -> bool {
    let mut seen = HashSet::with_capacity_and_hasher(if ops.len() > 1 { ops.len() } else { 0 }, FxBuildHasher);
    ops.iter().all(|(_, op)| match (code(op), op) {
        (Code::Acquire | Code::GiveBack, Op::Acquire { id, terms, .. } | Op::GiveBack { id, terms, .. }) => {
            terms.costs.is_empty() && (ops.len() == 1 || seen.insert(id))
        }
        _ => false,
    })
}

fn code(op: &Op) -> Code {
    match op {
        Op::Acquire { ask, stamp: 0, token: 0, .. } if ask.parent.is_none() => Code::Acquire,
        Op::Acquire { .. } => Code::Resume,
        Op::Renew { .. } => Code::Renew,
        Op::GiveBack { .. } => Code::GiveBack,
        Op::Remove { .. } => Code::Remove,
        Op::Warn { .. } => Code::Warn,
        Op::Detach { .. } => Code::Detach,
        Op::Adopt { .. } => Code::Adopt,
        Op::Read { .. } => Code::Read,
        Op::Inspect { .. } => Code::Inspect,
        Op::Configure { .. } => Code::Configure,
        Op::Restore(_) => Code::Restore,
        Op::Settle { .. } => Code::Settle,
        Op::BackOff { .. } => Code::BackOff,
        Op::ClearBackOff { .. } => Code::ClearBackOff,
        Op::RestoreLease(_) => Code::RestoreLease,
        Op::Init => Code::Init,
    }
}

/// The entry that it is about, if any.
fn write_subject(out: &mut Writer, op: &Op) {
    match op {
        Op::Acquire { id, .. }
        | Op::Renew { id, .. }
        | Op::GiveBack { id, .. }
        | Op::Remove { id, .. }
        | Op::Warn { id, .. }
        | Op::Detach { id, .. }
        | Op::Adopt { id, .. }
        | Op::Settle { id, .. } => write_id(out, id),
        Op::Read { .. }
        | Op::Inspect { .. }
        | Op::Configure { .. }
        | Op::Restore(_)
        | Op::RestoreLease(_)
        | Op::Init
        | Op::BackOff { .. }
        | Op::ClearBackOff { .. } => {}
    }
}

fn write_body(out: &mut Writer, op: &Op) {
    match op {
        Op::Acquire { terms, ask, stamp, token, .. } => {
            if matches!(code(op), Code::Resume) {
                out.u64(*stamp).u64(*token).sized(|out| ask.parent.iter().for_each(|parent| write_id(out, parent)));
            }
            write_terms(out, ask.mode, terms);
        }
        Op::Renew { weight, .. } => _ = out.u64((*weight).into()),
        Op::Remove { token, .. } | Op::Warn { token, .. } => _ = out.u64(*token),
        Op::Detach { to, ttl, .. } => write_id(out.micros(*ttl), to),
        Op::Adopt { terms, token, ttl, .. } => write_terms(out.micros(*ttl).u64(*token), Mode::Permit, terms),
        Op::Inspect { cursor } => _ = out.u64(*cursor),
        Op::Configure { expect, config } => {
            out.u64(*expect);
            config.iter().for_each(|config| write_config(out, config));
        }
        Op::Restore(config) => write_config(out.u64(config.version), config),
        Op::Settle { actual, .. } => _ = out.u64(actual.amount()).raw(actual.rate().as_str().as_bytes()),
        Op::RestoreLease(lease) => _ = out.micros(*lease),
        Op::BackOff { key, pause } => _ = out.micros(*pause).raw(key.as_ref().map_or("", Key::as_str).as_bytes()),
        Op::ClearBackOff { key } => _ = out.raw(key.as_ref().map_or("", Key::as_str).as_bytes()),
        Op::GiveBack { .. } | Op::Read { .. } | Op::Init => {}
    }
}
