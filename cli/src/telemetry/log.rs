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
    trace::TraceContextExt,
};
use opentelemetry_sdk::logs::{SdkLogger, SdkLoggerProvider};
use penstock_core::printable;
use serde_json::{Map, Value};
use tracing::{
    Event, Level, Subscriber,
    field::{Field, Visit},
};
use tracing_subscriber::{Layer, layer::Context};

use crate::term::{self, Paint, Tone};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    Text,
    Json,
}

/// Writes each record as one line.
pub struct Stderr(pub Format);

impl<S: Subscriber> Layer<S> for Stderr {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut record = Record::of(event);
        opentelemetry::Context::map_current(|context| {
            let span = context.span();
            let ids = span.span_context();
            if ids.is_valid() {
                record
                    .fields
                    .entry("trace_id")
                    .or_insert_with(|| ids.trace_id().to_string().into());
                record
                    .fields
                    .entry("span_id")
                    .or_insert_with(|| ids.span_id().to_string().into());
            }
        });
        let (level, target) = (*event.metadata().level(), event.metadata().target());
        term::err(&match self.0 {
            Format::Text => record.text(level),
            Format::Json => record.json(level, target),
        });
    }
}

/// Hands each record to the OTLP exporter, which adds the trace's ids itself.
pub struct Export(SdkLogger);

impl Export {
    pub fn to(provider: &SdkLoggerProvider) -> Self {
        Self(provider.logger("penstock"))
    }
}

impl<S: Subscriber> Layer<S> for Export {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let Record { message, fields } = Record::of(event);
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
        record.set_body(message.into());
        record.add_attributes(fields.into_iter().map(|(name, value)| {
            let number = value
                .as_i64()
                .map(AnyValue::Int)
                .or(value.as_f64().map(AnyValue::Double));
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
    fn of(event: &Event<'_>) -> Self {
        let mut record = Self::default();
        event.record(&mut record);
        record
    }

    fn add(&mut self, field: &Field, value: impl Into<Value>) {
        match (field.name(), value.into()) {
            ("message", Value::String(message)) => self.message = message,
            (_, Value::String(text)) if text.is_empty() => {}
            // Where a record of the `log` crate was written.
            (name, _) if name.starts_with("log.") => {}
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
            let bare = value
                .as_str()
                .filter(|text| !text.contains([' ', '"', '=']));
            let _ = write!(
                fields,
                " {name}={}",
                bare.map_or_else(|| value.to_string(), str::to_owned)
            );
        }
        format!(
            "{} {} {}{}\n",
            paint.with(
                Tone::Faint,
                &Local::now().format("%H:%M:%S%.3f").to_string()
            ),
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
