//! What the chart renders.

use std::collections::HashSet;
use std::fs;
use std::path::Path;

use penstock_testkit::{eventually, isolated};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::{Plane, Pod, Release, Stack, chart, documents, items, kube_tool, run, text};

fn render_chart(chart: &Path, release: &str, namespace: &str, values: &str) -> Result<String, String> {
    run(kube_tool("helm").args(["template", release, "-n", namespace, "-f", "-"]).arg(chart), values)
}

fn render(values: &str) -> Result<String, String> {
    render_chart(&chart(), "penstock", "default", values)
}

fn everything() -> String {
    fs::read_to_string(chart().join("ci/everything-values.yaml")).unwrap()
}

fn of_kind(yaml: &str, kind: &str) -> Vec<Value> {
    documents(yaml).into_iter().filter(|object| object["kind"] == kind).collect()
}

#[test]
fn large_integers_in_a_values_file_render_as_digits() {
    let values = "
        image: {tag: 20261220}
        redis: {bundled: {maxMemory: 268435456, persistence: {size: 10000000000}, resources: {limits: {memory: 1073741824}}}}
        worker: {enabled: true, http: {maxBodyBytes: 16000000, queue: 1000000}, extraArgs: [--flag, 3000000]}
        monitoring: {alerts: {enabled: true, backlogWaiters: 2000000}}";
    let rendered = render(values).unwrap();
    for digits in
        [":20261220", "268435456", "10000000000", "1073741824", "=16000000", "=1000000", "3000000", "> 2000000"]
    {
        assert!(rendered.contains(digits), "{digits} is missing");
    }
    assert!(!rendered.contains("e+0") && !rendered.contains("e+1"));
}

/// Pods are the proof: a StatefulSet with a long name is accepted, and then never gets one.
#[test]
fn long_and_odd_release_names_give_valid_distinct_names_and_restricted_pods() {
    let release = Release::on(Plane::shared());
    let mut names = HashSet::new();
    for name in [format!("{}a", "r".repeat(52)), format!("{}b", "r".repeat(52)), "1.2".into(), "1-2".into()] {
        let mut values = documents(&everything()).remove(0);
        values["crds"]["install"] = false.into();
        values["rbac"]["aggregate"] = false.into();
        // Its policies must leave the pods of other tests alone.
        values["operator"]["watchNamespaces"] = json!([release.namespace]);
        let values = values.to_string();
        let mut objects = documents(&render_chart(&chart(), &name, &release.namespace, &values).unwrap());
        for object in &objects {
            assert!(names.insert(format!("{} {}", object["kind"], object["metadata"]["name"])), "{object}");
        }
        // The Prometheus Operator's CRDs are not installed here.
        objects.retain(|object| object["apiVersion"] != "monitoring.coreos.com/v1");
        release
            .try_kubectl("create -f -", &json!({"apiVersion": "v1", "kind": "List", "items": objects}).to_string())
            .unwrap();
    }
    // Two operators, two workers and a Redis for each, in a namespace that enforces `restricted`.
    eventually("every pod is admitted", || items(&release.get_core("pods")["items"]).len() == 4 * 5);
}

#[test]
fn it_renders_as_a_subchart_with_globals_under_an_alias() {
    let parent = TempDir::new().unwrap();
    let dependency =
        json!({"name": "penstock", "version": "*", "alias": "fleetLimits", "condition": "fleetLimits.enabled"});
    let metadata = json!({"apiVersion": "v2", "name": "shop", "version": "1.0.0", "dependencies": [dependency]});
    fs::write(parent.path().join("Chart.yaml"), metadata.to_string()).unwrap();
    fs::create_dir(parent.path().join("charts")).unwrap();
    run(isolated("cp").arg("-R").arg(chart()).arg(parent.path().join("charts")), "").unwrap();

    let values = "{global: {region: west}, fleetLimits: {enabled: true, operator: {replicas: 3}}}";
    let operator = of_kind(&render_chart(parent.path(), "shop", "default", values).unwrap(), "Deployment").remove(0);
    assert_eq!(
        (text(&operator["metadata"]["name"]), &operator["spec"]["replicas"]),
        ("shop-penstock-operator", &json!(3))
    );
}

