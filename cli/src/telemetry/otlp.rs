//! The OTLP exporters. They read most `OTEL_*` variables themselves; this decides which exist.

use std::{env, time::Duration};

use anyhow::{Context, Result, bail};
use opentelemetry::KeyValue;
use opentelemetry_otlp::{
    LogExporter, MetricExporter, OTEL_EXPORTER_OTLP_TIMEOUT_DEFAULT, Protocol, SpanExporter, WithExportConfig,
    WithHttpConfig, WithTonicConfig,
};
use opentelemetry_sdk::Resource;
use tonic::transport::ClientTlsConfig;

/// The three builders have the same methods but share no trait.
macro_rules! exporter {
    ($name:ident, $type:ident, $signal:literal) => {
        pub fn $name() -> Result<Option<$type>> {
            let builder = $type::builder();
            let exporter = match protocol($signal)? {
                None => return Ok(None),
                Some(Protocol::Grpc) if is_plain_text($signal) => builder.with_tonic().build(),
                Some(Protocol::Grpc) => {
                    let tls = ClientTlsConfig::new().with_native_roots();
                    builder.with_tonic().with_tls_config(tls).build()
                }
                Some(protocol) if is_plain_text($signal) => {
                    let builder = builder.with_http().with_protocol(protocol);
                    builder.with_http_client(plain_client($signal)?).build()
                }
                Some(protocol) => builder.with_http().with_protocol(protocol).build(),
            };
            exporter.map(Some).context("cannot export as the OTEL_* variables ask")
        }
    };
}

exporter!(spans, SpanExporter, "TRACES");
exporter!(metrics, MetricExporter, "METRICS");
exporter!(logs, LogExporter, "LOGS");

pub fn resource() -> Resource {
    let detected = Resource::builder().build();
    let name = detected.get(&"service.name".into());
    let named = name.is_some_and(|name| !name.as_str().starts_with("unknown_service"));
    let defaults =
        [KeyValue::new("service.name", "penstock"), KeyValue::new("service.version", env!("CARGO_PKG_VERSION"))];
    let detected = detected.iter().filter(|(key, _)| named || key.as_str() != "service.name");
    Resource::builder_empty()
        .with_attributes(defaults)
        .with_attributes(detected.map(|(key, value)| KeyValue::new(key.clone(), value.clone())))
        .build()
}

/// How to export `signal`, or `None` when nothing asks for it.
fn protocol(signal: &str) -> Result<Option<Protocol>> {
    if variable("OTEL_SDK_DISABLED").is_some_and(|value| value == "true") {
        return Ok(None);
    }
    let wanted = match variable(&format!("OTEL_{signal}_EXPORTER")) {
        Some(exporters) => exporters.split(',').any(|name| name.trim() == "otlp"),
        None => setting(signal, "ENDPOINT").is_some(),
    };
    Ok(Some(match setting(signal, "PROTOCOL").as_deref() {
        _ if !wanted => return Ok(None),
        // The specification's default. The crate's own is JSON.
        None | Some("http/protobuf") => Protocol::HttpBinary,
        Some("http/json") => Protocol::HttpJson,
        Some("grpc") => Protocol::Grpc,
        Some(other) => bail!("OTEL_EXPORTER_OTLP_PROTOCOL is `{other}`; write http/protobuf, http/json or grpc"),
    }))
}

/// A machine with no CA certificates must still reach a collector that needs none.
fn is_plain_text(signal: &str) -> bool {
    let insecure = setting(signal, "INSECURE").is_some_and(|value| value == "true");
    setting(signal, "ENDPOINT").is_none_or(|endpoint| match endpoint.split_once("://") {
        Some((scheme, _)) => scheme != "https",
        None => insecure,
    })
}

fn plain_client(signal: &str) -> Result<reqwest::blocking::Client> {
    let millis = setting(signal, "TIMEOUT").and_then(|millis| millis.parse().ok());
    let timeout = millis.map_or(OTEL_EXPORTER_OTLP_TIMEOUT_DEFAULT, Duration::from_millis);
    let builder = reqwest::blocking::Client::builder().tls_certs_only([]).timeout(timeout);
    Ok(tokio::task::block_in_place(|| builder.build())?)
}

fn setting(signal: &str, name: &str) -> Option<String> {
    variable(&format!("OTEL_EXPORTER_OTLP_{signal}_{name}")).or_else(|| variable(&format!("OTEL_EXPORTER_OTLP_{name}")))
}

fn variable(name: &str) -> Option<String> {
    let value = env::var(name).ok()?.trim().to_lowercase();
    (!value.is_empty()).then_some(value)
}
