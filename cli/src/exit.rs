//! The one place where errors become exit codes.

use std::{fmt, io, process::ExitCode};

use penstock_core::ErrorKind;
#[cfg(feature = "run")]
use penstock_data::store::StoreError;
#[cfg(feature = "run")]
use penstock_host::ErrorKind as HostKind;

use crate::term;

/// What a command ends with.
pub type Outcome = anyhow::Result<Exit>;

/// A process exit code. Scripts depend on these; the values follow sysexits(3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Exit(pub u8);

impl Exit {
    pub const DONE: Self = Self(0);
    pub const FAILED: Self = Self(1);
    pub const USAGE: Self = Self(2);
    pub const UNAVAILABLE: Self = Self(69);
    pub const LOST: Self = Self(74);
    pub const TIMED_OUT: Self = Self(75);

    /// The code that shells report for a process that `signal` ended.
    pub fn signal(signal: i32) -> Self {
        Self(128 | (signal & 0x7f) as u8)
    }

    /// An error that ends the process with this code.
    pub fn because(self, message: impl fmt::Display) -> anyhow::Error {
        anyhow::Error::new(Failure { exit: self, message: message.to_string() })
    }

    /// The code for a call that failed so.
    #[cfg(feature = "run")]
    pub fn of_call(error: &penstock_host::Error) -> Self {
        match error.kind() {
            HostKind::Invalid | HostKind::MissingDeadline => Self::USAGE,
            HostKind::Unavailable => Self::UNAVAILABLE,
            HostKind::Lost => Self::LOST,
            HostKind::WaitTimeout if error.is_held_back() => Self::UNAVAILABLE,
            HostKind::WaitTimeout => Self::TIMED_OUT,
            _ => Self::FAILED,
        }
    }

    fn of(error: &anyhow::Error) -> Self {
        let known = error.chain().find_map(|cause| {
            if let Some(failure) = cause.downcast_ref::<Failure>() {
                return Some(failure.exit);
            }
            #[cfg(feature = "serve")]
            if cause.is::<penstock_serve::Unreachable>() {
                return Some(Self::UNAVAILABLE);
            }
            #[cfg(feature = "run")]
            if let Some(error) = cause.downcast_ref::<penstock_host::Error>() {
                return Some(Self::of_call(error));
            }
            #[cfg(feature = "run")]
            if let Some(StoreError::Unavailable { .. } | StoreError::Denied { .. }) = cause.downcast_ref() {
                return Some(Self::UNAVAILABLE);
            }
            let error = cause.downcast_ref::<penstock_core::Error>()?;
            Some(match error.kind() {
                ErrorKind::Unavailable | ErrorKind::Rejected => Self::UNAVAILABLE,
                ErrorKind::Lost => Self::LOST,
                // Scripts take 75 to mean that someone else is at work, which a hold-back does not show.
                ErrorKind::Timeout if error.is_held_back() => Self::UNAVAILABLE,
                ErrorKind::Timeout => Self::TIMED_OUT,
                _ => Self::USAGE,
            })
        });
        known.unwrap_or(Self::USAGE)
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
struct Failure {
    exit: Exit,
    message: String,
}

/// Prints the error, if there is one, and gives the code to exit with.
pub fn report(outcome: Outcome) -> ExitCode {
    let exit = outcome.unwrap_or_else(|error| {
        let cause = error.downcast_ref::<io::Error>().map(io::Error::kind);
        // A reader such as `head` has seen enough, which needs no message.
        if cause == Some(io::ErrorKind::BrokenPipe) {
            return Exit::signal(libc::SIGPIPE);
        }
        term::error(format_args!("{error:#}"));
        Exit::of(&error)
    });
    ExitCode::from(exit.0)
}