#[test]
fn with_existing_secrets_two_renders_are_identical() {
    let values = "{redis: {existingSecret: mine}, worker: {enabled: true, http: {existingSecret: token}}}";
    assert_eq!(render(values).unwrap(), render(values).unwrap());
    assert!(of_kind(&render(values).unwrap(), "Secret").is_empty());
    assert_ne!(of_kind(&render("{}").unwrap(), "Secret"), of_kind(&render("{}").unwrap(), "Secret"));
}

#[test]
fn rejects_bad_values_and_names_the_fix() {
    for (values, expected) in [
        ("operator: {replica: 2}", "replica"),
        ("operator: {watchNamespaces: [Team]}", "watchNamespaces"),
        ("redis: {url: 'host:6379'}", "must start with redis://"),
        ("redis: {url: 'memory://'}", "must start with redis://"),
        ("redis: {url: 'redis://:hunter2@host'}", "use redis.username and redis.existingSecret"),
        ("redis: {url: 'user:hunter2@host'}", "use redis.username and redis.existingSecret"),
        ("redis: {url: 'redis://host', tls: {existingSecret: tls}}", "start it with rediss://"),
        ("redis: {url: 'rediss://host', tls: {clientCertificate: true}}", "needs redis.tls.existingSecret"),
        ("redis: {username: me}", "set redis.url too"),
        ("redis: {urlKey: url}", "set redis.existingSecret too"),
        ("worker: {enabled: true, http: {enabled: false}}", "Nothing could call the workers"),
        ("worker: {enabled: true, only: {credentials: [shop]}}", "add --allow-credentials"),
        ("worker: {enabled: true, temporal: {address: 'host:7233'}}", "taskQueue"),
    ] {
        let refusal = render(values).unwrap_err();
        assert!(refusal.contains(expected) && !refusal.contains("hunter2"), "{values}: {refusal}");
    }
}

#[test]
fn the_optional_parts_are_off_until_asked_for() {
    let (default, full) = (render("{}").unwrap(), render(&everything()).unwrap());
    for (kind, count) in [
        ("ServiceMonitor", 2),
        ("PrometheusRule", 1),
        ("ConfigMap", 1),
        ("PodDisruptionBudget", 2),
        ("NetworkPolicy", 3),
    ] {
        assert_eq!((of_kind(&default, kind).len(), of_kind(&full, kind).len()), (0, count), "{kind}");
    }
    for monitor in of_kind(&full, "ServiceMonitor") {
        let named = |service: &Value| service["metadata"]["name"] == monitor["metadata"]["name"];
        let service = of_kind(&full, "Service").into_iter().find(named).unwrap();
        assert!(
            items(&service["spec"]["ports"]).iter().any(|port| port["name"] == monitor["spec"]["endpoints"][0]["port"])
        );
    }
}

#[test]
fn a_network_policy_with_no_peers_admits_nobody() {
    let rendered =
        render("{worker: {enabled: true}, networkPolicy: {enabled: true, clients: [], scrapers: []}}").unwrap();
    let rules: Vec<Value> = of_kind(&rendered, "NetworkPolicy")
        .iter()
        .flat_map(|policy| items(&policy["spec"]["ingress"]).to_vec())
        .collect();
    let own = json!({"app.kubernetes.io/name": "penstock", "app.kubernetes.io/instance": "penstock"});
    assert_eq!(rules, [json!({"ports": [{"port": "redis"}], "from": [{"podSelector": {"matchLabels": own}}]})]);
}

#[test]
fn null_leaves_user_ids_to_the_platform_and_replicas_to_an_autoscaler() {
    let values = "{podSecurityContext: {runAsUser: null, runAsGroup: null, fsGroup: null}, worker: {enabled: true, replicas: null}}";
    let rendered = render(values).unwrap();
    assert!(!rendered.contains("65532"));
    let replicas: Vec<Value> =
        of_kind(&rendered, "Deployment").iter().map(|found| found["spec"]["replicas"].clone()).collect();
    assert_eq!(replicas, [json!(1), Value::Null]);
}

