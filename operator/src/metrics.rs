//! Prometheus metrics.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use parking_lot::Mutex;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::DescriptorEncoder;
use prometheus_client::metrics::{MetricType, counter::Counter, family::Family, gauge::Gauge};
use prometheus_client::registry::Registry;

use crate::key::Key;

#[derive(Debug, Default)]
pub struct Metrics {
    pub leader: Gauge,
    pub redis_up: Gauge,
    pub syncs: Outcomes,
    pub status_writes: Outcomes,
    pub pods_admitted: Counter,
    /// Read at each scrape, which costs far less memory than a series for each figure.
    pub resources: Arc<Mutex<HashMap<Key, Figures>>>,
}

#[derive(Debug, Default)]
pub struct Outcomes(Family<[(&'static str, &'static str); 1], Counter>);

impl Outcomes {
    pub fn count(&self, outcome: &'static str) {
        self.0.get_or_create(&[("outcome", outcome)]).inc();
    }
}

/// One resource's gauges. What is unknown, or belongs to the other kind, has no series.
#[derive(Clone, Copy, Debug, Default)]
pub struct Figures {
    pub ready: bool,
    pub limit: Option<i64>,
    pub total: Option<i64>,
    pub held: Option<i64>,
    pub waiting: Option<i64>,
    pub count: Option<i64>,
}

impl Metrics {
    pub fn registry(&self) -> Registry {
        let mut registry = Registry::with_prefix("penstock_operator");
        registry.register("leader", "Whether this replica leads", self.leader.clone());
        registry.register("redis_up", "Whether Redis answers", self.redis_up.clone());
        registry.register("syncs", "Comparisons of a resource with Redis", self.syncs.0.clone());
        registry.register("status_writes", "Writes of a resource's status", self.status_writes.0.clone());
        registry.register("pods_admitted", "Gated pods that started with a permit", self.pods_admitted.clone());
        registry.register_collector(Box::new(Resources(self.resources.clone())));
        registry
    }
}

#[derive(Debug)]
struct Resources(Arc<Mutex<HashMap<Key, Figures>>>);

type Read = fn(&Figures) -> Option<i64>;

const GAUGES: [(&str, &str, Read); 6] = [
    ("resource_ready", "Whether Redis enforces the spec.", |of| Some(of.ready.into())),
    ("lock_limit", "The lock's maxLocks, which each key has to itself.", |of| of.limit),
    ("lock_total_limit", "The most weight that all keys may hold together, if that is bounded.", |of| of.total),
    ("lock_held", "The weight held.", |of| of.held),
    ("lock_waiting", "The number of waiters.", |of| of.waiting),
    ("tracker_in_flight", "The work in flight.", |of| of.count),
];

impl Collector for Resources {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        // A copy, so that the controller never waits for a scrape.
        let resources = self.0.lock().clone();
        for (name, help, read) in GAUGES {
            let mut gauge = encoder.encode_descriptor(name, help, None, MetricType::Gauge)?;
            for (key, figures) in &resources {
                let Some(value) = read(figures) else { continue };
                // Kubernetes allows nothing in these names that a label would have to escape.
                let labels =
                    [("kind", key.kind.name()), ("namespace", key.namespace.as_str()), ("name", key.name.as_str())];
                gauge.encode_family(&labels)?.encode_gauge(&value)?;
            }
        }
        Ok(())
    }
}
