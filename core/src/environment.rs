//! Settings from environment variables.

use crate::{Error, Result, printable};

/// Whether `IS_LOCKING_DISABLED` asks for work to run without its locks.
///
/// A [`Client`](crate::Client) always locks. This is for programs that offer the switch.
///
/// # Errors
/// If the variable is neither true nor false.
pub fn locking_disabled() -> Result<bool> {
    switch("IS_LOCKING_DISABLED")
}

/// Whether an environment variable is set to true.
pub(crate) fn switch(name: &str) -> Result<bool> {
    let read = |text: &str| match text.trim().to_ascii_lowercase().as_str() {
        "true" | "1" | "yes" | "on" => Ok(true),
        "false" | "0" | "no" | "off" => Ok(false),
        _ => Err(Error::invalid(format!("write true or false, not \"{}\"", printable(text)))),
    };
    Ok(parse_variable(name, read)?.unwrap_or(false))
}

/// An environment variable's value. An empty one counts as unset.
pub(crate) fn variable(name: &str) -> Result<Option<String>> {
    match std::env::var(name) {
        Ok(value) => Ok(Some(value).filter(|value| !value.is_empty())),
        Err(std::env::VarError::NotPresent) => Ok(None),
        Err(_) => Err(Error::invalid(format!("{name} is not valid UTF-8"))),
    }
}

pub(crate) fn parse_variable<T>(name: &str, parse: impl FnOnce(&str) -> Result<T>) -> Result<Option<T>> {
    let parsed = variable(name)?.map(|text| parse(&text)).transpose();
    parsed.map_err(|error| Error::invalid(format!("{name}: {error}")))
}
