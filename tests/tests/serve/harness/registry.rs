//! Debian's docker-registry, on loopback.

use std::fs;
use std::net::TcpStream;
use std::path::PathBuf;
use std::process::Stdio;

use penstock_testkit::{Process, eventually, free_port, isolated, tool};
use reqwest::blocking::{Client, RequestBuilder, Response};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use tempfile::TempDir;

/// [`Registry::USER`] and [`Registry::PASSWORD`], through bcrypt.
const HTPASSWD: &str = "puller:$2b$04$abcdefghijklmnopqrstuujpO0fUpBCMtXgveXG8Bst.un17gnHE.";

pub struct Registry {
    /// `127.0.0.1:PORT`.
    pub host: String,
    url: String,
    client: Client,
    _process: Process,
    folder: TempDir,
}

impl Registry {
    pub const USER: &str = "puller";
    pub const PASSWORD: &str = "marker-registry-password";

    /// Over plain HTTP, for anybody.
    pub fn open() -> Self {
        Self::start(false)
    }

    /// Over TLS with a certificate of its own, and with a password.
    pub fn private() -> Self {
        Self::start(true)
    }

    fn start(private: bool) -> Self {
        let folder = TempDir::new().expect("a temporary folder");
        let write = |name: &str, content: &str| fs::write(folder.path().join(name), content).expect("a file");
        let host = format!("127.0.0.1:{}", free_port());
        let mut config = json!({
            "version": "0.1",
            "storage": { "filesystem": { "rootdirectory": folder.path() } },
            "http": { "addr": host },
        });
        let mut client = super::http_client();
        if private {
            let tls = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).expect("a certificate");
            write("ca.pem", &tls.cert.pem());
            write("key.pem", &tls.signing_key.serialize_pem());
            write("htpasswd", HTPASSWD);
            config["http"]["tls"] = json!({ "certificate": "ca.pem", "key": "key.pem" });
            config["auth"] = json!({ "htpasswd": { "realm": "test", "path": "htpasswd" } });
            client = client.tls_certs_only([reqwest::Certificate::from_der(tls.cert.der()).expect("DER")]);
        }
        write("config.yml", &config.to_string());
        let mut process = Process::spawn(
            isolated(tool("docker-registry"))
                .args(["serve", "config.yml"])
                .current_dir(&folder)
                .stdout(Stdio::null())
                .stderr(Stdio::null()),
        );
        eventually("the registry listens", || {
            assert!(process.is_running(), "the registry ended");
            TcpStream::connect(&host).is_ok()
        });
        let url = format!("{}://{host}", if private { "https" } else { "http" });
        Self { host, url, client: client.build().expect("an HTTP client"), _process: process, folder }
    }

    pub fn ca_file(&self) -> PathBuf {
        self.folder.path().join("ca.pem")
    }

    /// Pushes `layer` as `activities:TAG`, laid out as wkg does it, and gives the manifest's digest.
    pub fn push(&self, tag: &str, media_type: &str, layer: &[u8]) -> String {
        let manifest_type = "application/vnd.oci.image.manifest.v1+json";
        let manifest = json!({
            "schemaVersion": 2,
            "mediaType": manifest_type,
            "config": self.upload("application/vnd.wasm.config.v0+json", br#"{"architecture":"wasm","os":"wasip2"}"#),
            "layers": [self.upload(media_type, layer)],
        })
        .to_string();
        let request = self.client.put(format!("{}/v2/activities/manifests/{tag}", self.url));
        send(request.header("content-type", manifest_type).body(manifest.clone()));
        digest(manifest.as_bytes())
    }

    fn upload(&self, media_type: &str, bytes: &[u8]) -> Value {
        let started = send(self.client.post(format!("{}/v2/activities/blobs/uploads/", self.url)));
        let location = started.headers()["location"].to_str().expect("a URL");
        send(self.client.put(format!("{location}&digest={}", digest(bytes))).body(bytes.to_vec()));
        json!({ "mediaType": media_type, "digest": digest(bytes), "size": bytes.len() })
    }

    /// Where the registry keeps this content. It does not check it again when it serves it.
    pub fn stored(&self, digest: &str) -> PathBuf {
        let hex = digest.trim_start_matches("sha256:");
        self.folder.path().join(format!("docker/registry/v2/blobs/sha256/{}/{hex}/data", &hex[..2]))
    }

    pub fn stored_layer(&self, layer: &[u8]) -> PathBuf {
        self.stored(&digest(layer))
    }
}

fn send(request: RequestBuilder) -> Response {
    let response = request.basic_auth(Registry::USER, Some(Registry::PASSWORD)).send();
    response.and_then(Response::error_for_status).expect("the registry takes the push")
}

fn digest(bytes: &[u8]) -> String {
    format!("sha256:{}", hex::encode(Sha256::digest(bytes)))
}
