//! Checks the text that crosses into and out of a guest.

use std::fmt::Write;

use serde::de::IgnoredAny;

use crate::{Error, Result};

/// The largest input or result, in bytes.
pub const MAX_PAYLOAD: usize = 16 << 20;

const MAX_TEXT: usize = 16 << 10;

/// Refuses what is not one JSON document of at most `limit` bytes. The text is never quoted.
pub(crate) fn check_json(what: &str, json: &str, limit: usize) -> Result<()> {
    if json.len() > limit {
        let limit = if limit >= 1 << 20 { format!("{} MiB", limit >> 20) } else { format!("{} KiB", limit >> 10) };
        return Err(Error::invalid(format!(
            "{what} is {} bytes, over the limit of {limit}; put the data in a file and pass its path",
            json.len()
        )));
    }
    match serde_json::from_str::<IgnoredAny>(json) {
        Ok(_) => Ok(()),
        Err(error) => Err(Error::invalid(format!("{what} is not valid JSON: {error}"))),
    }
}

/// The same document with no control character in it, and so on one line.
///
/// In valid JSON those below U+0020 can only be spacing, and the rest only part of a string.
pub(crate) fn one_line(json: String) -> String {
    if !json.contains(char::is_control) {
        return json;
    }
    let mut line = String::with_capacity(json.len());
    for character in json.chars().filter(|character| *character >= ' ') {
        if character.is_control() {
            let _ = write!(line, "\\u{:04x}", u32::from(character));
        } else {
            line.push(character);
        }
    }
    line
}

/// Makes a guest's text fit for a terminal or a log: bounded, with control characters escaped.
pub(crate) fn tame(text: &str) -> String {
    let kept = &text[..text.floor_char_boundary(MAX_TEXT)];
    let mut tamed = penstock_core::printable(kept).into_owned();
    if kept.len() < text.len() {
        tamed.push_str("...");
    }
    tamed
}
