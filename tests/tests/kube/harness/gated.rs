//! Pods under the Lock `database`, with the test in the kubelet's part: only the test ends a pod.

use std::ops::{Deref, DerefMut};

use penstock_core::{Lock, LockStatus};
use penstock_testkit::{Redis, eventually};
use reqwest::Method;
use serde_json::{Value, json};

use super::{Plane, Release, Stack, items, text, wait};

pub const LOCK: &str = "penstock.dev/lock";

pub struct Gated(Stack);

impl Gated {
    /// With `database` declared by this spec, unless it is null.
    pub fn start(spec: Value) -> Self {
        Self::start_on(Release::on(Plane::shared()), spec)
    }

    pub fn start_on(release: Release, spec: Value) -> Self {
        Self::start_beside(release, spec, Redis::start())
    }

    pub fn start_beside(release: Release, spec: Value, redis: Redis) -> Self {
        let stack = Stack::start_beside(release, json!({"podGate": {"enabled": true}}), redis);
        await_policies(&stack);
        if !spec.is_null() {
            stack.declare("Lock", "database", spec);
        }
        Self(stack)
    }

    /// `annotations` are named without `penstock.dev/`.
    #[track_caller]
    pub fn create(&self, name: &str, annotations: Value) -> Value {
        self.plane.create(&self.core_path("pods"), &pod(name, annotations))
    }

    /// Creates them in this order, without annotations.
    pub fn create_all(&self, names: &[&str]) {
        for name in names {
            self.create(name, json!({}));
        }
    }

    /// Binds the pod to a node and reports it running, so that its deletion waits for the kubelet.
    pub fn run(&self, name: &str) {
        let binding = json!({"metadata": {"name": name}, "target": {"kind": "Node", "name": "node"}});
        self.plane.create(&self.core_path(&format!("pods/{name}/binding")), &binding);
        self.report(name, "Running");
    }

    #[track_caller]
    pub fn report(&self, name: &str, phase: &str) {
        let path = self.core_path(&format!("pods/{name}/status"));
        self.plane.send(Method::PATCH, &path, &json!({"status": {"phase": phase}})).unwrap();
    }

    #[track_caller]
    pub fn delete(&self, name: &str, grace_seconds: u32) {
        let path = self.core_path(&format!("pods/{name}"));
        self.plane.send(Method::DELETE, &path, &json!({"gracePeriodSeconds": grace_seconds})).unwrap();
    }

    pub fn pod(&self, name: &str) -> Value {
        self.get_core(&format!("pods/{name}"))
    }

    pub fn pods(&self) -> Vec<Value> {
        items(&self.get_core(&format!("pods?labelSelector={LOCK}"))["items"]).to_vec()
    }

    /// The pods that are past the gate and have not ended, sorted by name.
    pub fn started(&self) -> Vec<String> {
        let has_ended = |pod: &Value| ["Succeeded", "Failed"].contains(&text(&pod["status"]["phase"]));
        self.pods().iter().filter(|pod| !is_gated(pod) && !has_ended(pod)).map(name_of).collect()
    }

    pub fn lock(&self) -> Lock {
        self.client.lock("database").unwrap()
    }

    pub fn status(&self) -> LockStatus {
        wait(self.lock().status()).unwrap()
    }

    /// The holders in Redis, sorted by name, and the waiters, in order.
    pub fn line(&self) -> Option<(Vec<String>, Vec<String>)> {
        let status = wait(self.lock().status()).ok()?;
        let mut holders: Vec<String> = status.holders.iter().map(|holder| holder.instance.to_string()).collect();
        holders.sort();
        Some((holders, status.waiters.iter().map(|waiter| waiter.instance.to_string()).collect()))
    }

    /// Waits until exactly these pods have started and hold, and those wait. No other pod may start meanwhile.
    #[track_caller]
    pub fn await_line(&self, holders: &[&str], waiters: &[&str]) {
        eventually(&format!("{holders:?} hold and {waiters:?} wait"), || {
            let (line, started) = (self.line(), self.started());
            assert!(started.iter().all(|name| holders.contains(&name.as_str())), "{started:?} have started");
            started == holders && line.is_some_and(|line| line.0 == holders && line.1 == waiters)
        });
    }

    /// Returns the event's message.
    #[track_caller]
    pub fn await_event(&self, name: &str, reason: &str) -> String {
        let path = format!("events?fieldSelector=involvedObject.name={name},reason={reason}");
        eventually(&format!("{name} has the event {reason}"), || !items(&self.get_core(&path)["items"]).is_empty());
        text(&self.get_core(&path)["items"][0]["message"]).to_owned()
    }
}

impl Deref for Gated {
    type Target = Stack;

    fn deref(&self) -> &Stack {
        &self.0
    }
}

impl DerefMut for Gated {
    fn deref_mut(&mut self) -> &mut Stack {
        &mut self.0
    }
}

/// A policy takes a moment to come into force, and pods made before that are not gated.
fn await_policies(release: &Release) {
    let path = release.core_path("pods?dryRun=All");
    eventually("the policies are in force", || {
        let dry_run = |annotations| release.plane.send(Method::POST, &path, &pod("probe", annotations));
        dry_run(json!({})).is_ok_and(|pod| is_gated(&pod)) && dry_run(json!({"weight": "0"})).is_err()
    });
}

/// A pod template with the label. `annotations` are named without `penstock.dev/`.
pub fn template(annotations: Value) -> Value {
    let annotations = annotations.as_object().unwrap().iter();
    let annotations: Value = annotations.map(|(name, value)| (format!("penstock.dev/{name}"), value.clone())).collect();
    let restricted = json!({
        "runAsNonRoot": true,
        "allowPrivilegeEscalation": false,
        "capabilities": {"drop": ["ALL"]},
        "seccompProfile": {"type": "RuntimeDefault"},
    });
    json!({
        "metadata": {"labels": {LOCK: "database"}, "annotations": annotations},
        "spec": {"restartPolicy": "Never", "containers": [{"name": "work", "image": "work", "securityContext": restricted}]},
    })
}

pub fn pod(name: &str, annotations: Value) -> Value {
    let mut pod = template(annotations);
    pod["metadata"]["name"] = name.into();
    pod
}

pub fn is_gated(pod: &Value) -> bool {
    items(&pod["spec"]["schedulingGates"]).iter().any(|gate| gate["name"] == LOCK)
}

pub fn name_of(object: &Value) -> String {
    text(&object["metadata"]["name"]).to_owned()
}

pub fn token_of(pod: &Value) -> u64 {
    text(&pod["metadata"]["annotations"]["penstock.dev/token"]).parse().unwrap()
}
