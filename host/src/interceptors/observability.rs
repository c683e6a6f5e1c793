//! A span, start and end logs, and metrics for each call.

use std::sync::Arc;
use std::time::Instant;

use async_trait::async_trait;
use opentelemetry::KeyValue;
use opentelemetry::trace::{SpanContext, SpanId, TraceContextExt, TraceFlags, TraceId, TraceState};
use tracing::field::Empty;
use tracing::{Instrument, Span};
use tracing_opentelemetry::OpenTelemetrySpanExt;

use super::{ABANDONED, Interceptor, Next, outcome_of};
use crate::scope::Scope;
use crate::{Call, Result};

pub(super) struct Observability;

#[async_trait]
impl Interceptor for Observability {
    async fn call(&self, call: &mut Call, next: Next<'_>) -> Result<String> {
        let scope = call.scope.clone();
        let span = open_span(&scope);
        let ids = scope.trace_ids.get();
        tracing::info!(
            parent: &span,
            trace_id = ids.map(|ids| display(ids.0)),
            span_id = ids.map(|ids| display(ids.1)),
            attempt = call.attempt,
            "activity started",
        );
        let mut ending = Ending { scope, span: span.clone(), started: Instant::now(), outcome: ABANDONED };
        let result = match call.check() {
            Ok(()) => next.run(call).instrument(span).await,
            Err(error) => Err(error),
        };
        ending.outcome = outcome_of(&result);
        result
    }
}

fn open_span(scope: &Scope) -> Span {
    let span = tracing::info_span!(
        "activity",
        otel.name = scope.activity.name(),
        otel.status_code = Empty,
        activity = scope.activity.name(),
        workflow_id = scope.run.workflow_id(),
        run_id = scope.run.run_id(),
        outcome = Empty,
    );
    if span.is_disabled() {
        return span;
    }
    let parent = scope.trace_parent.as_deref().and_then(parse_traceparent);
    if let Some(parent) = &parent {
        // It fails only when no exporter is installed.
        let _ = span.set_parent(opentelemetry::Context::new().with_remote_span_context(parent.clone()));
    }
    let exported = span.context().span().span_context().clone();
    let _ = scope.trace_ids.set(if exported.is_valid() {
        (exported.trace_id(), exported.span_id())
    } else {
        // With no exporter, ids still tie a call's log lines together.
        let trace_id = parent.map_or_else(|| fastrand::u128(1..).into(), |parent| parent.trace_id());
        (trace_id, fastrand::u64(1..).into())
    });
    span
}

fn parse_traceparent(header: &str) -> Option<SpanContext> {
    let mut parts = header.trim().split('-');
    let mut hex =
        |digits| parts.next().filter(|part| part.len() == digits && part.bytes().all(|b| b.is_ascii_hexdigit()));
    hex(2).filter(|version| *version != "ff")?;
    let (trace, span) = (TraceId::from_hex(hex(32)?).ok()?, SpanId::from_hex(hex(16)?).ok()?);
    let flags = TraceFlags::new(u8::from_str_radix(hex(2)?, 16).ok()?) & TraceFlags::SAMPLED;
    Some(SpanContext::new(trace, span, flags, true, TraceState::default())).filter(SpanContext::is_valid)
}

/// Reports on drop, so that an abandoned call counts too.
struct Ending {
    scope: Arc<Scope>,
    span: Span,
    started: Instant,
    outcome: &'static str,
}

impl Drop for Ending {
    fn drop(&mut self) {
        let Self { scope, span, started, outcome } = &*self;
        let (seconds, metrics) = (started.elapsed().as_secs_f64(), &scope.host().metrics);
        let labels = [scope.activity.0.label.clone(), KeyValue::new("outcome", *outcome)];
        metrics.calls.add(1, &labels);
        metrics.duration.record(seconds, &labels);

        span.record("outcome", outcome);
        if *outcome != "ok" {
            span.record("otel.status_code", "ERROR");
        }
        // The failure's message is the guest's, and may quote its input, so it goes only to the caller.
        let ids = scope.trace_ids.get();
        tracing::info!(
            parent: span,
            trace_id = ids.map(|ids| display(ids.0)),
            span_id = ids.map(|ids| display(ids.1)),
            outcome,
            seconds,
            "activity ended",
        );
    }
}
