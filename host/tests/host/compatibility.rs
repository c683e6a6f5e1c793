//! A component compiled against the first WIT must run on every later host.

use penstock_host::{Component, Error, ErrorKind};

use crate::rig::{LONG, Rig, fails};

const FROZEN: &[u8] = include_bytes!("../frozen/v0_1_0.wasm");

/// Loads it with some text swapped for other text of the same length.
async fn load(rig: &Rig, swaps: &[(&str, &str)]) -> Result<Component, Error> {
    let mut bytes = FROZEN.to_vec();
    for (from, to) in swaps {
        while let Some(at) = bytes.windows(from.len()).position(|window| window == from.as_bytes()) {
            bytes[at..at + to.len()].copy_from_slice(to.as_bytes());
        }
    }
    rig.host.load_bytes("frozen", bytes).await
}

async fn call(rig: &Rig, component: &Component, name: &str) -> Result<String, Error> {
    rig.run.call(&component.activity(name)?, r#"{"tenant": "t"}"#).timeout(LONG).await
}

#[tokio::test]
async fn the_first_wit_still_runs_and_so_does_another_patch_version_of_it() {
    for swaps in [&[][..], &[("@0.1.0", "@0.1.9")]] {
        let rig = Rig::new().await;
        let frozen = load(&rig, swaps).await.unwrap();
        assert_eq!(call(&rig, &frozen, "everything").await.unwrap(), r#"{"a":1,"b":2}"#);
    }
}

#[tokio::test]
async fn what_only_a_later_host_offers_is_refused_by_name() {
    let rig = Rig::new().await;
    fails(load(&rig, &[("@0.1.0", "@0.2.0")]).await, ErrorKind::Invalid, "upgrade Penstock");
    fails(load(&rig, &[("try-acquire", "new-acquire")]).await, ErrorKind::Invalid, "new-acquire");
    let frozen = load(&rig, &[]).await.unwrap();
    fails(call(&rig, &frozen, "later_setting").await, ErrorKind::Invalid, "\"rate\" needs a newer Penstock");
}

#[tokio::test]
async fn a_result_made_without_the_sdk_is_checked_and_put_on_one_line() {
    let rig = Rig::new().await;
    let frozen = load(&rig, &[]).await.unwrap();
    fails(call(&rig, &frozen, "not_json").await, ErrorKind::Failed, "result is not valid JSON");
    assert_eq!(call(&rig, &frozen, "spaced_json").await.unwrap(), r#"{"a": "\u009b"}"#);
}

#[tokio::test]
async fn a_bad_definition_is_refused_at_load() {
    let rig = Rig::new().await;
    fails(load(&rig, &[("spaced_json", "spaced\njson")]).await, ErrorKind::Invalid, "no control character");
}
