//! Log records, and their lines on stderr.
//!
//! The stock formatters let a guest's control characters through, and know no trace ids.

use std::{
    borrow::Cow,
    env,
    fmt::{Debug, Write},
};

use anyhow::{Context as _, Result};
use chrono::{Local, SecondsFormat, Utc};
use penstock_core::{Note, printable};
use serde_json::{Map, Value};
use tracing::{
    Event, Level, Subscriber,
    field::{Field, Visit},
    span::{self, Attributes, Id},
};
use tracing_subscriber::{EnvFilter, Layer, filter::Targets, layer::Context, prelude::*, registry::LookupSpan};

use crate::term::{self, Format, Paint, Tone};

const FILTER_VARIABLE: &str = "PENSTOCK_LOG";

/// Shows warnings, or what PENSTOCK_LOG selects, and exports nothing.
pub fn log_only() -> Result<()> {
    let layer = Stderr(Format::Text);
    let layer = match chosen_filter()? {
        Some(filter) => layer.with_filter(filter).boxed(),
        None => layer.with_filter(Targets::new().with_default(Level::WARN)).boxed(),
    };
    Ok(tracing_subscriber::registry().with(layer).try_init()?)
}

pub fn chosen_filter() -> Result<Option<EnvFilter>> {
    let text = env::var(FILTER_VARIABLE).ok().filter(|text| !text.trim().is_empty());
    (text.map(EnvFilter::try_new).transpose())
        .map_err(|error| anyhow::anyhow!("{error}"))
        .with_context(|| format!("{FILTER_VARIABLE} must be a filter such as `info` or `warn,penstock=debug`"))
}

/// Writes each record as one line.
pub struct Stderr(pub Format);

impl<S: Subscriber + for<'a> LookupSpan<'a>> Layer<S> for Stderr {
    fn on_new_span(&self, attributes: &Attributes<'_>, id: &Id, context: Context<'_, S>) {
        Record::keep_with_span(attributes, id, &context);
    }

    fn on_record(&self, id: &Id, values: &span::Record<'_>, context: Context<'_, S>) {
        Record::add_to_span(id, values, &context);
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

#[derive(Default)]
pub struct Record {
    pub message: String,
    pub fields: Map<String, Value>,
}

impl Record {
    pub fn keep_with_span<S>(attributes: &Attributes<'_>, id: &Id, context: &Context<'_, S>)
    where
        S: Subscriber + for<'a> LookupSpan<'a>,
    {
        if let Some(span) = context.span(id) {
            let mut record = Self::default();
            attributes.record(&mut record);
            span.extensions_mut().replace(record);
        }
    }

    pub fn add_to_span<S>(id: &Id, values: &span::Record<'_>, context: &Context<'_, S>)
    where
        S: Subscriber + for<'a> LookupSpan<'a>,
    {
        if let Some(span) = context.span(id)
            && let Some(record) = span.extensions_mut().get_mut::<Self>()
        {
            values.record(record);
        }
    }

    /// The event with the fields of the spans around it, the ids of its trace, and its run's stored arguments.
    pub fn of<S>(event: &Event<'_>, context: &Context<'_, S>) -> Self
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
        #[cfg(feature = "run")]
        opentelemetry::Context::map_current(|context| {
            let span = opentelemetry::trace::TraceContextExt::span(context);
            let ids = span.span_context();
            if ids.is_valid() && !record.fields.contains_key("trace_id") {
                record.fields.insert("trace_id".to_owned(), ids.trace_id().to_string().into());
                record.fields.insert("span_id".to_owned(), ids.span_id().to_string().into());
            }
        });
        record.unpack_run_args();
        record.redact();
        record
    }

    fn redact(&mut self) {
        let fields = self.fields.values_mut().filter_map(|value| match value {
            Value::String(text) => Some(text),
            _ => None,
        });
        for text in fields.chain([&mut self.message]) {
            if let Cow::Owned(redacted) = Note::redact(text) {
                *text = redacted;
            }
        }
    }

    /// The host sends them as one object. None takes the place of one of the line's own fields.
    fn unpack_run_args(&mut self) {
        let packed = self.fields.shift_remove("run_args");
        let arguments = packed.and_then(|packed| serde_json::from_str::<Map<_, _>>(packed.as_str()?).ok());
        for (name, value) in arguments.into_iter().flatten() {
            self.fields.entry(name).or_insert(value);
        }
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
