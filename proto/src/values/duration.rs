//! Durations as people write them.

use std::time::Duration;

use crate::{Error, LONGEST_WAIT, Result, printable};

/// Reads `500ms`, `30s` or `1h30m`. A bare number is seconds.
///
/// # Errors
/// If the text is no duration, or is longer than a year.
pub fn parse_duration(text: &str) -> Result<Duration> {
    let parsed = match text.trim().parse::<f64>() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(text.trim()).ok(),
    };
    parsed.filter(|duration| *duration <= LONGEST_WAIT).ok_or_else(|| {
        Error::invalid(format!(
            "\"{}\" is not a duration of at most a year: write it like 500ms, 30s or 1h30m",
            printable(text)
        ))
    })
}
