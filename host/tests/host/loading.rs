//! Files that are not the component they should be.

use penstock_host::ErrorKind;
use serde_json::json;

use crate::rig::{Rig, fails, guest};

#[tokio::test]
async fn a_wrong_file_is_named_with_its_fault_and_the_fix() {
    let rig = Rig::new().await;
    let examples = std::fs::read(guest("examples.wasm")).unwrap();
    let other_world = r#"(component (instance $empty) (export "wasi:cli/run@0.2.0" (instance $empty)))"#;
    for (bytes, part) in [
        (&b"\0asm\x01\0\0\0"[..], "a core module, not a component; build it for the target wasm32-wasip2"),
        (b"(module)", "a core module"),
        (b"", "not WebAssembly"),
        (b"version https://git-lfs.github.com/spec/v1\n", "not WebAssembly"),
        (&examples[..examples.len() / 2], "not a valid component"),
        (b"\0asm\x0d\0\x01\0", "another world: it exports nothing"),
        (other_world.as_bytes(), "another world: it exports wasi:cli/run@0.2.0"),
    ] {
        let error = fails(rig.host.load_bytes("given.wasm", bytes.to_vec()).await, ErrorKind::Invalid, part);
        assert!(error.message().starts_with("given.wasm: "));
    }
    fails(rig.host.load(rig.path("absent.wasm")).await, ErrorKind::Invalid, "absent.wasm");
    fails(rig.host.load(rig.path("")).await, ErrorKind::Invalid, "cannot read");
}

#[tokio::test]
async fn a_component_lists_its_activities_and_checks() {
    let rig = Rig::new().await;
    let examples = rig.host.load(guest("examples.wasm")).await.unwrap();
    fails(examples.activity("hodl"), ErrorKind::Invalid, "it has: digest, hold, manual");
    fails(examples.activity("output_is_writable"), ErrorKind::Invalid, "no activity");
    assert_eq!(examples.checks()[0].name(), "output_is_writable");
    assert!(examples.imports().contains(&"penstock:activity/locks@0.1.0".into()));

    let digest = json!(examples.activity("digest").unwrap().definition());
    assert_eq!(digest["description"], "Gives the SHA-256 of a file.");
    assert_eq!([&digest["locks"][0]["name"], &digest["locks"][0]["maxLocks"]], [&json!("disk"), &json!(3)]);
}
