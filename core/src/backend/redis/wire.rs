//! The bytes that go to the batch script and come back. Numbers are big-endian; text follows its 16-bit length.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use super::keys::Partition;
use crate::{
    Key, Kind, Lease, LockSpec, MaxLocks, Name, Note, Owner, Spec, Threshold, TrackerSpec,
    backend::{Config, Entry, EntryId, Mode, Notice, Op, Outcome, Page, Request, View},
    session::Claim,
};

const NEVER: u64 = 1 << 53;

/// Stands for a resource's outcomes and view when every permit asked for was granted at once.
pub(super) const ALL_DONE: u8 = 7;

/// The same for an undeclared lock, whose tokens go on from those of the resource before.
const LIKEWISE: u8 = 8;

/// The most operations in one call, which bounds how long Redis is busy with it.
pub(super) const MOST_OPS: usize = 256;

/// What a client knows of a partition's history, and of the server it is talking to.
#[derive(Default)]
pub(super) struct Header {
    pub epoch: u64,
    pub clock: u64,
    /// The server's run id, if it tells.
    pub server: String,
    /// For how long, at least, no other server has been the primary.
    pub server_age: Duration,
    /// The server has no id to tell, and seems not to be the one from before.
    pub suspect: bool,
}

/// Requests grouped by resource, each resource's in the order they came.
#[derive(Default)]
pub(super) struct Batch {
    pub requests: Vec<Request>,
    /// Comes back in the reply, so that a reply to another call is never taken for this one's.
    nonce: u64,
}

impl Batch {
    /// Takes up to `most` requests from the front of `backlog`.
    pub fn take(backlog: &mut VecDeque<Request>, most: usize) -> Self {
        let nonce = fastrand::u64(..);
        if backlog.len() == 1 {
            return Self { requests: backlog.drain(..).collect(), nonce };
        }
        // A page of entries is read from Redis, which has a call's writes only at its end. Pages are also
        // slow, so each counts as several operations.
        let mut cost = 0;
        let fitting = backlog.iter().enumerate().position(|(index, request)| {
            let inspects = matches!(request.op, Op::Inspect { .. });
            cost += if inspects { 8 } else { 1 };
            let same = |earlier: &Request| Arc::ptr_eq(&earlier.resource, &request.resource);
            index >= most || cost > MOST_OPS || (inspects && backlog.range(..index).any(same))
        });
        let mut requests: Vec<_> = backlog.drain(..fitting.unwrap_or(backlog.len())).collect();
        requests.sort_by_key(|request| Arc::as_ptr(&request.resource));
        Self { requests, nonce }
    }

    pub fn replicas_wanted(&self) -> u8 {
        let wanted = |request: &Request| if let Op::Renew { replicas, .. } = request.op { replicas } else { 0 };
        self.requests.iter().map(wanted).max().unwrap_or(0)
    }

    /// Whether it is a lone release that another client is likely to be waiting for.
    pub fn wakes_others(&self) -> bool {
        let [Request { op: Op::GiveBack(claim), .. }] = self.requests.as_slice() else { return false };
        let view = claim.resource.view();
        claim.ask.mode != Mode::Permit || view.waiting + view.keyed_waiting > 0
    }

    fn groups(&self) -> impl Iterator<Item = &[Request]> {
        self.requests.chunk_by(|a, b| Arc::ptr_eq(&a.resource, &b.resource))
    }

    /// Adds the keys and arguments to an `EVAL` or `EVALSHA` that has its script.
    pub fn write(&self, command: &mut redis::Cmd, partition: &Partition, header: &Header, instance: &Name) {
        command.arg(1 + 2 * self.groups().count()).arg(&partition.root);
        let mut out = Writer(Vec::with_capacity(96 + 96 * self.requests.len()));
        out.u64(self.nonce).u64(header.epoch).u64(header.clock).u64(header.server_age.as_micros() as u64);
        out.u8(header.suspect.into()).u8(header.server.len() as u8).raw(header.server.as_bytes());
        let mut key = String::new();
        for group in self.groups() {
            let resource = &group[0].resource;
            key.clear();
            key.extend([&partition.keys, &*resource.path]);
            command.arg(&key);
            key.push_str(":queue");
            command.arg(&key);
            let unkeyed = |request: &Request| request.op.claim().is_some_and(|claim| claim.terms.key.is_none());
            let kind = u8::from(resource.id.kind == Kind::Tracker) | u8::from(group.iter().all(unkeyed)) << 1;
            out.u8(kind).u16(group.len() as u16);
            for request in group {
                out.op(&request.op, instance);
            }
        }
        command.arg(&partition.channels).arg(out.0.as_slice());
    }

