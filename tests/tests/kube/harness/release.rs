//! One Helm release in a namespace of its own, and the resources there.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use penstock_testkit::PATIENCE;
use serde_json::{Value, json};

use super::{Plane, Pod, Relay, chart, condition, items, run, text};

/// Always named `penstock`, so its objects are `penstock-operator`, `penstock-redis` and so on.
pub struct Release {
    pub plane: Arc<Plane>,
    pub namespace: String,
    /// Through which its pods reach the API server, if they do not go straight there.
    pub relay: Option<Relay>,
}

impl Release {
    /// Makes the namespace, and installs nothing yet.
    pub fn on(plane: Arc<Plane>) -> Self {
        Self { namespace: plane.namespace(), plane, relay: None }
    }

    /// The same, with a relay.
    pub fn relayed(plane: Arc<Plane>) -> Self {
        Self { relay: Some(Relay::to(plane.port())), ..Self::on(plane) }
    }

    /// What a pod of this service account finds.
    pub fn kubeconfig_of(&self, account: &str) -> Value {
        let mut config = self.plane.kubeconfig_of(&self.namespace, account);
        if let Some(relay) = &self.relay {
            config["clusters"][0]["cluster"]["server"] = format!("https://127.0.0.1:{}", relay.port).into();
        }
        config
    }

    /// Installs or upgrades, watching only its own namespace and leaving the CRDs alone.
    #[track_caller]
    pub fn install(&self, mut values: Value) {
        values["crds"]["install"] = false.into();
        values["rbac"]["aggregate"] = false.into();
        if values["operator"]["watchNamespaces"].is_null() {
            values["operator"]["watchNamespaces"] = json!([self.namespace]);
        }
        self.install_chart(&chart(), &values);
    }

    /// Installs or upgrades with exactly these values, and returns what Helm prints.
    #[track_caller]
    pub fn install_chart(&self, chart: &Path, values: &Value) -> String {
        self.try_install_chart(chart, values).unwrap()
    }

    pub fn try_install_chart(&self, chart: &Path, values: &Value) -> Result<String, String> {
        let mut helm = self.plane.tool("helm");
        helm.args(["upgrade", "--install", "-n", &self.namespace, "-f", "-", "penstock"]).arg(chart);
        run(&mut helm, &values.to_string())
    }

    pub fn uninstall(&self) {
        run(self.plane.tool("helm").args(["uninstall", "-n", &self.namespace, "penstock"]), "").unwrap();
    }

    /// Starts a pod of `operator`, `redis` or `worker`, and waits until its probes pass.
    pub fn start(&self, component: &str) -> Pod {
        self.start_beside(component, &[])
    }

    /// The same, with the Services of `others` leading to them.
    pub fn start_beside(&self, component: &str, others: &[&Pod]) -> Pod {
        let mut pod = Pod::start(self, component, others);
        pod.await_probes();
        pod
    }

    pub fn try_kubectl(&self, args: &str, stdin: &str) -> Result<String, String> {
        self.plane.try_kubectl(&format!("-n {} {args}", self.namespace), stdin)
    }

    #[track_caller]
    pub fn kubectl(&self, args: &str) -> String {
        self.try_kubectl(args, "").unwrap()
    }

    pub fn try_apply(&self, kind: &str, name: &str, spec: Value) -> Result<String, String> {
        self.try_kubectl("apply -f -", &manifest(kind, name, spec).to_string())
    }

    #[track_caller]
    pub fn apply(&self, kind: &str, name: &str, spec: Value) {
        self.try_apply(kind, name, spec).unwrap();
    }

    /// Applies a resource and waits until Redis enforces it.
    #[track_caller]
    pub fn declare(&self, kind: &str, name: &str, spec: Value) {
        self.apply(kind, name, spec);
        self.await_condition(&format!("{}s/{name}", kind.to_lowercase()), "Ready", "True/Enforced");
    }

    /// Creates `lock-0`, `lock-1` and so on, and waits until all are Ready.
    pub fn declare_locks(&self, count: usize) {
        for index in 0..count {
            self.plane.create(&self.path("locks"), &manifest("Lock", &format!("lock-{index}"), json!({"maxLocks": 2})));
        }
        self.await_object("locks", |list| {
            items(&list["items"]).iter().all(|lock| condition(lock, "Ready") == "True/Enforced")
        });
    }

    /// `resource` is such as `locks` or `locks/database`.
    pub fn path(&self, resource: &str) -> String {
        format!("/apis/penstock.dev/v1alpha1/namespaces/{}/{resource}", self.namespace)
    }

    pub fn get(&self, resource: &str) -> Value {
        self.plane.get(&self.path(resource))
    }

    /// `resource` is of the core group, such as `secrets/penstock-redis`.
    pub fn core_path(&self, resource: &str) -> String {
        format!("/api/v1/namespaces/{}/{resource}", self.namespace)
    }

    pub fn get_core(&self, resource: &str) -> Value {
        self.plane.get(&self.core_path(resource))
    }

    #[track_caller]
    pub fn await_object(&self, resource: &str, accept: impl Fn(&Value) -> bool) -> Value {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let object = self.get(resource);
            if accept(&object) {
                return object;
            }
            assert!(Instant::now() < deadline, "{resource} stayed {}", object["status"]);
            std::thread::sleep(Duration::from_millis(100));
        }
    }

    /// `expected` is `STATUS/REASON`.
    #[track_caller]
    pub fn await_condition(&self, resource: &str, name: &str, expected: &str) -> Value {
        self.await_object(resource, |object| condition(object, name) == expected)
    }

    /// The reasons of the events about the resource `name`, oldest first.
    pub fn events(&self, name: &str) -> Vec<String> {
        let mut events =
            items(&self.get_core(&format!("events?fieldSelector=involvedObject.name={name}"))["items"]).to_vec();
        events.sort_by_key(|event| event["eventTime"].to_string());
        events.iter().map(|event| text(&event["reason"]).to_owned()).collect()
    }

    pub fn create_secret(&self, name: &str, data: Value) {
        self.plane.create(&self.core_path("secrets"), &json!({"metadata": {"name": name}, "stringData": data}));
    }

    #[track_caller]
    pub fn secret(&self, name: &str, key: &str) -> String {
        let secret = self.get_core(&format!("secrets/{name}"));
        String::from_utf8(BASE64_STANDARD.decode(text(&secret["data"][key])).unwrap()).unwrap()
    }
}

fn manifest(kind: &str, name: &str, spec: Value) -> Value {
    let mut object = json!({"apiVersion": "penstock.dev/v1alpha1", "kind": kind, "metadata": {"name": name}});
    if !spec.is_null() {
        object["spec"] = spec;
    }
    object
}
