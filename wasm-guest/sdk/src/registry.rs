//! Turns the functions that the macros mark into the component's exports.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::__private::Definition;
use crate::{Context, Failure, types};

/// Makes these activities and checks the component's exports. Use it once in a crate.
#[macro_export]
macro_rules! export {
    ($($activity:path),+ $(,)?) => {
        const _: () = {
            const ENTRIES: &[$crate::__private::Entry] =
                &[$(<$activity as $crate::__private::Activity>::ENTRY),+];

            #[cfg(not(target_family = "wasm"))]
            const _: &[$crate::__private::Entry] = ENTRIES;

            #[cfg(target_family = "wasm")]
            const _: () = {
                struct Exports;

                impl $crate::__private::Guest for Exports {
                    fn definitions() -> ::std::vec::Vec<$crate::__private::Definition> {
                        ENTRIES.iter().map(|entry| (entry.definition)()).collect()
                    }

                    fn run(
                        name: ::std::string::String,
                        input: ::std::string::String,
                    ) -> ::std::result::Result<::std::string::String, $crate::__private::Failure> {
                        $crate::__private::run(ENTRIES, &name, &input)
                    }
                }

                $crate::bindings::export_bindings!(Exports with_types_in $crate::bindings);
            };
        };
    };
}

/// The verdict of a [`preflight_check`](crate::preflight_check).
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Check {
    /// Whether it passed.
    pub success: bool,
    /// What was found.
    pub message: String,
}

impl Check {
    /// All is well.
    pub fn pass(message: impl Into<String>) -> Self {
        Self { success: true, message: message.into() }
    }

    /// The workflow should not go on.
    pub fn fail(message: impl Into<String>) -> Self {
        Self { success: false, message: message.into() }
    }
}

/// One exported function.
#[derive(Debug)]
pub struct Entry {
    /// The name that callers use.
    pub name: &'static str,
    /// What the host must know before it calls.
    pub definition: fn() -> Definition,
    /// JSON in, JSON out.
    pub call: fn(&Context, &str) -> Result<String, Failure>,
}

/// Implemented by a type with the same name as the marked function.
#[diagnostic::on_unimplemented(message = "`{Self}` is not an activity", note = "put #[activity] on its function")]
pub trait Activity {
    /// The function's export.
    const ENTRY: Entry;
}

/// What an activity may return.
#[diagnostic::on_unimplemented(
    message = "an activity cannot return `{Self}`",
    note = "return `Result<T, Failure>`, where `T` implements `serde::Serialize`"
)]
pub trait Returned {
    /// The result as JSON.
    fn encode(self) -> Result<String, Failure>;
}

impl<T: Serialize, E: Into<Failure>> Returned for Result<T, E> {
    fn encode(self) -> Result<String, Failure> {
        serde_json::to_string(&self.map_err(Into::into)?)
            .map_err(|error| Failure::permanent(format!("the result cannot be written as JSON: {error}")))
    }
}

/// Holds a check to its return type.
pub fn check_result<E>(result: Result<Check, E>) -> Result<Check, E> {
    result
}

/// Reads an activity's input.
pub fn decode<T: DeserializeOwned>(input: &str) -> Result<T, Failure> {
    serde_json::from_str(input)
        .map_err(|error| Failure::invalid(format!("the input does not fit this activity: {error}")))
}

/// Calls the entry of this name.
pub fn run(entries: &[Entry], name: &str, input: &str) -> Result<String, types::Failure> {
    match entries.iter().find(|entry| entry.name == name) {
        Some(entry) => (entry.call)(&Context(()), input),
        None => Err(Failure::invalid(format!("this component has no activity {name:?}"))),
    }
    .map_err(Failure::into_host)
}
