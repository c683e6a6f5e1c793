//! The WIT package, as Rust.

pub(crate) use generated::exports::penstock::activity::activities;
pub(crate) use generated::penstock::activity as wit;
pub(crate) use generated::penstock::activity::types;
pub(crate) use generated::{Guest as World, GuestPre};

use crate::holdings::Watched;
use crate::{Error, ErrorKind};

const MAX_CODE: usize = 64;

mod generated {
    wasmtime::component::bindgen!({
        // A link to the repository's folder, which `cargo package` fills in.
        path: "wit",
        world: "guest",
        imports: { "penstock:activity/context": trappable, default: async | trappable },
        exports: { default: async },
        with: {
            "penstock:activity/locks.permit": super::Lent,
            "penstock:activity/trackers.guard": super::Lent,
            "penstock:activity/trackers.gate": super::Lent,
            "penstock:activity/context.span": super::OpenSpan,
        },
    });
}

/// A guest's handle on a permit, guard or gate. It still answers after the release.
pub struct Lent {
    pub(crate) holding: Option<Watched>,
    pub(crate) token: u64,
    pub(crate) id: String,
}

/// A guest's handle on one of its spans.
pub struct OpenSpan(pub(crate) u64);

impl Error {
    /// A host failure that the guest passes on keeps its kind.
    pub(crate) fn from_guest(failure: types::Failure) -> Self {
        use ErrorKind::{Cancelled, Denied, Failed, Invalid, Lost, Timeout, Unavailable, WaitTimeout};
        let known = [Invalid, Denied, Timeout, WaitTimeout, Lost, Unavailable, Cancelled, Failed]
            .into_iter()
            .find(|kind| kind.as_str() == failure.kind);
        let is_word = (1..=MAX_CODE).contains(&failure.kind.len())
            && failure.kind.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte));
        let error = Self::new(known.unwrap_or(Failed), failure.message).retryable(failure.retryable);
        error.with_code((known.is_none() && is_word).then_some(failure.kind))
    }

    pub(crate) fn into_guest(self) -> types::Failure {
        types::Failure { kind: self.code().into(), message: self.message().into(), retryable: self.is_retryable() }
    }
}
