//! A call that waits until its deadline says what for, and who was in the way.

use std::time::Duration;

use penstock_core::{Client, Key, Note};
use penstock_host::ErrorKind;
use penstock_testkit::Redis;
use serde_json::json;
use tokio::task::JoinSet;

use crate::rig::{Rig, fails, join, spawn};

#[tokio::test(flavor = "multi_thread")]
async fn a_deadline_names_the_wait_and_who_was_in_the_way() {
    let (redis, note) = (Redis::start(), |text| Note::new(text).unwrap());
    // The gate is closed, so nothing is ever sent there.
    let server = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", server.local_addr().unwrap());
    let client = Client::connect(redis.url()).await.unwrap();
    let rig = Rig::on(client, |builder, _| builder.allow_host(url.parse().unwrap())).await;
    let _held = rig.lock("one").note(note("nightly export")).acquire().await.unwrap();
    let _keyed = rig.lock("one").key(Key::new("k").unwrap()).note(note("tenant k")).acquire().await.unwrap();
    let _gate = rig.client.tracker("http").unwrap().note(note("deploy v2")).drain().await.unwrap();
    let _busy = rig.client.tracker("jobs").unwrap().note(note("long job")).increment().await.unwrap();

    let (stopped, never_started) = (ErrorKind::Timeout, ErrorKind::WaitTimeout);
    let cases = [
        ("locked", json!([]), never_started, "one", "nightly export"),
        ("fetch", json!({"url": url}), never_started, "http", "deploy v2"),
        ("steps", json!([{"acquire": {"name": "one"}}]), stopped, "the lock one", "nightly export"),
        ("steps", json!([{"acquire": {"name": "one", "key": "k"}}]), stopped, "the lock one", "tenant k"),
        ("steps", json!([{"http": {"url": url}}]), stopped, "the gate of the tracker http", "deploy v2"),
        ("steps", json!([{"increment": {"name": "http"}}]), stopped, "the gate of the tracker http", "deploy v2"),
        ("steps", json!([{"wait_if_blocked": {"name": "jobs"}}]), stopped, "the tracker jobs to be idle", "long job"),
        ("steps", json!([{"drain": {"name": "jobs"}}]), stopped, "the tracker jobs to be idle", "long job"),
    ];
    let start = |activity, input| spawn(rig.call(activity, input).timeout(Duration::from_secs(3)));
    for (call, kind, what, who) in
        cases.map(|(activity, input, kind, what, who)| (start(activity, input), kind, what, who))
    {
        let error = fails(join(call).await, kind, what);
        assert!(error.message().contains(who), "{error}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn deadlines_beside_a_long_queue_share_their_readings_of_it() {
    let redis = Redis::start();
    let rig = Rig::on(Client::connect(redis.url()).await.unwrap(), |builder, _| builder).await;
    let _held = rig.lock("one").note(Note::new("nightly export").unwrap()).acquire().await.unwrap();
    let _queue: JoinSet<_> = (0..2000).map(|_| rig.lock("one").acquire().into_future()).collect();
    rig.until_lock("one", 1, 2000).await;
    let pages_read = || {
        let stats: String = redis.query(&["INFO", "commandstats"]);
        redis.run(&["CONFIG", "RESETSTAT"]);
        stats.split_once("cmdstat_hscan:calls=").unwrap().1.split(',').next().unwrap().parse::<u64>().unwrap()
    };
    pages_read();
    rig.lock("one").status().await.unwrap();
    let one_status = pages_read();

    let call = || rig.call("steps", json!([{"acquire": {"name": "one"}}])).timeout(Duration::from_secs(3));
    for call in [(); 50].map(|()| spawn(call())) {
        fails(join(call).await, ErrorKind::Timeout, "waited for the lock one");
    }
    let pages = pages_read();
    assert!(pages <= 5 * one_status, "{pages} pages, where a status has {one_status}");
}

#[tokio::test]
async fn a_wait_that_has_ended_is_not_blamed() {
    let rig = Rig::new().await;
    let call = rig.call("steps", json!([{"pass": "go"}, {"sleep": 3_600_000}])).timeout(Duration::from_secs(1));
    assert!(fails(call.await, ErrorKind::Timeout, "deadline").message().ends_with("was stopped"));
}
