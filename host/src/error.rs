use std::fmt;

use penstock_data::store::StoreError;
use serde::ser::SerializeStruct;
use serde_json::Value;

use crate::text::tame;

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

/// A failure, with a message that is safe to print. It serializes as `{"kind", "message"}`, with
/// `"details"` if it has any.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    code: Option<Box<str>>,
    message: String,
    retryable: bool,
    held_back: bool,
    details: Option<Box<Value>>,
}

impl Error {
    /// An error that is retryable if its kind is a timeout, a lost lease or an unreachable backend.
    pub fn new(kind: ErrorKind, message: impl fmt::Display) -> Self {
        use ErrorKind::{Lost, Timeout, Unavailable, WaitTimeout};
        let retryable = matches!(kind, Timeout | WaitTimeout | Lost | Unavailable);
        Self { kind, code: None, message: tame(&message.to_string()), retryable, held_back: false, details: None }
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

    pub(crate) fn with_code(self, code: Option<String>) -> Self {
        Self { code: code.map(Into::into), ..self }
    }

    pub(crate) fn with_details(self, details: Value) -> Self {
        Self { details: Some(Box::new(details)), ..self }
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

    /// More for a program to read. A failed `preflight_check` has `{"checks": [...]}`, with each check's result.
    pub fn details(&self) -> Option<&Value> {
        self.details.as_deref()
    }

    /// Whether it is a wait that ended while grants were held back, after a restart or failover of Redis.
    pub fn is_held_back(&self) -> bool {
        self.held_back
    }

    /// Whether another attempt can help.
    pub fn is_retryable(&self) -> bool {
        self.retryable
    }
}

impl serde::Serialize for Error {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut fields = serializer.serialize_struct("Error", 2 + usize::from(self.details.is_some()))?;
        fields.serialize_field("kind", self.code())?;
        fields.serialize_field("message", &self.message)?;
        if let Some(details) = &self.details {
            fields.serialize_field("details", details)?;
        }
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
        Self { held_back: error.is_held_back(), ..Self::new(kind, error) }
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
