//! Errors on their way to becoming Python exceptions.

use penstock_core::{Error, ErrorKind, Note};
use pyo3::prelude::*;

pub type Result<T, E = Fault> = std::result::Result<T, E>;

#[derive(Clone)]
pub struct Fault {
    /// A class of `penstock_client._errors`.
    class: &'static str,
    message: String,
}

impl Fault {
    pub fn invalid(message: impl Into<String>) -> Self {
        Self { class: "InvalidArgument", message: Note::redact(&message.into()).into_owned() }
    }

    pub fn lost(message: impl Into<String>) -> Self {
        Self { class: "PermitLost", message: message.into() }
    }

    pub fn internal(message: impl Into<String>) -> Self {
        Self { class: "PenstockError", message: message.into() }
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        let class = match error.kind() {
            ErrorKind::Invalid => "InvalidArgument",
            ErrorKind::Overweight => "Overweight",
            // Nobody may be in the way, so a try must not take it for a full lock.
            ErrorKind::Timeout if error.is_held_back() => "HeldBack",
            ErrorKind::Timeout => "WaitTimeout",
            ErrorKind::Unavailable => "Unavailable",
            ErrorKind::Lost => "PermitLost",
            ErrorKind::Conflict => "Conflict",
            ErrorKind::Rejected => "Rejected",
            _ if error.is_transient() => "TransientError",
            _ => "PenstockError",
        };
        Self { class, message: error.to_string() }
    }
}

impl From<std::io::Error> for Fault {
    fn from(error: std::io::Error) -> Self {
        Self { class: "Unavailable", message: format!("the client cannot get a thread or a file descriptor: {error}") }
    }
}

/// Only for a thread that Python has called.
impl From<Fault> for PyErr {
    fn from(fault: Fault) -> Self {
        Python::attach(|py| {
            let class = py.import("penstock_client._errors").and_then(|errors| errors.getattr(fault.class));
            class.and_then(|class| class.call1((fault.message,))).map_or_else(|error| error, Self::from_value)
        })
    }
}
