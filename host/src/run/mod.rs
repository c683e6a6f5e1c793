//! A workflow run: the ids, state and folders that its calls share.

mod cleanup;
mod folders;
mod state;

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::SystemTime;

pub use cleanup::{CleanedPath, CleanupReport, CleanupStatus};
use parking_lot::Mutex;

use crate::host::{Shared, blocking};
use crate::{Activity, CallBuilder, DirGrant, Error, Host, Result};

/// The longest that Temporal allows by default.
const MAX_ID: usize = 1000;

/// How a run ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Outcome {
    /// It did what was asked.
    Completed,
    /// It failed or timed out.
    Failed,
    /// It was told to stop.
    Cancelled,
}

/// A run yet to start.
#[derive(Debug)]
#[must_use]
pub struct RunBuilder {
    host: Host,
    workflow_id: Option<String>,
    run_id: Option<String>,
    workflow_type: Option<String>,
    started_at: Option<SystemTime>,
}

impl RunBuilder {
    pub(crate) fn new(host: Host) -> Self {
        Self { host, workflow_id: None, run_id: None, workflow_type: None, started_at: None }
    }

    /// The id under which the workflow's configuration is stored. Default: a new UUID.
    pub fn workflow_id(mut self, id: impl Into<String>) -> Self {
        self.workflow_id = Some(id.into());
        self
    }

    /// Tells this run from the workflow's others. Default: a new UUID.
    pub fn run_id(mut self, id: impl Into<String>) -> Self {
        self.run_id = Some(id.into());
        self
    }

    /// The kind of workflow, for events.
    pub fn workflow_type(mut self, name: impl Into<String>) -> Self {
        self.workflow_type = Some(name.into());
        self
    }

    /// Dates the output folder, so give every host that serves the run the same. Default: now.
    pub fn started_at(mut self, time: SystemTime) -> Self {
        self.started_at = Some(time);
        self
    }

    /// Starts the run, which touches no file and waits for nothing.
    ///
    /// # Errors
    ///
    /// When an id is empty or over 1,000 bytes.
    pub fn start(self) -> Result<Run> {
        let id = |what, id: Option<String>| match id {
            Some(id) if (1..=MAX_ID).contains(&id.len()) => Ok(id),
            Some(_) => Err(Error::invalid(format!("a {what} id must be 1 to {MAX_ID} bytes long"))),
            None => Ok(uuid::Uuid::now_v7().to_string()),
        };
        let (workflow_id, run_id) = (id("workflow", self.workflow_id)?, id("run", self.run_id)?);
        let started_at = self.started_at.unwrap_or_else(SystemTime::now);
        let run = Run(Arc::new(Inner {
            folders: folders::Folders::new(&self.host.0.settings.output_root, started_at, &workflow_id, &run_id),
            host: self.host,
            workflow_id,
            run_id,
            workflow_type: self.workflow_type,
            state: state::RunState::default(),
            kept: Mutex::default(),
            ended: AtomicBool::new(false),
            final_report: Mutex::default(),
        }));
        run.host().chain.iter().for_each(|interceptor| interceptor.run_started(&run));
        Ok(run)
    }
}

/// One run of a workflow on this host. Clones share everything.
#[derive(Clone)]
pub struct Run(Arc<Inner>);

struct Inner {
    host: Host,
    workflow_id: String,
    run_id: String,
    workflow_type: Option<String>,
    folders: folders::Folders,
    state: state::RunState,
    kept: Mutex<Vec<PathBuf>>,
    ended: AtomicBool,
    final_report: Mutex<CleanupReport>,
}

impl Run {
    /// Starts to describe a call of `activity`, whose input is JSON.
    pub fn call(&self, activity: &Activity, input: impl Into<String>) -> CallBuilder {
        CallBuilder::new(self, activity, input.into())
    }

    /// The workflow's id.
    pub fn workflow_id(&self) -> &str {
        &self.0.workflow_id
    }

    /// This run's id.
    pub fn run_id(&self) -> &str {
        &self.0.run_id
    }

    /// The kind of workflow, if it was given.
    pub fn workflow_type(&self) -> Option<&str> {
        self.0.workflow_type.as_deref()
    }

    /// `<output root>/YYYY/MM/DD/HH/MM/<workflow id>/<run id>`, in UTC. Guests know it by the same
    /// path. After the run's end it exists only if something was written there.
    pub fn output_path(&self) -> &Path {
        self.0.folders.output()
    }

    /// Makes cleanup spare a file or folder.
    pub fn keep(&self, path: impl AsRef<Path>) {
        self.0.kept.lock().extend(std::path::absolute(path));
    }

    /// Cleans up and publishes the end event. It cannot fail, and only its first call does anything.
    pub async fn end(&self, outcome: Outcome) -> CleanupReport {
        if self.0.ended.swap(true, Ordering::AcqRel) {
            return CleanupReport::default();
        }
        for interceptor in self.host().chain.iter().rev() {
            interceptor.run_ended(self, outcome).await;
        }
        std::mem::take(&mut self.0.final_report.lock())
    }

    /// Lets go of a run that goes on elsewhere. Its state and temporary folder, which no other host
    /// can reach, are dropped; nothing else is removed and no end is published.
    pub async fn leave(&self) -> CleanupReport {
        self.sweep(false).await
    }

    pub(crate) fn host(&self) -> &Shared {
        &self.0.host.0
    }

    pub(crate) fn state(&self) -> &state::RunState {
        &self.0.state
    }

    pub(crate) fn folders(&self) -> &folders::Folders {
        &self.0.folders
    }

    /// The host's grants and the run's own folders, which this makes. One that cannot be made is left
    /// out: a guest that needs it asks for its path, and is told why then.
    pub(crate) fn grants(&self) -> Vec<DirGrant> {
        let own = [self.folders().make_output(), self.folders().make_temp()];
        let own = own.iter().flatten().map(|path| DirGrant::same(path));
        self.host().settings.dirs.iter().cloned().chain(own).collect()
    }

    pub(crate) async fn clean_up(&self) -> CleanupReport {
        self.sweep(true).await
    }

    pub(crate) async fn clean_up_at_end(&self) {
        let report = self.clean_up().await;
        if self.folders().made_output() {
            let run = self.clone();
            let _ = blocking(move || run.folders().remove_output_if_empty(&run.host().settings.output_root)).await;
        }
        *self.0.final_report.lock() = report;
    }

    async fn sweep(&self, configured_paths: bool) -> CleanupReport {
        self.state().clean();
        let temp = self.folders().take_temp();
        let configured_paths = configured_paths && !self.host().settings.cleanup_paths.is_empty();
        if temp.is_none() && !configured_paths {
            return CleanupReport::default();
        }
        let (host, kept) = (self.0.host.clone(), self.0.kept.lock().clone());
        let sweep = move || {
            let settings = &host.0.settings;
            let configured = settings.cleanup_paths.iter().filter(|_| configured_paths).cloned();
            cleanup::sweep(settings, &kept, temp.map(tempfile::TempDir::keep).into_iter().chain(configured))
        };
        let report = blocking(sweep).await.inspect_err(|error| tracing::warn!(%error, "cleanup failed"));
        report.unwrap_or_default()
    }
}

impl fmt::Debug for Run {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Run").field("workflow_id", &self.workflow_id()).field("run_id", &self.run_id()).finish()
    }
}