    /// Reads the reply, whole or not at all.
    pub fn read(&self, reply: &[u8]) -> Option<Reply> {
        let mut input = Reader(reply);
        if input.u64()? != self.nonce {
            return None;
        }
        let (epoch, clock, since_loss) = (input.u64()?, input.u64()?, input.micros_or_never()?);
        let (mut outcomes, mut views) =
            (Vec::with_capacity(self.requests.len()), Vec::with_capacity(self.groups().count()));
        let mut tokens = 0..0;
        for group in self.groups() {
            let view = if matches!(input.0.first(), Some(&(ALL_DONE | LIKEWISE))) {
                let mut config = None;
                if input.u8()? == ALL_DONE {
                    (tokens, config) = (input.u64()?..u64::MAX, input.any_config()?);
                }
                // Nobody waits, and a lock's counts are read only from the view that comes with a page.
                let view = View { epoch, clock, since_loss, config, ..View::default() };
                for request in group {
                    outcomes.push(match &request.op {
                        Op::Acquire { claim, .. } => {
                            let lease = view.lock_spec().map_or(claim.terms.lease, |spec| spec.lease_seconds).get();
                            Outcome::Granted { token: tokens.next()?, lease, shared: false }
                        }
                        _ => Outcome::Done,
                    });
                }
                view
            } else {
                for _ in group {
                    outcomes.push(input.outcome()?);
                }
                input.view()?
            };
            views.push((group.len(), view));
        }
        input.0.is_empty().then_some(Reply { epoch, clock, outcomes, views })
    }
}

pub(super) struct Reply {
    pub epoch: u64,
    pub clock: u64,
    /// One for each request.
    pub outcomes: Vec<Outcome>,
    /// One for each resource, with the number of its requests.
    pub views: Vec<(usize, View)>,
}

/// Reads a message of notices, each with its entry's serial.
pub(super) fn notices(message: &[u8]) -> impl Iterator<Item = (u64, Notice)> {
    let mut input = Reader(message);
    std::iter::from_fn(move || {
        let (kind, serial, epoch, stamp, token) = (input.u8()?, input.u64()?, input.u64()?, input.u64()?, input.u64()?);
        let notice = match kind {
            0 | 1 => Notice::Granted { epoch, stamp, token, shared: kind == 1 },
            2 => Notice::Revoked { token },
            _ => Notice::Check,
        };
        Some((serial, notice))
    })
}

/// Reads a pushed view and its resource's path.
pub(super) fn pushed_view(message: &[u8]) -> Option<(&str, View)> {
    let mut input = Reader(message);
    Some((input.text()?, input.view()?))
}

struct Writer(Vec<u8>);

impl Writer {
    fn raw(&mut self, bytes: &[u8]) -> &mut Self {
        self.0.extend_from_slice(bytes);
        self
    }

    fn u8(&mut self, value: u8) -> &mut Self {
        self.raw(&[value])
    }

    fn u16(&mut self, value: u16) -> &mut Self {
        self.raw(&value.to_be_bytes())
    }

    fn u32(&mut self, value: u32) -> &mut Self {
        self.raw(&value.to_be_bytes())
    }

    fn u64(&mut self, value: u64) -> &mut Self {
        self.raw(&value.to_be_bytes())
    }

    fn text(&mut self, text: &str) -> &mut Self {
        self.u16(text.len() as u16).raw(text.as_bytes())
    }

    /// Puts the length before whatever `write` writes. The limits on names keep it far below 64 KiB.
    fn sized(&mut self, write: impl FnOnce(&mut Self)) {
        let start = self.u16(0).0.len();
        write(self);
        let length = (self.0.len() - start) as u16;
        self.0[start - 2..start].copy_from_slice(&length.to_be_bytes());
    }

