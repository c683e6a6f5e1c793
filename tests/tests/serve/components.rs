//! Where components come from: files, folders and OCI registries.

use std::fs;
use std::os::unix::fs::symlink;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use penstock_testkit::free_port;
use serde_json::json;
use tempfile::TempDir;

use crate::harness::{Registry, Serve, guest};

fn examples() -> Vec<u8> {
    fs::read(guest("examples")).expect("the examples")
}

#[track_caller]
fn assert_serves_examples(serve: Serve) {
    let worker = serve.start();
    assert_eq!(worker.call("echo", json!(1)).ok(), 1);
    assert!(!worker.log().contains(Registry::PASSWORD));
}

#[test]
fn a_folder_laid_out_like_a_mounted_config_map_is_served() {
    let folder = TempDir::new().unwrap();
    let path = |name: &str| folder.path().join(name);
    Serve::bare().args([folder.path()]).refuses(2, "holds no .wasm file");

    fs::create_dir(path("..data")).unwrap();
    for name in ["examples", "probes"] {
        fs::copy(guest(name), path(&format!("..data/{name}.wasm"))).unwrap();
        symlink(format!("..data/{name}.wasm"), path(&format!("{name}.wasm"))).unwrap();
    }
    fs::write(path("._examples.wasm"), "not a component").unwrap();
    fs::write(path("README.md"), "not a component").unwrap();
    let worker = Serve::bare().args([folder.path()]).start();
    assert_eq!(worker.call("echo", json!(1)).ok(), 1);
    worker.call("sleep", json!({ "ms": 0 })).ok();
}

#[test]
fn a_missing_broken_or_clashing_component_stops_the_start() {
    let folder = TempDir::new().unwrap();
    let (copy, broken) = (folder.path().join("copy.wasm"), folder.path().join("broken.wasm"));
    Serve::bare().args([&copy]).refuses(2, "copy.wasm");
    fs::write(&broken, "text").unwrap();
    Serve::bare().args([&broken]).refuses(2, "broken.wasm");
    fs::write(&copy, examples()).unwrap();
    assert!(Serve::new().args([&copy]).refuses(2, "copy.wasm define the activity").contains("examples.wasm"));
}

#[test]
fn an_oci_component_is_pulled_by_tag_or_digest_and_refused_if_it_was_changed() {
    let registry = Registry::open();
    let component = examples();
    let digest = registry.push("v1", "application/wasm", &component);
    let serve = |suffix: &str| Serve::bare().args([format!("oci://{}/activities{suffix}", registry.host)]);
    assert_serves_examples(serve(":v1"));

    // The digest wins over a tag that has moved.
    registry.push("v1", "application/vnd.oci.image.layer.v1.tar+gzip", b"a container image");
    serve(":v1").refuses(2, "application/wasm");
    assert_serves_examples(serve(&format!(":v1@{digest}")));
    assert!(serve(":v2").refuses(2, "manifest unknown").contains("check the repository and its tag"));

    let pinned = || serve(&format!("@{digest}"));
    let mut changed = component.clone();
    *changed.last_mut().unwrap() ^= 1;
    fs::write(registry.stored_layer(&component), changed).unwrap();
    pinned().refuses(2, "does not match its digest");

    fs::write(registry.stored_layer(&component), &component).unwrap();
    let manifest = fs::read_to_string(registry.stored(&digest)).unwrap();
    fs::write(registry.stored(&digest), manifest.replace("config.v0", "config.v1")).unwrap();
    pinned().refuses(2, "does not match its digest");
}

#[test]
fn a_private_registry_takes_credentials_from_variables_or_a_docker_config() {
    let registry = Registry::private();
    registry.push("v1", "application/wasm", &examples());
    let serve = || {
        let serve = Serve::bare().args([format!("oci://{}/activities:v1", registry.host)]);
        serve.env("PENSTOCK_OCI_CA_FILE", registry.ca_file())
    };
    let with_password =
        |password| serve().env("PENSTOCK_OCI_USERNAME", Registry::USER).env("PENSTOCK_OCI_PASSWORD", password);

    serve().refuses(2, "denied access");
    assert!(!with_password("marker-wrong").refuses(2, "denied access").contains("marker-wrong"));
    assert_serves_examples(with_password(Registry::PASSWORD));

    let folder = TempDir::new().unwrap();
    let with_config = |auths| {
        fs::write(folder.path().join("config.json"), json!({ "auths": auths }).to_string()).unwrap();
        serve().env("DOCKER_CONFIG", folder.path())
    };
    let login = json!({ "auth": STANDARD.encode(format!("{}:{}", Registry::USER, Registry::PASSWORD)) });
    assert_serves_examples(with_config(json!({ format!("https://{}/v2/", registry.host): login })));
    with_config(json!({ "127.0.0.1:1": login })).refuses(2, "denied access");
    let said = with_config(json!({ &registry.host: Registry::PASSWORD })).refuses(2, "config.json");
    assert!(!said.contains(Registry::PASSWORD));
}

#[test]
fn a_bad_reference_or_an_absent_registry_is_named() {
    let host = format!("127.0.0.1:{}", free_port());
    Serve::bare().args([format!("oci://{host}/activities:v1")]).refuses(69, "cannot pull");
    Serve::bare().args([format!("oci://{host}/activities@sha256:short")]).refuses(2, "is not a reference");
    Serve::bare().args([format!("http://{host}/activities.wasm")]).refuses(2, "oci://");
    let said = Serve::bare().args([format!("oci://me:marker@{host}/activities")]).refuses(2, "PENSTOCK_OCI_PASSWORD");
    assert!(!said.contains("marker"));
}

#[test]
fn a_busy_registry_is_an_outage_and_a_refusal_is_bad_input() {
    let limited = r#"{"errors": [{"code": "TOOMANYREQUESTS", "message": "slow down"}]}"#;
    for (status, body, exit, says) in
        [(429, limited, 69, "slow down"), (503, "", 69, "503"), (403, "", 2, "403"), (404, "", 2, "404")]
    {
        let registry = crate::harness::Web::with_status(status, body);
        let reference = format!("{}/activities:v1", registry.url.replace("http", "oci"));
        assert!(!Serve::bare().args([reference]).refuses(exit, says).contains("/v2/"));
    }
}
