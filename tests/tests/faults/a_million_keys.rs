//! Very many keys. Tests start in the order of their names, so these long ones run while the others wait.

use futures::{StreamExt, stream};
use penstock_core::{Key, LockSpec};
use penstock_testkit::{Redis, eventually, eventually_async};
use serde_json::json;

use crate::support::*;

const ENTRIES: &str = "penstock:{0}:v1:lock:default/database";
const QUEUE: &str = "penstock:{0}:v1:lock:default/database:queue";

/// One permit stays held, so that the lock itself is never simply deleted.
#[tokio::test]
async fn a_million_keys_used_once_leave_no_memory_behind_and_tokens_still_rise() {
    const KEYS: u32 = 1_000_000;
    let redis = Redis::start();
    let client = connect(redis.config(), FOREVER).await;
    let lock = database(&client);
    let keyed = |number: u32| lock.clone().key(Key::new(format!("tenant-{number}")).unwrap());
    let memory = || redis.info("used_memory").unwrap().parse::<u64>().unwrap();
    let _kept = hold(&lock).await;
    let (before, fields) = (memory(), redis.query::<u64>(&["HLEN", ENTRIES]));

    let once =
        stream::iter(0..KEYS).map(async |number| keyed(number).try_acquire().await.unwrap().expect("room").token());
    let highest = once.buffer_unordered(500).fold(None, async |highest, token| highest.max(Some(token))).await;
    client.flush().await;

    assert_eq!(redis.keys(), [ROOT, ENTRIES]);
    assert_eq!(redis.query::<u64>(&["HLEN", ENTRIES]), fields);
    // Less than a byte for each key. Redis keeps some buffers and statistics.
    eventually("the memory returns", || memory() < before + u64::from(KEYS));
    assert!(Some(hold(&keyed(0)).await.token()) > highest);
}

/// More ask at once than the total admits, so keys pass through the queue's indexes too.
#[tokio::test]
async fn a_million_keys_used_once_under_a_total_and_their_own_rates_leave_nothing_behind() {
    const KEYS: u32 = 1_000_000;
    let redis = Redis::start();
    let client = connect(redis.config(), FOREVER).await;
    let rate = json!({"name": "requests", "limit": 1, "periodSeconds": 1, "perKey": true});
    let spec: LockSpec =
        serde_json::from_value(json!({"maxTotal": 400, "leaseSeconds": FOREVER, "rates": [rate]})).unwrap();
    client.declare(&name("database"), spec.into(), None).await.unwrap();
    let lock = database(&client);
    let memory = || redis.info("used_memory").unwrap().parse::<u64>().unwrap();
    // An idle key has two members of the queue in place of a field.
    let fields = || redis.query::<u64>(&["HLEN", ENTRIES]) + redis.query::<u64>(&["ZCARD", QUEUE]).div_ceil(2);
    lock.status().await.unwrap();
    let (memory_before, fields_before) = (memory(), fields());

    let once = stream::iter(0..KEYS).map(async |number: u32| {
        let _permit = hold(&lock.clone().key(Key::new(format!("tenant-{number}")).unwrap())).await;
        if number.is_multiple_of(10_000) { fields() } else { 0 }
    });
    let most_fields = once.buffer_unordered(500).fold(0, async |most, fields| fields.max(most)).await;
    client.flush().await;
    assert!((fields_before + 1..u64::from(KEYS / 10)).contains(&most_fields), "it had up to {most_fields} fields");

    // No key expires by itself: the next call forgets the last second's rates.
    eventually_async("every key is forgotten", async || lock.status().await.is_ok() && fields() == fields_before).await;
    assert_eq!(redis.keys(), [ROOT, ENTRIES]);
    // Less than a byte for each key. Redis keeps some buffers and statistics.
    eventually("the memory returns", || memory() < memory_before + u64::from(KEYS));
}
