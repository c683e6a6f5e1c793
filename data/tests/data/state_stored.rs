//! What an earlier version stored opens in every later one.
//!
//! Each fixture has the files that the commit of its name wrote, as folder and text: not every file system or archive
//! takes those folders' names. The fixtures never change. A new layout adds its own.

use std::collections::BTreeMap;

use penstock_data::store::StateType::{self, Credentials, Workflows};

use crate::site::{Site, block_on, on_disk, on_s3};

const VERSION_0_1_0: &str = include_str!("../fixtures/8ed50be.json");
const VERSION_0_1_1: &str = include_str!("../fixtures/f35cc3e.json");

/// Asserts that the fixture holds just these objects, and that a save goes to the file that is there.
async fn opens(site: &Site, fixture: &str, objects: &[(StateType, &str, &str)]) {
    let files: BTreeMap<String, String> = serde_json::from_str(fixture).unwrap();
    for (folder, text) in &files {
        site.write(folder, text.as_bytes());
    }
    let store = site.store();
    for &(state_type, id, object) in objects {
        assert_eq!(store.get_state(id, state_type).await.unwrap().to_string(), object, "{id:?}");
        store.save_state("added", "1", id, state_type).await.unwrap();
    }
    for folder in files.keys() {
        assert!(String::from_utf8(site.read(folder)).unwrap().contains("added"), "{folder}");
    }
    let mut listed = 0;
    for state_type in [Workflows, Credentials] {
        for id in store.list_states("", state_type).await.unwrap() {
            assert!(store.delete_state(&id, state_type).await.unwrap(), "{id:?}");
            listed += 1;
        }
    }
    assert_eq!(listed, objects.len());
}

async fn opens_every_version(site: &Site) {
    let nightly =
        r#"{"cursor":123456789012345678901234567890,"tables":["orders","é"],"at":{"price":1.10},"none":null}"#;
    let plain = [
        (Workflows, "nightly", nightly),
        (Workflows, "nightly/2026-01-01", r#"{"rows":7}"#),
        (Workflows, "a b #1 100%25", r#"{"k":1}"#),
        (Credentials, "db", r#"{"user":"reader"}"#),
    ];
    opens(site, VERSION_0_1_0, &plain).await;

    // The short form of the first is a plain path, and that of the second is escaped.
    let long = ["é/".repeat(100), format!("s3://{}", "x".repeat(300))];
    let escaped = [
        (Workflows, "nightly", r#"{"cursor":42}"#),
        (Workflows, "ingest-s3://bucket/100%.csv", r#"{"k":1}"#),
        (Workflows, "./a\\b", r#"{"k":2}"#),
        (Workflows, "two\nlines", r#"{"k":3}"#),
        (Workflows, &long[0], r#"{"k":4}"#),
        (Workflows, &long[1], r#"{"k":5}"#),
        (Credentials, "pg://db", r#"{"user":"reader"}"#),
    ];
    opens(site, VERSION_0_1_1, &escaped).await;
}

#[test]
fn earlier_versions_files_open_in_a_folder() {
    on_disk(|site| block_on(opens_every_version(site)));
}

#[test]
fn earlier_versions_files_open_in_a_bucket() {
    on_s3(|site| block_on(opens_every_version(site)));
}
