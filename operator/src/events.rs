//! Kubernetes Events, on a budget.
//!
//! kube's `Recorder` keeps every event for six minutes and scans them all at each publish, which one
//! Redis outage across thousands of Locks would make large and slow.

use k8s_openapi::api::core::v1::ObjectReference;
use k8s_openapi::api::events::v1::Event;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{MicroTime, ObjectMeta};
use k8s_openapi::jiff::Timestamp;
use kube::Api;
use kube::api::PostParams;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::key::Key;
use crate::status::Transition;
use crate::sync::bounded;

/// Events beyond this burst and rate are dropped, so that they never hold up statuses.
const BURST: f64 = 25.0;
const PER_SECOND: f64 = 2.0;

pub struct Events {
    kube: kube::Client,
    instance: String,
    /// How many events were allowed, and when.
    budget: Mutex<(f64, Instant)>,
}

impl Events {
    pub fn new(kube: kube::Client, instance: String) -> Self {
        let budget = Mutex::new((BURST, Instant::now()));
        Self { kube, instance, budget }
    }

    /// A failure is only logged: the status says the same.
    pub async fn publish(&self, key: &Key, uid: String, transition: Transition) {
        if !self.spend() {
            return;
        }
        let resource = key.kind.resource();
        let event = Event {
            metadata: ObjectMeta {
                generate_name: Some(format!("{}-", resource.kind.to_lowercase())),
                ..ObjectMeta::default()
            },
            regarding: Some(ObjectReference {
                api_version: Some(resource.api_version.clone()),
                kind: Some(resource.kind.clone()),
                namespace: Some(key.namespace.as_str().to_owned()),
                name: Some(key.name.as_str().to_owned()),
                uid: Some(uid),
                ..ObjectReference::default()
            }),
            type_: Some(if transition.warning { "Warning" } else { "Normal" }.to_owned()),
            reason: Some(transition.reason),
            note: Some(transition.note),
            action: Some("Sync".to_owned()),
            event_time: Some(MicroTime(Timestamp::now())),
            reporting_controller: Some("penstock.dev/operator".to_owned()),
            reporting_instance: Some(self.instance.clone()),
            ..Event::default()
        };
        let events = Api::<Event>::namespaced(self.kube.clone(), key.namespace.as_str());
        if let Err(error) = bounded(events.create(&PostParams::default(), &event)).await {
            tracing::warn!(resource = %key, %error, "cannot record an event");
        }
    }

    fn spend(&self) -> bool {
        let mut budget = self.budget.lock();
        let left = (budget.0 + budget.1.elapsed().as_secs_f64() * PER_SECOND).min(BURST);
        if left >= 1.0 {
            *budget = (left - 1.0, Instant::now());
        }
        left >= 1.0
    }
}
