//! The state store and file conversion, against real folders and a real S3 endpoint.

#![expect(clippy::unwrap_used, reason = "a test's helpers fail by panicking")]

mod convert_csv;
mod convert_folders;
mod convert_parquet;
mod convert_peers;
mod convert_values;
mod site;
mod state_local;
mod state_rules;
mod state_s3;
mod state_stored;
mod workspace;

/// Asserts that a call failed, with a message that has each of `parts`.
#[track_caller]
fn assert_fails<T: std::fmt::Debug>(result: Result<T, impl std::error::Error>, parts: &[&str]) {
    let message = result.expect_err("the call should fail").to_string();
    for part in parts {
        assert!(message.contains(part), "{part:?} is not in: {message}");
    }
}
