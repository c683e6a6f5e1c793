//! What the rules answer and publish.

use std::sync::Arc;

use super::{
    bytes::Reader,
    call::by_resource,
    stored::{read_config, read_entry},
};
use crate::{
    Delay, Handover, Key, Line, Mode, Notice, Obstacle, Op, Outcome, Pacing, Page, RateName, ReplyHeader, Target, View,
};

const DONE: u8 = 0;
const MISSING: u8 = 1;
const REFUSED: u8 = 2;
const GRANTED: u8 = 3;
const QUEUED: u8 = 4;
const OVERWEIGHT: u8 = 5;
const PAGE: u8 = 6;
/// Stands for a resource's outcomes and view when the fast path granted every permit asked for.
const ALL_GRANTED: u8 = 7;
const UNFIT: u8 = 8;

const TELL_GRANTED: u8 = 0;
const TELL_SHARED: u8 = 1;
const TELL_REVOKED: u8 = 2;

#[derive(Debug)]
pub struct Reply {
    pub header: ReplyHeader,
    /// One for each operation.
    pub outcomes: Vec<Outcome>,
    /// One for each resource, with the number of its operations.
    pub views: Vec<(usize, View)>,
}

/// Reads the reply to the call with this nonce and these operations, whole or not at all.
pub fn read_reply(reply: &[u8], nonce: u64, ops: &[(&Target, &Op)]) -> Option<Reply> {
    let mut input = Reader(reply);
    if input.u64()? != nonce {
        return None;
    }
    let (epoch, clock, since_loss) = (input.u64()?, input.u64()?, input.micros_or_never()?);
    let found_empty = input.flag()?;
    let (mut outcomes, mut views) = (Vec::with_capacity(ops.len()), Vec::with_capacity(by_resource(ops).count()));
    for ops in by_resource(ops) {
        let view = if let Some(rest) = input.0.strip_prefix(&[ALL_GRANTED]) {
            input = Reader(rest);
            let (mut tokens, longest_lease, config) =
                (input.u64()?..u64::MAX, input.millis()?, read_config(input.sized()?)?);
            // Nobody waits, and a lock's counts are read only from the view that comes with a page.
            let view = View { epoch, clock, since_loss, found_empty, longest_lease, config, ..View::default() };
            for (_, op) in ops {
                outcomes.push(match op {
                    Op::Acquire { terms, .. } => {
                        let lease = view.lock_spec().map_or(terms.lease, |spec| spec.lease_seconds).get();
                        Outcome::Granted { token: tokens.next()?, lease, shared: false }
                    }
                    _ => Outcome::Done,
                });
            }
            view
        } else {
            for _ in ops {
                outcomes.push(read_outcome(&mut input)?);
            }
            read_view(&mut input)?
        };
        views.push((ops.len(), view));
    }
    input.0.is_empty().then_some(Reply { header: ReplyHeader { epoch, clock, found_empty }, outcomes, views })
}

fn read_outcome(input: &mut Reader<'_>) -> Option<Outcome> {
    Some(match input.u8()? {
        DONE => Outcome::Done,
        MISSING => Outcome::Missing,
        REFUSED => {
            let (held, limit, weight, lease) = (input.u64()?, input.u32()?, input.u32()?, input.millis()?);
            Outcome::Refused(Box::new(Line { held, limit, weight, lease, delay: read_delay(input)? }))
        }
        UNFIT => Outcome::Unfit,
        GRANTED => {
            Outcome::Granted { token: input.u64()?, lease: input.millis()?, shared: input.u8()? == Mode::Share as u8 }
        }
        QUEUED => Outcome::Queued { stamp: input.u64()?, lease: input.millis()?, place: input.u32()?.into() },
        OVERWEIGHT => Outcome::Overweight { limit: input.u32()? },
        PAGE => {
            let (cursor, now) = (input.u64()?, input.u64()?);
            let entries = (0..input.u32()?).map(|_| read_entry(input.sized()?, input.sized()?, input.u32()?));
            let entries = entries.collect::<Option<_>>()?;
            let keys = (0..input.u32()?).map(|_| Some((Key::new(input.text()?).ok(), read_delay(input)?)));
            Outcome::Page(Box::new(Page { cursor, now, entries, keys: keys.collect::<Option<_>>()? }))
        }
        _ => return None,
    })
}

fn read_view(input: &mut Reader<'_>) -> Option<View> {
    Some(View {
        epoch: input.u64()?,
        clock: input.u64()?,
        since_loss: input.micros_or_never()?,
        found_empty: input.flag()?,
        due: input.micros_or_never()?,
        hold_back: input.micros_or_never()?.filter(|left| !left.is_zero()),
        longest_lease: input.millis()?,
        held: input.u64()?,
        waiting: input.u32()?.into(),
        keyed_held: input.u64()?,
        keyed_waiting: input.u32()?.into(),
        approximate: input.u32()? > 0,
        config: read_config(input.sized()?)?,
        pacing: match input.sized()? {
            [] => None,
            pacing => Some(Arc::new(read_pacing(Reader(pacing))?)),
        },
    })
}

fn read_pacing(mut input: Reader<'_>) -> Option<Pacing> {
    let (wake, turn) = (input.micros_or_never()?, u64::from_str_radix(input.text()?, 16).ok());
    let spent_rate = input.text().filter(|name| !name.is_empty()).and_then(|name| RateName::new(name).ok());
    Some(Pacing { wake, turn, spent_rate, delay: read_delay(&mut input)? })
}

fn read_delay(input: &mut Reader<'_>) -> Option<Delay> {
    let (back_off, code) = (input.micros_or_never()??, input.text()?);
    let obstacle = match code.split_at_checked(1) {
        Some(("t", _)) => Some(Obstacle::Total),
        Some(("r" | "u", rate)) => RateName::new(rate).ok().map(Obstacle::Rate),
        Some(("b", _)) => Some(Obstacle::BackOff),
        Some(("s", _)) => Some(Obstacle::Suspended),
        Some(("l", _)) => Some(Obstacle::Recovering),
        _ => None,
    };
    Some(Delay { obstacle, burst_is_too_small: code.starts_with('u'), back_off })
}

/// Reads a message of notices, each with its entry's serial.
pub fn notices(message: &[u8]) -> impl Iterator<Item = (u64, Notice)> {
    let mut input = Reader(message);
    std::iter::from_fn(move || {
        let (kind, serial, epoch, stamp, token) = (input.u8()?, input.u64()?, input.u64()?, input.u64()?, input.u64()?);
        let notice = match kind {
            TELL_GRANTED | TELL_SHARED => {
                Notice::Granted(Handover { epoch, stamp, token, shared: kind == TELL_SHARED })
            }
            TELL_REVOKED => Notice::Revoked { token },
            _ => Notice::Check,
        };
        Some((serial, notice))
    })
}

/// Reads a pushed view and its resource's path.
pub fn pushed_view(message: &[u8]) -> Option<(&str, View)> {
    let mut input = Reader(message);
    Some((input.text()?, read_view(&mut input)?))
}
