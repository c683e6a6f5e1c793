use std::path::PathBuf;
use std::time::{Instant, SystemTime};

use serde_json::{Map, Value};
use tracing::Span;
use tracing_opentelemetry::OpenTelemetrySpanExt;
use wasmtime::component::Resource;

use super::wit::context::{Host, HostSpan, Level};
use super::{Guest, Reply, reply};
use crate::payload::{check_json, tame};

const MAX_PROGRESS: usize = 64 << 10;
const MAX_FIELDS: usize = 32;
/// Deeper spans are left out of the trace.
const MAX_OPEN_SPANS: usize = 128;

type Fields = Vec<(String, String)>;

/// A guest's handle on one of [`Spans`].
pub struct OpenSpan(u64);

/// The guest's open spans, oldest first. None is ever entered: a guest moves between threads.
#[derive(Default)]
pub(super) struct Spans {
    open: Vec<(u64, Span)>,
    opened: u64,
}

impl Spans {
    pub(super) fn current(&self) -> Span {
        self.open.last().map_or_else(Span::current, |(_, span)| span.clone())
    }
}

impl Host for Guest {
    fn activity_name(&mut self) -> wasmtime::Result<String> {
        Ok(self.scope()?.activity.name().into())
    }

    fn attempt(&mut self) -> wasmtime::Result<u32> {
        Ok(self.attempt)
    }

    fn workflow_id(&mut self) -> wasmtime::Result<String> {
        Ok(self.scope()?.run.workflow_id().into())
    }

    fn run_id(&mut self) -> wasmtime::Result<String> {
        Ok(self.scope()?.run.run_id().into())
    }

    fn deadline_ms(&mut self) -> wasmtime::Result<Option<u64>> {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let unix = self.scope()?.deadline.map(|at| now.saturating_add(at.saturating_duration_since(Instant::now())));
        Ok(unix.map(|unix| u64::try_from(unix.as_millis()).unwrap_or(u64::MAX)))
    }

    fn output_path(&mut self) -> Reply<String> {
        reply(self.scope()?.run.folders().make_output().map(text))
    }

    fn temp_path(&mut self) -> Reply<String> {
        reply(self.scope()?.run.folders().make_temp().map(text))
    }

    fn lock_token(&mut self, name: Option<String>) -> wasmtime::Result<Option<u64>> {
        let index = match name {
            Some(name) => self.scope()?.activity.definition().locks.iter().position(|lock| lock.name.as_str() == name),
            None => Some(0),
        };
        Ok(index.and_then(|index| self.tokens.get(index).copied()))
    }

    fn heartbeat(&mut self, progress: Option<String>) -> Reply<()> {
        let scope = self.scope()?;
        if let Some(Err(error)) = progress.as_deref().map(|json| check_json("the progress", json, MAX_PROGRESS)) {
            return reply(Err(error));
        }
        if let Some(handler) = &scope.on_heartbeat {
            handler(progress.as_deref());
        }
        if progress.is_some() {
            *scope.progress.lock() = progress;
        }
        reply(Ok(()))
    }

    fn progress(&mut self) -> wasmtime::Result<Option<String>> {
        Ok(self.scope()?.progress.lock().clone())
    }

    fn is_cancelled(&mut self) -> wasmtime::Result<bool> {
        Ok(self.scope()?.is_cancelled())
    }

    fn log(&mut self, level: Level, message: String, fields: Fields) -> wasmtime::Result<()> {
        let Some(scope) = &self.scope else {
            return Ok(());
        };
        let ids = scope.trace_ids.get();
        // An event's level must be a constant. The ids are its own fields, since a filter that lets
        // only warnings through also drops the call's span.
        macro_rules! emit {
            ($level:ident) => {
                tracing::event!(
                    target: "penstock_guest",
                    parent: &self.spans.current(),
                    tracing::Level::$level,
                    activity = scope.activity.name(),
                    workflow_id = scope.run.workflow_id(),
                    run_id = scope.run.run_id(),
                    trace_id = ids.map(|ids| display(ids.0)),
                    span_id = ids.map(|ids| display(ids.1)),
                    fields = as_json(&fields).map(display),
                    "{}",
                    tame(&message),
                )
            };
        }
        match level {
            Level::Trace => emit!(TRACE),
            Level::Debug => emit!(DEBUG),
            Level::Info => emit!(INFO),
            Level::Warn => emit!(WARN),
            Level::Error => emit!(ERROR),
        }
        Ok(())
    }
}

impl HostSpan for Guest {
    fn new(&mut self, name: String, fields: Fields) -> wasmtime::Result<Resource<OpenSpan>> {
        self.spans.opened += 1;
        if self.spans.open.len() < MAX_OPEN_SPANS {
            let parent = self.spans.current();
            let span = tracing::info_span!(target: "penstock_guest", parent: &parent, "guest", otel.name = tame(&name));
            if !span.is_disabled() {
                tamed(&fields).for_each(|(name, value)| span.set_attribute(name, value));
                self.spans.open.push((self.spans.opened, span));
            }
        }
        Ok(self.table.push(OpenSpan(self.spans.opened))?)
    }

    fn end(&mut self, span: Resource<OpenSpan>) -> wasmtime::Result<()> {
        let ended = self.table.get(&span)?.0;
        self.spans.open.retain(|(id, _)| *id != ended);
        Ok(())
    }

    fn drop(&mut self, span: Resource<OpenSpan>) -> wasmtime::Result<()> {
        let ended = self.table.delete(span)?.0;
        self.spans.open.retain(|(id, _)| *id != ended);
        Ok(())
    }
}

fn tamed(fields: &Fields) -> impl Iterator<Item = (String, String)> {
    fields.iter().take(MAX_FIELDS).map(|(name, value)| (tame(name), tame(value)))
}

/// `tracing` fixes field names at compile time, so a guest's travel as one object.
fn as_json(fields: &Fields) -> Option<Value> {
    (!fields.is_empty()).then(|| tamed(fields).map(|(name, value)| (name, value.into())).collect::<Map<_, _>>().into())
}

fn text(path: PathBuf) -> String {
    path.to_string_lossy().into_owned()
}
