use std::fmt::{self, Display, Write};

use crate::types;

/// Why an activity did not succeed, and whether a retry can help.
///
/// `?` turns any [`std::error::Error`] into a permanent failure: repeating work is safe only when
/// its author says so.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Failure {
    kind: String,
    message: String,
    retryable: bool,
}

impl Failure {
    /// A failure that another attempt would only repeat.
    pub fn permanent(message: impl Display) -> Self {
        Self { kind: "failed".into(), message: message.to_string(), retryable: false }
    }

    /// A failure that another attempt may get past.
    pub fn retryable(message: impl Display) -> Self {
        Self { retryable: true, ..Self::permanent(message) }
    }

    /// The answer to [`Context::is_cancelled`](crate::Context::is_cancelled).
    pub fn cancelled() -> Self {
        Self::permanent("the activity was cancelled").with_kind("cancelled")
    }

    pub(crate) fn invalid(message: impl Display) -> Self {
        Self::permanent(message).with_kind("invalid")
    }

    /// Replaces `failed` with a word of your own for callers to match on: up to 64 ASCII letters,
    /// digits, `_`, `-` and `.`.
    #[must_use]
    pub fn with_kind(mut self, kind: impl Into<String>) -> Self {
        self.kind = kind.into();
        self
    }

    /// A stable word, such as `wait_timeout` or `denied`.
    pub fn kind(&self) -> &str {
        &self.kind
    }

    /// The cause, for a person.
    pub fn message(&self) -> &str {
        &self.message
    }

    /// Whether another attempt can help.
    pub fn is_retryable(&self) -> bool {
        self.retryable
    }

    pub(crate) fn from_host(failure: types::Failure) -> Self {
        Self { kind: failure.kind, message: failure.message, retryable: failure.retryable }
    }

    pub(crate) fn into_host(self) -> types::Failure {
        types::Failure { kind: self.kind, message: self.message, retryable: self.retryable }
    }
}

impl Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl<E: std::error::Error> From<E> for Failure {
    fn from(error: E) -> Self {
        let mut failure = Self::permanent(&error);
        for cause in std::iter::successors(error.source(), |cause| cause.source()) {
            let _ = write!(failure.message, ": {cause}");
        }
        failure
    }
}