#[test]
fn the_alerts_and_the_dashboard_use_only_metrics_that_the_operator_has() {
    let stack = Stack::start();
    stack.declare("Lock", "database", Value::Null);
    stack.declare("Tracker", "http", Value::Null);
    let rendered = render(&everything()).unwrap();
    let dashboard: Value =
        serde_json::from_str(text(&of_kind(&rendered, "ConfigMap")[0]["data"]["penstock.json"])).unwrap();
    let queries = format!("{dashboard} {}", of_kind(&rendered, "PrometheusRule")[0]);

    let metrics = stack.operator.metrics();
    let served: HashSet<&str> = metrics.lines().filter_map(|line| line.split(['{', ' ']).next()).collect();
    let words = queries.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    let used: HashSet<&str> = words.filter(|word| word.starts_with("penstock_")).collect();
    assert!(used.len() >= 9 && used.is_subset(&served), "{used:?}\n{metrics}");
}

#[test]
fn the_bundled_redis_refuses_to_start_with_an_empty_password() {
    let release = Release::on(Plane::shared());
    release.create_secret("mine", json!({"password": ""}));
    release.install(json!({"redis": {"existingSecret": "mine"}}));
    let mut redis = Pod::start(&release, "redis", &[]);
    assert!(!redis.process.wait_for_exit().success());
    assert!(redis.log().contains("the Redis password is empty"), "{}", redis.log());
}

fn worker_container(values: &str) -> Value {
    of_kind(&render(values).unwrap(), "Deployment").remove(1)["spec"]["template"]["spec"]["containers"][0].take()
}

/// The values of each `--name=` among a container's arguments.
fn flags(container: &Value, name: &str) -> Vec<String> {
    let prefix = format!("--{name}=");
    items(&container["args"]).iter().filter_map(|arg| Some(text(arg).strip_prefix(&prefix)?.to_owned())).collect()
}

#[test]
fn a_full_default_worker_fits_its_memory_limit_and_one_that_does_not_gets_a_warning() {
    let worker = worker_container("worker: {enabled: true}");
    let number = |name| flags(&worker, name)[0].trim_end_matches("MiB").parse::<u64>().unwrap();
    let needed =
        ((number("parallel") * number("memory")) << 20) + (number("parallel") + number("queue")) * number("max-body");
    let limit =
        text(&worker["resources"]["limits"]["memory"]).strip_suffix("Gi").unwrap().parse::<u64>().unwrap() << 30;
    assert!(needed + (256 << 20) <= limit, "{needed} bytes under a limit of {limit}");

    let notes = |worker: Value| {
        let mut helm = kube_tool("helm");
        helm.args(["install", "--dry-run=client", "penstock", "--set", "worker.enabled=true", "-f", "-"]).arg(chart());
        run(&mut helm, &json!({"worker": worker}).to_string()).unwrap().split_once("NOTES:").unwrap().1.to_owned()
    };
    assert!(!notes(json!({})).contains("WARNING"));
    assert!(!notes(json!({"parallel": 64, "resources": {"limits": null}})).contains("WARNING"));
    assert!(notes(json!({"parallel": 64})).contains("may use 17280 MiB, and is killed at its limit of 5120 MiB"));
    assert!(notes(json!({"parallel": 64, "callMemoryMiB": null})).contains("17280 MiB"), "as after --reuse-values");
    for (limit, mib) in [(json!("1.5Gi"), 1536), (json!("2G"), 1907), (json!(1_073_741_824), 1024)] {
        assert!(notes(json!({"resources": {"limits": {"memory": limit}}})).contains(&format!("limit of {mib} MiB")));
    }
}

#[test]
fn the_queue_bounds_a_temporal_worker_too_and_no_flag_is_given_twice() {
    let temporal = "enabled: true, temporal: {address: 'host:7233', taskQueue: a}";
    for (values, queue, memory) in [
        ("http: {enabled: false}, queue: 0", "0", "256MiB"),
        ("http: {queue: 7}, callMemoryMiB: 64", "7", "64MiB"),
        ("extraArgs: [--queue=9, --memory=1GiB]", "9", "1GiB"),
    ] {
        let worker = worker_container(&format!("worker: {{{temporal}, {values}}}"));
        assert_eq!([flags(&worker, "queue"), flags(&worker, "memory")], [[queue], [memory]], "{values}");
    }
}
