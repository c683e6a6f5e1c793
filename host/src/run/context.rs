//! What a run's calls share.

use std::borrow::Cow;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use penstock_data::store::{State, StateType, Store};
use serde_json::Value;
use tokio::sync::OnceCell;

use super::cleanup::{self, CleanupReport};
use super::folders::Folders;
use super::log_args::LogArgs;
use super::retention;
use super::state::RunState;
use crate::Result;
use crate::events::Event;
use crate::shared::Shared;
use crate::waits::blocking;

/// The longest that a slow store delays a run's first calls for the sake of their logs.
const LOG_ARGS_WAIT: Duration = Duration::from_secs(2);
const EXPIRY_INTERVAL: Duration = Duration::from_secs(60);

pub(crate) struct RunContext {
    pub host: Arc<Shared>,
    workflow_id: Arc<str>,
    run_id: Arc<str>,
    pub workflow_type: Option<String>,
    pub folders: Folders,
    pub state: RunState,
    pub log_args: LogArgs,
    log_args_sought: OnceCell<()>,
    pub kept: Mutex<Vec<PathBuf>>,
    pub ended: AtomicBool,
    pub final_report: Mutex<CleanupReport>,
}

impl RunContext {
    /// Nothing is stored under a workflow id that was made up just now, which `is_named` tells.
    pub(super) fn new(
        host: Arc<Shared>,
        workflow_id: String,
        run_id: String,
        workflow_type: Option<String>,
        started_at: SystemTime,
        is_named: bool,
    ) -> Self {
        let may_have_log_args = is_named && host.settings.store.is_some() && !host.settings.log_args_prefix.is_empty();
        Self {
            folders: Folders::new(&host.sandbox, started_at, &workflow_id, &run_id),
            host,
            workflow_id: workflow_id.into(),
            run_id: run_id.into(),
            workflow_type,
            state: RunState::default(),
            log_args: LogArgs::default(),
            log_args_sought: OnceCell::new_with((!may_have_log_args).then_some(())),
            kept: Mutex::default(),
            ended: AtomicBool::new(false),
            final_report: Mutex::default(),
        }
    }

    pub(crate) fn workflow_id(&self) -> &str {
        &self.workflow_id
    }

    pub(crate) fn run_id(&self) -> &str {
        &self.run_id
    }

    pub(crate) fn event(&self, id: String, event_type: Cow<'static, str>, subject: String, data: Value) -> Event {
        let (workflow_id, run_id) = (self.workflow_id.clone(), self.run_id.clone());
        Event { id, event_type, subject, time: SystemTime::now(), workflow_id, run_id, data }
    }

    /// The configuration stored under an id, with this run's ids and folders on top.
    pub(crate) async fn workflow_args(&self, stored_as: &str) -> Result<State> {
        let mut arguments = match &self.host.settings.store {
            // A workflow may have any id, and nothing can be stored under one that the store refuses.
            Some(store) if stored_as != self.workflow_id() || Store::accepts_id(stored_as) => {
                store.get_state(stored_as, StateType::Workflows).await?
            }
            _ => State::default(),
        };
        self.log_args.select(&arguments, &self.host.settings.log_args_prefix);
        for (key, value) in [
            ("workflow_id", self.workflow_id()),
            ("workflow_run_id", self.run_id()),
            ("output_prefix", &self.host.sandbox.output.given.to_string_lossy()),
            ("output_path", &self.folders.output().to_string_lossy()),
        ] {
            arguments.set(key, &Value::from(value).to_string())?;
        }
        if arguments.get("metadata").is_none() {
            arguments.set("metadata", "{}")?;
        }
        Ok(arguments)
    }

    pub(crate) async fn run_state(&self) -> Result<String> {
        self.state.get(self.host.settings.run_state_ttl, self.workflow_args(self.workflow_id())).await
    }

    /// Reads the store once for the run. A store that fails costs only the fields: an activity that
    /// needs the arguments asks for them, and is told why then.
    pub(crate) async fn seek_log_args(&self) {
        let seek = async || drop(tokio::time::timeout(LOG_ARGS_WAIT, self.workflow_args(self.workflow_id())).await);
        if !self.log_args_sought.initialized() {
            Box::pin(self.log_args_sought.get_or_init(seek)).await;
        }
    }

    pub(crate) async fn clean_up(self: &Arc<Self>) -> CleanupReport {
        self.sweep(true).await
    }

    pub(crate) async fn clean_up_at_end(self: &Arc<Self>) {
        let report = self.clean_up().await;
        if self.folders.made_output() {
            let run = self.clone();
            let _ = blocking(move || run.folders.remove_output_if_empty(&run.host.sandbox.output)).await;
        }
        if let Some(retention) = self.host.settings.output_retention.filter(|_| self.takes_turn_to_expire()) {
            let host = self.host.clone();
            let _ = blocking(move || retention::expire(&host.sandbox.output.real, retention)).await;
        }
        *self.final_report.lock() = report;
    }

    fn takes_turn_to_expire(&self) -> bool {
        let mut last = self.host.last_expiry.lock();
        let is_due = last.is_none_or(|last| last.elapsed() >= EXPIRY_INTERVAL);
        if is_due {
            *last = Some(Instant::now());
        }
        is_due
    }

    pub(super) async fn sweep(self: &Arc<Self>, configured_paths: bool) -> CleanupReport {
        self.state.clean();
        let temp = self.folders.take_temp();
        let configured_paths = configured_paths && !self.host.settings.cleanup_paths.is_empty();
        if temp.is_none() && !configured_paths {
            return CleanupReport::default();
        }
        let (run, span) = (self.clone(), tracing::Span::current());
        let sweep = move || {
            let configured = run.host.settings.cleanup_paths.iter().filter(|_| configured_paths).cloned();
            let (kept, paths) = (run.kept.lock().clone(), temp.map(|temp| temp.given).into_iter().chain(configured));
            span.in_scope(|| cleanup::sweep(&run.host, &kept, paths))
        };
        let report = blocking(sweep).await.inspect_err(|error| tracing::warn!(%error, "cleanup failed"));
        report.unwrap_or_default()
    }
}
