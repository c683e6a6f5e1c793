//! Puts the batch script together from its parts.

use std::{collections::HashMap, sync::LazyLock};

use super::keys::FORMAT;
use crate::backend::GRACE;

/// What `batch.lua` has put in place of its `include` lines.
const PARTS: [(&str, &str); 5] = [
    ("short/room.lua", include_str!("lua/short/room.lua")),
    ("short/hand_over.lua", include_str!("lua/short/hand_over.lua")),
    ("short/edge.lua", include_str!("lua/short/edge.lua")),
    ("pool.lua", include_str!("lua/pool.lua")),
    ("operations.lua", include_str!("lua/operations.lua")),
];

pub(super) static SOURCE: LazyLock<String> = LazyLock::new(|| {
    let whole = concat!(include_str!("lua/root.lua"), include_str!("lua/batch.lua")).to_owned();
    inline_constants(&PARTS.iter().fold(whole, |whole, (name, part)| whole.replace(&format!("include '{name}'"), part)))
});

pub(super) static HASH: LazyLock<String> = LazyLock::new(|| redis::Script::new(&SOURCE).get_hash().to_owned());

/// Lua has no constants: on every call, each function would capture each name that it uses. So lines like
/// `local A, B = 1, 2` are taken out, with the comments, and the literals are put in the names' places.
fn inline_constants(source: &str) -> String {
    let is_word = |c: char| c.is_ascii_alphanumeric() || c == '_';
    let is_constant = |name: &str| name.starts_with(|c: char| c.is_ascii_uppercase());
    let (format, grace) = (FORMAT.to_string(), GRACE.as_micros().to_string());
    let mut constants = HashMap::from([("FORMAT", format.as_str()), ("GRACE", grace.as_str())]);
    let mut out = String::with_capacity(source.len());
    for line in source.lines() {
        let code = line.split_once("--").map_or(line, |(code, _)| code).trim_end();
        match code.strip_prefix("local ").and_then(|rest| rest.split_once(" = ")) {
            Some((names, values)) if is_constant(names) => constants.extend(names.split(", ").zip(values.split(", "))),
            _ => {
                for piece in code.split_inclusive(|c| !is_word(c)) {
                    let word = piece.trim_end_matches(|c| !is_word(c));
                    let literal = is_constant(word).then(|| constants.get(word)).flatten();
                    out.extend([literal.unwrap_or(&word), &piece[word.len()..]]);
                }
            }
        }
        out.push('\n');
    }
    out
}
