//! Log records, as lines on stderr and for export.
//!
//! The stock formatters let a guest's control characters through, and know no trace ids.

use std::{
    fmt::{Debug, Write},
    time::SystemTime,
};

use chrono::{Local, SecondsFormat, Utc};
use opentelemetry::{
    logs::{AnyValue, LogRecord, Logger, LoggerProvider, Severity},
    trace::{SpanId, TraceContextExt, TraceId},
};
use opentelemetry_sdk::logs::{SdkLogger, SdkLoggerProvider};
use penstock_core::printable;
use serde_json::{Map, Value};
use tracing::{
    Event, Level, Subscriber,
    field::{Field, Visit},
    span::{Attributes, Id},
};
use tracing_subscriber::{Layer, layer::Context, registry::LookupSpan};

use crate::term::{self, Format, Paint, Tone};

/// Writes each record as one line.
pub struct Stderr(pub Format);

impl<S: Subscriber + for<'a> LookupSpan<'a>> Layer<S> for Stderr {
    fn on_new_span(&self, attributes: &Attributes<'_>, id: &Id, context: Context<'_, S>) {
        Record::keep_with_span(attributes, id, &context);
    }

    fn on_event(&self, event: &Event<'_>, context: Context<'_, S>) {
        let record = Record::of(event, &context);
        let (level, target) = (*event.metadata().level(), event.metadata().target());
        term::err(&match self.0 {
            Format::Text => record.text(level),
            Format::Json => record.json(level, target),
        });
    }
}

/// Hands each record to the OTLP exporter.
pub struct Export(SdkLogger);

impl Export {
    pub fn to(provider: &SdkLoggerProvider) -> Self {
        Self(provider.logger("penstock"))
    }
}

impl<S: Subscriber + for<'a> LookupSpan<'a>> Layer<S> for Export {
    fn on_new_span(&self, attributes: &Attributes<'_>, id: &Id, context: Context<'_, S>) {
        Record::keep_with_span(attributes, id, &context);
    }

    fn on_event(&self, event: &Event<'_>, context: Context<'_, S>) {
        let Record { message, mut fields } = Record::of(event, &context);
        let level = *event.metadata().level();
        let mut record = self.0.create_log_record();
        record.set_timestamp(SystemTime::now());
        record.set_severity_text(level.as_str());
        record.set_severity_number(match level {
            Level::ERROR => Severity::Error,
            Level::WARN => Severity::Warn,
            _ => Severity::Info,
        });
        record.set_target(event.metadata().target());
        let trace = fields.shift_remove("trace_id").and_then(|id| TraceId::from_hex(id.as_str()?).ok());
        let span = fields.shift_remove("span_id").and_then(|id| SpanId::from_hex(id.as_str()?).ok());
        if let Some((trace, span)) = trace.zip(span) {
            record.set_trace_context(trace, span, None);
        }
        record.set_body(message.into());
        record.add_attributes(fields.into_iter().map(|(name, value)| {
            let number = value.as_i64().map(AnyValue::Int).or(value.as_f64().map(AnyValue::Double));
            match value {
                Value::String(text) => (name, text.into()),
                Value::Bool(flag) => (name, flag.into()),
                other => (name, number.unwrap_or_else(|| other.to_string().into())),
            }
        }));
        self.0.emit(record);
    }
}

#[derive(Default)]
struct Record {
    message: String,
    fields: Map<String, Value>,
}

impl Record {
    fn keep_with_span<S>(attributes: &Attributes<'_>, id: &Id, context: &Context<'_, S>)
    where
        S: Subscriber + for<'a> LookupSpan<'a>,
    {
        if let Some(span) = context.span(id) {
            let mut record = Self::default();
            attributes.record(&mut record);
            span.extensions_mut().replace(record);
        }
    }

    /// The event with the fields of the spans around it, and the ids of its trace.
    fn of<S>(event: &Event<'_>, context: &Context<'_, S>) -> Self
    where
        S: Subscriber + for<'a> LookupSpan<'a>,
    {
        let mut record = Self::default();
        for span in context.event_scope(event).into_iter().flat_map(|scope| scope.from_root()) {
            if let Some(kept) = span.extensions().get::<Self>() {
                record.fields.extend(kept.fields.clone());
            }
        }
        event.record(&mut record);
        opentelemetry::Context::map_current(|context| {
            let span = context.span();
            let ids = span.span_context();
            if ids.is_valid() && !record.fields.contains_key("trace_id") {
                record.fields.insert("trace_id".to_owned(), ids.trace_id().to_string().into());
                record.fields.insert("span_id".to_owned(), ids.span_id().to_string().into());
            }
        });
        record
    }

    fn add(&mut self, field: &Field, value: impl Into<Value>) {
        match (field.name(), value.into()) {
            ("message", Value::String(message)) => self.message = message,
            (_, Value::String(text)) if text.is_empty() => {}
            // These steer the `log` and OpenTelemetry bridges, and tell a reader nothing.
            (name, _) if name.starts_with("log.") || name.starts_with("otel.") => {}
            (name, value) => drop(self.fields.insert(name.to_owned(), value)),
        }
    }

    fn text(self, level: Level) -> String {
        let paint = Paint::stderr();
        let tone = match level {
            Level::ERROR => Tone::Bad,
            Level::WARN => Tone::Busy,
            Level::INFO => Tone::Good,
            _ => Tone::Faint,
        };
        let mut fields = String::new();
        for (name, value) in &self.fields {
            let bare = value.as_str().filter(|text| text.starts_with('{') || !text.contains([' ', '"', '=']));
            let _ = write!(fields, " {name}={}", bare.map_or_else(|| value.to_string(), str::to_owned));
        }
        format!(
            "{} {} {}{}\n",
            paint.with(Tone::Faint, &Local::now().format("%H:%M:%S%.3f").to_string()),
            paint.with(tone, &format!("{:5}", level.as_str())),
            printable(&self.message),
            paint.with(Tone::Faint, &printable(&fields)),
        )
    }

    fn json(self, level: Level, target: &str) -> String {
        let mut line = Map::new();
        let now = Utc::now().to_rfc3339_opts(SecondsFormat::Micros, true);
        line.insert("timestamp".to_owned(), now.into());
        line.insert("level".to_owned(), level.as_str().into());
        line.insert("target".to_owned(), target.into());
        line.insert("message".to_owned(), self.message.into());
        for (name, value) in self.fields {
            line.entry(name).or_insert(value);
        }
        term::json_line(&Value::from(line).to_string()) + "\n"
    }
}

impl Visit for Record {
    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        self.add(field, format!("{value:?}"));
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.add(field, value);
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.add(field, value);
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.add(field, value);
    }

    fn record_f64(&mut self, field: &Field, value: f64) {
        self.add(field, value);
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.add(field, value);
    }
}
