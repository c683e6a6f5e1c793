//! How the worker reaches Temporal.

use std::sync::mpsc;

use axum::http::HeaderMap;
use penstock_testkit::{PATIENCE, Pki, free_port};
use serde_json::json;

use crate::harness::{Serve, Temporal, call};

#[test]
fn the_standard_variables_choose_the_server_and_mistakes_are_named() {
    const KEY: &str = "marker-api-key";
    let temporal = Temporal::start();
    let serve = || Serve::bare().temporal(&temporal);

    let by_variables = Serve::bare().args(["--task-queue", "penstock"]).env("TEMPORAL_ADDRESS", temporal.address());
    let worker = by_variables
        .env("TEMPORAL_NAMESPACE", "other")
        .env("TEMPORAL_API_KEY", KEY)
        .env("TEMPORAL_TLS", "false")
        .start();
    assert!(worker.log().contains("other") && !worker.log().contains(KEY));

    serve().env("TEMPORAL_NAMESPACE", "missing").refuses(2, "TEMPORAL_NAMESPACE");
    // A key turns TLS on, which the dev server does not speak.
    assert!(!serve().env("TEMPORAL_API_KEY", KEY).refuses(69, "https://").contains(KEY));
    let nobody = format!("127.0.0.1:{}", free_port());
    Serve::bare().args(["--temporal", &nobody, "--task-queue", "q"]).refuses(69, "cannot reach Temporal");
    Serve::bare().args(["--temporal", &nobody]).refuses(2, "--task-queue");
    Serve::bare().args(["--task-queue", "q"]).refuses(2, "TEMPORAL_ADDRESS");
}

#[test]
fn it_works_through_mutual_tls() {
    let (temporal, pki) = (Temporal::start(), Pki::new());
    let file = |name| pki.ca().with_file_name(name);
    let port = temporal.ask(json!(["relay_tls", temporal.port(), pki.ca(), file("server.crt"), file("server.key")]));
    let serve = || {
        let serve = Serve::new().args(["--temporal", &format!("127.0.0.1:{port}"), "--task-queue", "penstock"]);
        serve
            .env("TEMPORAL_TLS_CLIENT_CERT_PATH", pki.client_cert())
            .env("TEMPORAL_TLS_CLIENT_KEY_PATH", pki.client_key())
    };

    let stranger = Pki::new();
    serve().env("TEMPORAL_TLS_SERVER_CA_CERT_PATH", stranger.ca()).refuses(69, "certificate");
    let _worker = serve().env("TEMPORAL_TLS_SERVER_CA_CERT_PATH", pki.ca()).start();
    assert_eq!(temporal.workflow().result(call("echo", json!(1))), 1);
}

/// The dev server checks no key, so this one stands in for a server that does.
#[test]
fn the_api_key_is_sent_and_a_refusal_is_reported() {
    let (seen, keys) = mpsc::channel();
    let refuse = axum::Router::new().fallback(async move |headers: HeaderMap| {
        let _ = seen.send(headers.get("authorization").cloned());
        [("content-type", "application/grpc"), ("grpc-status", "16"), ("grpc-message", "expired")]
    });
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let address = listener.local_addr().unwrap().to_string();
    runtime.spawn(async { axum::serve(listener, refuse).await });

    let serve = Serve::bare().args(["--temporal", &address, "--task-queue", "q"]).env("TEMPORAL_TLS", "false");
    let said = serve.env("TEMPORAL_API_KEY", "marker-key\n").refuses(69, "expired");
    assert_eq!(keys.recv_timeout(PATIENCE).unwrap().unwrap(), "Bearer marker-key");
    assert!(!said.contains("marker-key"));
}
