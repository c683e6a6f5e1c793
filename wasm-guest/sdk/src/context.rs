use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::Failure;
use crate::imports::context as host;

/// The call in progress.
#[derive(Debug)]
pub struct Context(pub(crate) ());

impl Context {
    /// The name by which the activity was called.
    pub fn activity_name(&self) -> String {
        host::activity_name()
    }

    /// Which attempt this is, from 1.
    pub fn attempt(&self) -> u32 {
        host::attempt()
    }

    /// The workflow that the call belongs to.
    pub fn workflow_id(&self) -> String {
        host::workflow_id()
    }

    /// The run of that workflow.
    pub fn run_id(&self) -> String {
        host::run_id()
    }

    /// When the host stops the guest.
    pub fn deadline(&self) -> Option<SystemTime> {
        host::deadline_ms().map(|ms| SystemTime::UNIX_EPOCH + Duration::from_millis(ms))
    }

    /// The run's folder for results. It exists, can be written, and survives cleanup.
    pub fn output_path(&self) -> Result<PathBuf, Failure> {
        host::output_path().map(PathBuf::from).map_err(Failure::from_host)
    }

    /// The run's folder for scratch files, removed when the run ends.
    pub fn temp_path(&self) -> Result<PathBuf, Failure> {
        host::temp_path().map(PathBuf::from).map_err(Failure::from_host)
    }

    /// The fencing token of the activity's first `needs_lock`; 0 while locking is disabled.
    pub fn token(&self) -> Option<u64> {
        host::lock_token(None)
    }

    /// The fencing token of the `needs_lock` with this name.
    pub fn token_of(&self, lock: &str) -> Option<u64> {
        host::lock_token(Some(lock))
    }

    /// Reports progress, of at most 64 KiB as JSON, for the next attempt to read.
    pub fn heartbeat(&self, progress: &impl Serialize) -> Result<(), Failure> {
        host::heartbeat(Some(&serde_json::to_string(progress)?)).map_err(Failure::from_host)
    }

    /// The latest progress, from this attempt or an earlier one.
    pub fn progress<T: DeserializeOwned>(&self) -> Result<Option<T>, Failure> {
        Ok(host::progress().map(|json| serde_json::from_str(&json)).transpose()?)
    }

    /// Whether the caller gave up. The guest then has a grace period to tidy up and return
    /// [`Failure::cancelled`].
    pub fn is_cancelled(&self) -> bool {
        host::is_cancelled()
    }
}
