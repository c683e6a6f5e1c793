//! The process's OpenTelemetry metrics, as Prometheus reads them.

use anyhow::Result;
use opentelemetry_prometheus::PrometheusExporter;
use prometheus::{Registry, TextEncoder};

pub(super) struct Prometheus(Registry);

impl Prometheus {
    /// The exporter is for the meter provider.
    pub(super) fn new() -> Result<(Self, PrometheusExporter)> {
        let registry = Registry::new();
        let exporter =
            opentelemetry_prometheus::exporter().with_registry(registry.clone()).scope_info_enabled(false).build()?;
        Ok((Self(registry), exporter))
    }

    pub(super) fn render(&self) -> prometheus::Result<String> {
        TextEncoder::new().encode_to_string(&self.0.gather())
    }
}