    fn id(&mut self, id: &EntryId) {
        match id {
            EntryId::Leased { client, serial } => {
                self.0.extend((0..16).rev().map(|digit| b"0123456789abcdef"[(client >> (4 * digit)) as usize % 16]));
                self.u64(*serial)
            }
            EntryId::Detached(name) => self.u8(b'@').raw(name.as_bytes()),
        };
    }

    /// The entry that it is about, its code and flags, and its body.
    fn op(&mut self, op: &Op, instance: &Name) {
        self.sized(|out| match op {
            Op::Acquire { claim, .. } | Op::GiveBack(claim) => out.id(&claim.id()),
            Op::Renew { id, .. } | Op::Release { id, .. } | Op::Detach { id, .. } => out.id(id),
            Op::Read { .. } | Op::Inspect { .. } | Op::Configure { .. } | Op::Restore(_) => {}
        });
        let (code, flags, number) = match op {
            Op::Acquire { claim, stamp, token, .. } => {
                let (ask, resumes) = (&claim.ask, (*stamp, *token) != (0, 0));
                let flags = u8::from(ask.may_queue)
                    | u8::from(ask.wants_place) << 1
                    | u8::from(ask.parent.is_some()) << 2
                    | u8::from(resumes) << 3;
                return self.u8(flags << 3).sized(|out| {
                    out.terms(claim, instance);
                    if resumes {
                        out.u64(*stamp).u64(*token);
                    }
                });
            }
            Op::Renew { weight, place, .. } => (1, u8::from(*place), Some(u64::from(*weight))),
            Op::GiveBack(_) => (2, 0, None),
            Op::Release { token, only_warn, .. } => (2, 1 + u8::from(*only_warn), Some(*token)),
            Op::Detach { ttl, .. } => (3, 0, Some(ttl.as_micros() as u64)),
            Op::Read { .. } => (4, 0, None),
            Op::Inspect { cursor } => (5, 0, Some(*cursor)),
            Op::Configure { expect, .. } => (6, 0, Some(*expect)),
            Op::Restore(config) => (7, 0, Some(config.version)),
        };
        self.u8(code | flags << 3).sized(|out| {
            out.0.extend(number.into_iter().flat_map(u64::to_be_bytes));
            match op {
                Op::Detach { to, .. } => out.id(to),
                Op::Configure { config: Some(config), .. } | Op::Restore(config) => out.config(config),
                _ => {}
            }
        });
    }

    fn terms(&mut self, claim: &Claim, instance: &Name) {
        let terms = &claim.terms;
        let key = if claim.ask.mode == Mode::Drain { "drains" } else { terms.key.as_ref().map_or("", Key::as_str) };
        // The rank sorts a higher priority first.
        let rank = i32::MAX.abs_diff(terms.priority);
        self.u8(claim.ask.mode as u8).u32(terms.weight.get());
        self.u32(terms.max_locks.get()).u32(millis(terms.lease)).u32(rank).text(key);
        self.text(instance.as_str()).text(terms.note.as_ref().map_or("", Note::as_str));
        if let Some(parent) = &claim.ask.parent {
            self.id(parent);
        }
    }

    /// All but the version, which Redis puts in front.
    fn config(&mut self, config: &Config) {
        let (kind, limit, lease, suspend, extra) = match &config.spec {
            None => (0, 0, 0, false, 0),
            Some(Spec::Lock(spec)) => {
                (1, spec.max_locks.get(), millis(spec.lease_seconds), spec.suspend, spec.min_replicas)
            }
            Some(Spec::Tracker(spec)) => {
                (2, spec.busy_threshold.get(), millis(spec.lease_seconds), spec.suspend, spec.blocked.into())
            }
        };
        self.u8(kind).u8(config.blocked.into()).u32(limit).u32(lease).u8(suspend.into()).u8(extra);
        self.u8(config.owner.is_some().into());
        if let Some(owner) = &config.owner {
            self.text(&owner.id).text(&owner.uid).u64(owner.created).u64(owner.generation);
        }
    }
}

fn millis(lease: Lease) -> u32 {
    lease.get().as_millis() as u32
}

