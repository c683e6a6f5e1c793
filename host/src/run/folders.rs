//! A run's output folder and temporary folder, each made when first needed.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::SystemTime;

use chrono::DateTime;
use parking_lot::Mutex;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use sha2::{Digest, Sha256};
use tempfile::TempDir;

use crate::{Error, ErrorKind, Result};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
const MAX_SEGMENT: usize = 200;

pub(crate) struct Folders {
    output: PathBuf,
    made_output: AtomicBool,
    temp: Mutex<Option<TempDir>>,
}

impl Folders {
    pub(super) fn new(root: &Path, started_at: SystemTime, workflow_id: &str, run_id: &str) -> Self {
        let seconds = started_at.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs();
        let date = i64::try_from(seconds).ok().and_then(|seconds| DateTime::from_timestamp(seconds, 0));
        let minute = date.unwrap_or_default().format("%Y/%m/%d/%H/%M").to_string();
        let output = root.join(minute).join(segment(workflow_id)).join(segment(run_id));
        Self { output, made_output: AtomicBool::new(false), temp: Mutex::default() }
    }

    pub(super) fn output(&self) -> &Path {
        &self.output
    }

    pub(super) fn made_output(&self) -> bool {
        self.made_output.load(Ordering::Acquire)
    }

    pub(crate) fn make_output(&self) -> Result<PathBuf> {
        // Another run's end may remove an empty parent between two of the steps.
        let create = || std::fs::create_dir_all(&self.output);
        create().or_else(|_| create()).or_else(|_| create()).map_err(|error| {
            let path = self.output.display();
            let message = format!("cannot make the output folder {path}: {error}; set PENSTOCK_OUTPUT_DIR");
            Error::new(ErrorKind::Denied, message)
        })?;
        self.made_output.store(true, Ordering::Release);
        Ok(self.output.clone())
    }

    pub(crate) fn make_temp(&self) -> Result<PathBuf> {
        let mut temp = self.temp.lock();
        if let Some(folder) = &*temp {
            return Ok(folder.path().to_owned());
        }
        let mut builder = tempfile::Builder::new();
        #[cfg(unix)]
        builder.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700));
        let folder = builder.prefix("penstock-run-").tempdir().map_err(|error| {
            Error::new(ErrorKind::Denied, format!("cannot make a temporary folder: {error}; set TMPDIR"))
        })?;
        Ok(temp.insert(folder).path().to_owned())
    }

    pub(super) fn take_temp(&self) -> Option<TempDir> {
        self.temp.lock().take()
    }

    /// Also removes the parents that this leaves empty, up to the root.
    pub(super) fn remove_output_if_empty(&self, root: &Path) {
        let _ = self.output.ancestors().take_while(|folder| *folder != root).try_for_each(std::fs::remove_dir);
    }
}

/// An id as one folder name, which no other id has and which leads nowhere else.
fn segment(id: &str) -> String {
    let mut name = utf8_percent_encode(id, ESCAPED).to_string();
    if name.starts_with('.') {
        name.replace_range(..1, "%2E");
    }
    if name.len() > MAX_SEGMENT {
        name.truncate(MAX_SEGMENT - 33);
        name = format!("{name}~{}", hex::encode(&Sha256::digest(id)[..16]));
    }
    name
}
