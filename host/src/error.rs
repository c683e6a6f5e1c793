use std::fmt;

use serde::ser::SerializeStruct;

use crate::imports::types::Failure;
use crate::payload::tame;
use crate::store::StoreError;

const MAX_CODE: usize = 64;

/// The result of anything that the host does.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, as a stable word.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A bad component, activity, input or setting.
    Invalid,
    /// A locked activity was called without a deadline.
    MissingDeadline,
    /// The guest, or the host's account on the backend, lacks a right.
    Denied,
    /// The activity said that it failed.
    Failed,
    /// The guest crashed.
    Trap,
    /// The guest needed more than its memory limit.
    OutOfMemory,
    /// The guest ran past the deadline.
    Timeout,
    /// A lock, a gate or an instance did not come free in time.
    WaitTimeout,
    /// A lease was lost, so the guest was stopped.
    Lost,
    /// Redis or the state store cannot be reached.
    Unavailable,
    /// The caller gave up.
    Cancelled,
    /// The host itself failed.
    Internal,
}

impl ErrorKind {
    /// The word used in JSON, logs and metrics.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Invalid => "invalid",
            Self::MissingDeadline => "missing_deadline",
            Self::Denied => "denied",
            Self::Failed => "failed",
            Self::Trap => "trap",
            Self::OutOfMemory => "out_of_memory",
            Self::Timeout => "timeout",
            Self::WaitTimeout => "wait_timeout",
            Self::Lost => "lost",
            Self::Unavailable => "unavailable",
            Self::Cancelled => "cancelled",
            Self::Internal => "internal",
        }
    }
}

impl fmt::Display for ErrorKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

/// A failure, with a message that is safe to print. It serializes as `{"kind", "message"}`.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    code: Option<Box<str>>,
    message: String,
    retryable: bool,
}

impl Error {
    /// An error that is retryable if its kind is a timeout, a lost lease or an unreachable backend.
    pub fn new(kind: ErrorKind, message: impl fmt::Display) -> Self {
        use ErrorKind::{Lost, Timeout, Unavailable, WaitTimeout};
        let retryable = matches!(kind, Timeout | WaitTimeout | Lost | Unavailable);
        Self { kind, code: None, message: tame(&message.to_string()), retryable }
    }

    pub(crate) fn invalid(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Invalid, message)
    }

    pub(crate) fn cancelled() -> Self {
        Self::new(ErrorKind::Cancelled, "the call was cancelled")
    }

    /// Says whether another attempt can help.
    #[must_use]
    pub fn retryable(mut self, retryable: bool) -> Self {
        self.retryable = retryable;
        self
    }

    /// Says where it happened.
    pub(crate) fn within(mut self, place: impl fmt::Display) -> Self {
        self.message = tame(&format!("{place}: {}", self.message));
        self
    }

    /// What went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The kind's word, or the activity's own word for its failure.
    pub fn code(&self) -> &str {
        self.code.as_deref().unwrap_or(self.kind.as_str())
    }

    /// The cause and, where there is one, the fix.
    pub fn message(&self) -> &str {
        &self.message
    }

    /// Whether another attempt can help.
    pub fn is_retryable(&self) -> bool {
        self.retryable
    }

    /// A host failure that the guest passes on keeps its kind.
    pub(crate) fn from_guest(failure: Failure) -> Self {
        use ErrorKind::{Cancelled, Denied, Failed, Invalid, Lost, Timeout, Unavailable, WaitTimeout};
        let known = [Invalid, Denied, Timeout, WaitTimeout, Lost, Unavailable, Cancelled, Failed]
            .into_iter()
            .find(|kind| kind.as_str() == failure.kind);
        let is_word = (1..=MAX_CODE).contains(&failure.kind.len())
            && failure.kind.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte));
        Self {
            kind: known.unwrap_or(Failed),
            code: (known.is_none() && is_word).then(|| failure.kind.into()),
            message: tame(&failure.message),
            retryable: failure.retryable,
        }
    }

    pub(crate) fn into_guest(self) -> Failure {
        Failure { kind: self.code().to_owned(), message: self.message, retryable: self.retryable }
    }
}

impl serde::Serialize for Error {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut fields = serializer.serialize_struct("Error", 2)?;
        fields.serialize_field("kind", self.code())?;
        fields.serialize_field("message", &self.message)?;
        fields.end()
    }
}

impl From<penstock_core::Error> for Error {
    fn from(error: penstock_core::Error) -> Self {
        use penstock_core::ErrorKind as Core;
        let kind = match error.kind() {
            Core::Invalid | Core::Overweight | Core::Conflict => ErrorKind::Invalid,
            Core::Timeout => ErrorKind::WaitTimeout,
            Core::Unavailable => ErrorKind::Unavailable,
            Core::Lost => ErrorKind::Lost,
            Core::Rejected => ErrorKind::Denied,
            _ => ErrorKind::Internal,
        };
        Self::new(kind, error)
    }
}

impl From<StoreError> for Error {
    fn from(error: StoreError) -> Self {
        let kind = match error {
            StoreError::Unavailable { .. } => ErrorKind::Unavailable,
            StoreError::Denied { .. } => ErrorKind::Denied,
            _ => ErrorKind::Invalid,
        };
        Self::new(kind, error)
    }
}
