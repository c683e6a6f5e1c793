//! CloudEvents on a real Redis stream.

use futures::{StreamExt, TryStreamExt};
use penstock_core::{Client, EventsFrom};
use penstock_host::{ErrorKind, Outcome};
use penstock_testkit::{Redis, within};
use serde_json::{Value, json};

use crate::rig::{Rig, fails, spawn};

async fn rig(redis: &Redis, events: bool) -> Rig {
    Rig::on(Client::connect(redis.url()).await.unwrap(), |builder, _| builder.events(events)).await
}

/// Everything published so far.
async fn published(rig: &Rig) -> Vec<Value> {
    rig.host.flush().await;
    rig.client.publish_event("last", "{}").await.unwrap();
    let events = rig.client.events(EventsFrom::Oldest).await.unwrap();
    let events = events.take_while(|event| std::future::ready(event.as_ref().unwrap() != "{}"));
    within("the events", events.map_ok(|event| serde_json::from_str(&event).unwrap()).try_collect()).await.unwrap()
}

fn summary(event: &Value) -> String {
    let text = |value: &Value| value.as_str().unwrap_or("-").to_owned();
    [&event["type"], &event["subject"], &event["data"]["outcome"]].map(text).join(" ")
}

#[tokio::test]
async fn runs_and_calls_publish_their_start_and_end_in_order_without_payloads() {
    let redis = Redis::start();
    let rig = rig(&redis, true).await;
    rig.ok("echo", json!("marker-secret")).await;
    rig.call("trap", json!({})).await.unwrap_err();
    let abandoned = spawn(rig.call("locked", json!([{"sleep": 3_600_000}])));
    rig.until_lock("one", 1, 0).await;
    abandoned.abort();
    abandoned.await.unwrap_err();
    rig.run.end(Outcome::Failed).await;

    let events = published(&rig).await;
    let expected = [
        "dev.penstock.workflow.started wf -",
        "dev.penstock.activity.started echo -",
        "dev.penstock.activity.ended echo ok",
        "dev.penstock.activity.started trap -",
        "dev.penstock.activity.ended trap trap",
        "dev.penstock.activity.started locked -",
        "dev.penstock.activity.ended locked cancelled",
        "dev.penstock.workflow.ended wf failed",
    ];
    assert_eq!(events.iter().map(summary).collect::<Vec<_>>(), expected);
    for event in &events {
        let attributes = ["specversion", "source", "workflowid", "runid"].map(|name| &event[name]);
        assert_eq!(attributes, ["1.0", "/penstock/default/app", "wf", "run-1"]);
        chrono::DateTime::parse_from_rfc3339(event["time"].as_str().unwrap()).unwrap();
        assert!(!event.to_string().contains("marker-secret"));
    }
}

#[tokio::test]
async fn a_run_that_two_hosts_serve_starts_and_ends_once() {
    let redis = Redis::start();
    let rigs = [rig(&redis, true).await, rig(&redis, true).await];
    for rig in &rigs {
        rig.run.end(Outcome::Completed).await;
        rig.host.flush().await;
    }
    let expected = ["dev.penstock.workflow.started wf -", "dev.penstock.workflow.ended wf completed"];
    assert_eq!(published(&rigs[0]).await.iter().map(summary).collect::<Vec<_>>(), expected);
}

#[tokio::test]
async fn publish_event_publishes_an_id_once_even_with_the_hosts_own_events_off() {
    let redis = Redis::start();
    let rig = rig(&redis, false).await;
    for _ in 0..2 {
        let result =
            rig.ok("publish_event", json!({"type": "com.example.loaded", "id": "e1", "data": {"rows": 3}})).await;
        assert_eq!([&result["status"], &result["metadata"]["id"]], ["success", "e1"]);
    }
    fails(rig.call("publish_event", json!({"data": 1})).await, ErrorKind::Invalid, "`type`");
    fails(
        rig.call("publish_event", json!({"type": "t", "data": "x".repeat(40_000)})).await,
        ErrorKind::Invalid,
        "32 KiB",
    );
    let events = published(&rig).await;
    assert_eq!(events.iter().map(summary).collect::<Vec<_>>(), ["com.example.loaded wf -"]);
    assert_eq!(events[0]["data"], json!({"rows": 3}));
}
