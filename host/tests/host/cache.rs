//! The compile cache.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use penstock_core::Client;
use tempfile::TempDir;

use crate::rig::builder;

/// Starts a host on this cache, and runs an activity.
async fn start(cache: &Path) {
    let folder = TempDir::new().unwrap();
    let host = builder(&Client::memory(), folder.path()).cache_dir(Some(cache.into())).build().unwrap();
    let component = host.load_bytes("frozen", include_bytes!("../frozen/v0_1_0.wasm").into()).await.unwrap();
    host.run().start().unwrap().call(&component.activity("spaced_json").unwrap(), "{}").await.unwrap();
}

fn files(cache: &Path) -> Vec<PathBuf> {
    fs::read_dir(cache).unwrap().map(|entry| entry.unwrap().path()).collect()
}

#[tokio::test]
async fn hosts_share_one_private_entry_and_a_warm_start_does_not_replace_it() {
    let folder = TempDir::new().unwrap();
    let cache = folder.path().join("cache");
    tokio::join!(start(&cache), start(&cache));
    let [entry] = &files(&cache)[..] else { panic!("{:?}", files(&cache)) };
    // While it is open, no new file can get its inode.
    let first = fs::File::open(entry).unwrap();
    start(&cache).await;
    assert_eq!(entry.metadata().unwrap().ino(), first.metadata().unwrap().ino());
    assert_eq!(cache.metadata().unwrap().mode() & 0o777, 0o700);
}

#[tokio::test]
async fn a_damaged_entry_is_compiled_again() {
    let folder = TempDir::new().unwrap();
    let cache = folder.path().join("cache");
    start(&cache).await;
    let entry = files(&cache).remove(0);
    let whole = fs::read(&entry).unwrap();
    let mut flipped = whole.clone();
    flipped[whole.len() / 4] ^= 1;
    for damaged in [&flipped[..], &whole[..whole.len() / 2], &[]] {
        fs::write(&entry, damaged).unwrap();
        start(&cache).await;
        assert!(fs::read(&entry).unwrap() == whole);
    }
}

#[tokio::test]
async fn a_cache_that_is_unusable_or_open_to_others_is_done_without() {
    let folder = TempDir::new().unwrap();
    fs::set_permissions(folder.path(), fs::Permissions::from_mode(0o777)).unwrap();
    start(folder.path()).await;
    assert!(files(folder.path()).is_empty());

    fs::write(folder.path().join("file"), "").unwrap();
    start(&folder.path().join("file/cache")).await;
}

#[tokio::test]
async fn the_entries_used_longest_ago_make_room() {
    let folder = TempDir::new().unwrap();
    fs::set_permissions(folder.path(), fs::Permissions::from_mode(0o700)).unwrap();
    for (name, age) in [("old.cwasm", 1), ("recent.cwasm", 2), ("not-ours", 0)] {
        let file = fs::File::create(folder.path().join(name)).unwrap();
        file.set_len(3 << 29).unwrap();
        file.set_modified(std::time::UNIX_EPOCH + std::time::Duration::from_secs(age)).unwrap();
    }
    start(folder.path()).await;
    let exists = |name| folder.path().join(name).exists();
    assert_eq!(["old.cwasm", "recent.cwasm", "not-ours"].map(exists), [false, true, true]);
}
