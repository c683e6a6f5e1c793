//! A declaration from a later release, which needs a feature that this client lacks.

use penstock_core::{Client, ErrorKind, Kind, LockSpec, MaxTotal, Undeclare};
use penstock_testkit::Redis;
use redis::Commands;

use crate::conformance::{LONG, declare_lock, lock, name};

/// Stores what a later release would: a total's declaration, with that feature under another name.
fn rename_the_feature(redis: &Redis) {
    let key = redis.keys().into_iter().find(|key| key.contains(":lock:")).unwrap();
    let mut connection = redis.connection().unwrap();
    let mut config: Vec<u8> = connection.hget(&key, ".c").unwrap();
    let at = config.windows(8).position(|bytes| bytes == b"maxTotal").unwrap();
    config[at..at + 8].copy_from_slice(b"holidays");
    connection.hset::<_, _, _, ()>(&key, ".c", config).unwrap();
}

#[tokio::test]
async fn a_lock_that_needs_an_unknown_feature_is_refused_by_name_until_it_is_removed() {
    let redis = Redis::start();
    let earlier = Client::connect(redis.url()).await.unwrap();
    declare_lock(&earlier, 5, |spec| spec.max_total = MaxTotal::new(9).ok()).await;
    let held = lock(&earlier, 5).acquire().await.unwrap();
    rename_the_feature(&redis);

    for client in [earlier.clone(), Client::connect(redis.url()).await.unwrap()] {
        let lock = lock(&client, 5);
        for refusal in [
            lock.try_acquire().await.unwrap_err(),
            lock.acquire().await.unwrap_err(),
            lock.acquire_detached("run", LONG, LONG).await.unwrap_err(),
            lock.back_off(LONG).await.unwrap_err(),
            client.declare(&name(), LockSpec::default().into(), None).await.unwrap_err(),
        ] {
            assert_eq!(refusal.kind(), ErrorKind::Rejected, "{refusal}");
            assert!(refusal.to_string().contains("needs the feature \"holidays\""), "{refusal}");
        }
        let status = lock.status().await.unwrap();
        assert_eq!((status.held, status.waiting, status.available), (1, 0, false));
    }

    held.release().await.unwrap();
    assert!(earlier.undeclare(Kind::Lock, &name(), Undeclare::Unowned).await.unwrap());
    assert!(lock(&earlier, 5).try_acquire().await.unwrap().is_some());
}
