//! CloudEvents on a real Redis stream.

use futures::{StreamExt, TryStreamExt};
use penstock_core::{Client, EventsFrom};
use penstock_data::store::Store;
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

#[tokio::test]
async fn two_applications_may_give_their_events_the_same_id() {
    let redis = Redis::start();
    let mut rigs = Vec::new();
    for application in ["billing", "shipping"] {
        let client = Client::connect(redis.url()).await.unwrap();
        let rig = Rig::on(client, |builder, folder| {
            builder.events(false).state_store(Store::open(folder.join("state").to_str().unwrap(), application).unwrap())
        });
        let rig = rig.await;
        rig.ok("publish_event", json!({"type": "loaded", "id": "1"})).await;
        rigs.push(rig);
    }
    let identities: Vec<_> =
        published(&rigs[0]).await.iter().map(|event| json!([event["source"], event["id"]])).collect();
    assert_eq!(json!(identities), json!([["/penstock/default/billing", "1"], ["/penstock/default/shipping", "1"]]));
}

#[tokio::test]
async fn no_event_is_dropped_when_calls_outrun_a_healthy_redis() {
    const CALLS: usize = 6000;
    let redis = Redis::start();
    let rig = rig(&redis, true).await;
    let follower = Client::connect(redis.url()).await.unwrap().events(EventsFrom::Oldest).await.unwrap();
    let ends = follower.try_filter(|event| std::future::ready(event.contains("activity.ended")));
    let heard = tokio::spawn(ends.take(CALLS).count());
    // This activity never yields the one thread, so the queue fills unless calls wait for room.
    for _ in 0..CALLS {
        rig.call("cleanup", json!({})).await.unwrap();
    }
    assert_eq!(within("every call's end", heard).await.unwrap(), CALLS);
}

#[tokio::test]
async fn events_share_calls_to_redis_in_order_and_one_that_is_too_large_is_dropped_alone() {
    let redis = Redis::start();
    let rig = rig(&redis, true).await;
    rig.host.flush().await;
    redis.run(&["CONFIG", "RESETSTAT"]);
    let ids: Vec<_> = (0..600).map(|number| number.to_string()).collect();
    for id in &ids {
        rig.host.run().workflow_id(id).start().unwrap();
        if id == "5" {
            rig.host.run().workflow_id("large").workflow_type("x".repeat(70_000)).start().unwrap();
        }
    }
    let events = published(&rig).await;
    assert_eq!(events[1..].iter().map(|event| event["subject"].as_str().unwrap()).collect::<Vec<_>>(), ids);
    let stats = redis.query::<String>(&["INFO", "commandstats"]);
    let calls = stats.split_once("cmdstat_eval:calls=").unwrap().1.split(',').next().unwrap();
    assert!(calls.parse::<usize>().unwrap() < 30, "{stats}");
}

#[tokio::test]
async fn publish_event_without_redis_warns_that_it_went_nowhere() {
    let result = Rig::new().await.ok("publish_event", json!({"type": "loaded"})).await;
    assert_eq!(result["status"], "warning");
    assert!(result["message"].as_str().unwrap().contains("went nowhere"));
}
