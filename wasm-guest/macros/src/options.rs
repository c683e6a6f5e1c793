//! Reads and checks what is written inside `#[activity(...)]`.

use std::ops::RangeInclusive;

use proc_macro2::TokenStream;
use syn::meta::ParseNestedMeta;
use syn::parse::Parser;
use syn::{Error, LitInt, LitStr, Result, Token};

const MAX_NAME: usize = 253;
const MAX_TEXT: usize = 512;
const COUNT: RangeInclusive<i64> = 1..=100_000;

#[derive(Default)]
pub(crate) struct Options {
    pub name: Option<String>,
    pub locks: Vec<NeedsLock>,
    pub trackers: Vec<Track>,
}

#[derive(Default)]
pub(crate) struct NeedsLock {
    pub name: Option<String>,
    pub max_locks: Option<u32>,
    pub weight: Option<u32>,
    pub priority: Option<i32>,
    pub lease_seconds: Option<u64>,
    pub key: Option<String>,
    pub key_from: Option<String>,
    pub note: Option<String>,
}

#[derive(Default)]
pub(crate) struct Track {
    pub name: Option<String>,
    pub threshold: Option<u32>,
    pub note: Option<String>,
}

impl Options {
    pub(crate) fn parse(tokens: TokenStream) -> Result<Self> {
        let mut options = Self::default();
        syn::meta::parser(|meta| match word(&meta).as_str() {
            "name" => text(&meta, &mut options.name, MAX_NAME),
            "needs_lock" => needs_lock(&meta).map(|lock| options.locks.push(lock)),
            "track" => track(&meta).map(|tracker| options.trackers.push(tracker)),
            _ => Err(unknown(&meta, "`name`, `needs_lock(...)` or `track(...)`")),
        })
        .parse2(tokens)?;
        Ok(options)
    }
}

pub(crate) fn span_name(tokens: TokenStream) -> Result<Option<String>> {
    let mut name = None;
    syn::meta::parser(|meta| match word(&meta).as_str() {
        "name" => text(&meta, &mut name, MAX_NAME),
        _ => Err(unknown(&meta, "`name`")),
    })
    .parse2(tokens)?;
    Ok(name)
}

fn needs_lock(meta: &ParseNestedMeta<'_>) -> Result<NeedsLock> {
    let mut lock = NeedsLock::default();
    nested(meta, |meta| match word(&meta).as_str() {
        "name" => text(&meta, &mut lock.name, MAX_NAME),
        "max_locks" => number(&meta, &mut lock.max_locks, COUNT),
        "weight" => number(&meta, &mut lock.weight, COUNT),
        "priority" => number(&meta, &mut lock.priority, i32::MIN.into()..=i32::MAX.into()),
        "lease_seconds" => number(&meta, &mut lock.lease_seconds, 1..=3600),
        "key" => text(&meta, &mut lock.key, MAX_TEXT),
        "key_from" => text(&meta, &mut lock.key_from, MAX_TEXT),
        "note" => text(&meta, &mut lock.note, MAX_TEXT),
        _ => Err(unknown(
            &meta,
            "`name`, `max_locks`, `weight`, `priority`, `lease_seconds`, `key`, `key_from` or `note`",
        )),
    })?;
    if lock.key.is_some() && lock.key_from.is_some() {
        return Err(meta.error("a lock has one key: give `key` or `key_from`, not both"));
    }
    Ok(lock)
}

fn track(meta: &ParseNestedMeta<'_>) -> Result<Track> {
    let mut tracker = Track::default();
    nested(meta, |meta| match word(&meta).as_str() {
        "name" => text(&meta, &mut tracker.name, MAX_NAME),
        "threshold" => number(&meta, &mut tracker.threshold, 1..=u32::MAX.into()),
        "note" => text(&meta, &mut tracker.note, MAX_TEXT),
        _ => Err(unknown(&meta, "`name`, `threshold` or `note`")),
    })?;
    Ok(tracker)
}

/// Accepts `option`, `option()` and `option(a = 1)`.
fn nested(meta: &ParseNestedMeta<'_>, each: impl FnMut(ParseNestedMeta<'_>) -> Result<()>) -> Result<()> {
    if meta.input.peek(Token![=]) {
        return Err(meta.error(format!("write `{}(name = \"...\")`", word(meta))));
    }
    if !meta.input.peek(syn::token::Paren) {
        return Ok(());
    }
    let inside;
    syn::parenthesized!(inside in meta.input);
    syn::meta::parser(each).parse2(inside.parse()?)
}

fn word(meta: &ParseNestedMeta<'_>) -> String {
    meta.path.get_ident().map(ToString::to_string).unwrap_or_default()
}

fn unknown(meta: &ParseNestedMeta<'_>, expected: &str) -> Error {
    meta.error(format!("unknown option `{}`; expected {expected}", word(meta)))
}

fn set<T>(meta: &ParseNestedMeta<'_>, slot: &mut Option<T>, value: T) -> Result<()> {
    match slot.replace(value) {
        Some(_) => Err(meta.error(format!("`{}` is given twice", word(meta)))),
        None => Ok(()),
    }
}

fn text(meta: &ParseNestedMeta<'_>, slot: &mut Option<String>, max: usize) -> Result<()> {
    let literal: LitStr = meta.value()?.parse()?;
    if !(1..=max).contains(&literal.value().len()) {
        return Err(Error::new(literal.span(), format!("`{}` must be 1 to {max} bytes long", word(meta))));
    }
    set(meta, slot, literal.value())
}

fn number<T: TryFrom<i64>>(meta: &ParseNestedMeta<'_>, slot: &mut Option<T>, range: RangeInclusive<i64>) -> Result<()> {
    let literal: LitInt = meta.value()?.parse()?;
    let value = literal.base10_parse().ok().filter(|value| range.contains(value));
    let value = value.and_then(|value| T::try_from(value).ok()).ok_or_else(|| {
        Error::new(literal.span(), format!("`{}` must be from {} to {}", word(meta), range.start(), range.end()))
    })?;
    set(meta, slot, value)
}
