//! CSV, as programs and spreadsheets write it.

mod dialect;
mod read;
mod records;
mod write;

pub(super) use read::CsvTable;
pub(super) use write::CsvSink;

use super::profile::Number;
use super::table::Cell;

/// The delimiters that are detected.
const DELIMITERS: [u8; 4] = *b",;\t|";

/// What a field says when it stands without quotes.
fn interpret(field: &str) -> Cell<'_> {
    match field {
        "" => Cell::Null,
        "true" | "True" | "TRUE" => Cell::Bool(true),
        "false" | "False" | "FALSE" => Cell::Bool(false),
        "-0" => Cell::Text(field.into()),
        _ => match Number::parse(field) {
            Some(number) if !number.looks_like_a_code() => Cell::Number(field),
            _ => Cell::Text(field.into()),
        },
    }
}