/// Entries and configurations may have bytes after what is read here: that is how they can gain fields.
struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.0.split_off(..N)?.try_into().ok()
    }

    fn u8(&mut self) -> Option<u8> {
        self.array().map(u8::from_be_bytes)
    }

    fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_be_bytes)
    }

    fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_be_bytes)
    }

    fn millis(&mut self) -> Option<Duration> {
        self.u32().map(|millis| Duration::from_millis(millis.into()))
    }

    fn micros_or_never(&mut self) -> Option<Option<Duration>> {
        self.u64().map(|micros| (micros < NEVER).then(|| Duration::from_micros(micros)))
    }

    fn sized(&mut self) -> Option<&'a [u8]> {
        let length = u16::from_be_bytes(self.array()?);
        self.0.split_off(..usize::from(length))
    }

    fn text(&mut self) -> Option<&'a str> {
        str::from_utf8(self.sized()?).ok()
    }

    fn outcome(&mut self) -> Option<Outcome> {
        Some(match self.u8()? {
            0 => Outcome::Done,
            1 => Outcome::Missing,
            2 => Outcome::Refused,
            3 => {
                Outcome::Granted { token: self.u64()?, lease: self.millis()?, shared: self.u8()? == Mode::Share as u8 }
            }
            4 => Outcome::Queued { stamp: self.u64()?, lease: self.millis()?, place: self.u32()?.into() },
            5 => Outcome::Overweight { limit: self.u32()? },
            6 => {
                let (cursor, now) = (self.u64()?, self.u64()?);
                let entries = (0..self.u32()?).map(|_| self.entry()).collect::<Option<_>>()?;
                Outcome::Page(Box::new(Page { cursor, now, entries }))
            }
            _ => return None,
        })
    }

    fn entry(&mut self) -> Option<Entry> {
        let id = match self.sized()? {
            [b'@', name @ ..] => EntryId::Detached(str::from_utf8(name).ok()?.into()),
            id => {
                let (client, serial) = id.split_at_checked(16)?;
                let client = u64::from_str_radix(str::from_utf8(client).ok()?, 16).ok()?;
                EntryId::Leased { client, serial: Reader(serial).u64()? }
            }
        };
        let mut value = Reader(self.sized()?);
        let (_expiry, token, stamp) = (value.u64()?, value.u64()?, value.u64()?);
        let mode = *[Mode::Permit, Mode::Guard, Mode::Share, Mode::Drain].get(usize::from(value.u8()?))?;
        let (weight, max_locks, _lease) = (value.u32()?, value.u32()?, value.u32()?);
        let priority = i32::MAX.wrapping_sub_unsigned(value.u32()?);
        let (key, instance, note) =
            (Key::new(value.text()?).ok(), Name::new(value.text()?).ok()?, Note::new(value.text()?).ok());
        Some(Entry { id, mode, token, stamp, weight, max_locks, priority, key, instance, note })
    }

    fn view(&mut self) -> Option<View> {
        Some(View {
            epoch: self.u64()?,
            clock: self.u64()?,
            due: self.micros_or_never()?,
            since_loss: self.micros_or_never()?,
            held: self.u64()?,
            waiting: self.u32()?.into(),
            keyed_held: self.u64()?,
            keyed_waiting: self.u32()?.into(),
            approximate: self.u32()? > 0,
            config: self.any_config()?,
        })
    }

    fn any_config(&mut self) -> Option<Option<Arc<Config>>> {
        Some(match self.sized()? {
            [] => None,
            config => Some(Arc::new(Reader(config).config()?)),
        })
    }

    fn config(&mut self) -> Option<Config> {
        let (version, kind, blocked) = (self.u64()?, self.u8()?, self.u8()? == 1);
        let (limit, lease, suspend, extra) =
            (self.u32()?, Lease::new(self.millis()?).ok(), self.u8()? == 1, self.u8()?);
        let spec = match kind {
            0 => None,
            1 => {
                let max_locks = MaxLocks::new(limit).ok()?;
                Some(LockSpec { max_locks, lease_seconds: lease?, suspend, min_replicas: extra }.into())
            }
            _ => {
                let busy_threshold = Threshold::new(limit).ok()?;
                Some(TrackerSpec { busy_threshold, lease_seconds: lease?, blocked: extra == 1, suspend }.into())
            }
        };
        let owner = match self.u8()? {
            0 => None,
            _ => Some(Owner::new(self.text()?, self.text()?, self.u64()?, self.u64()?)),
        };
        Some(Config { version, spec, owner, blocked })
    }
}
