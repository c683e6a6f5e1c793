//! Two processes share a count of their outbound HTTP calls, while a third waits for quiet.
//!
//! `PENSTOCK_REDIS_URL=redis://127.0.0.1:6379 cargo run --example quiet_http --features tower`
//!
//! The first process serves a slow page on loopback, starts the two callers, and is the one that waits.

use std::time::Duration;

use axum::{Router, body::Body, extract::Path, routing::get};
use futures::future::try_join_all;
use http_body_util::BodyExt;
use hyper_util::{client::legacy::Client as HttpClient, rt::TokioExecutor};
use penstock_core::{Client, RedisConfig, Tracker, tower::TrackLayer};
use tokio::{net::TcpListener, process::Command, sync::watch};
use tower::{BoxError, Layer, ServiceExt};

const CALLS_EACH: u64 = 3;

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let redis = RedisConfig::from_env(None)?.ok_or("set PENSTOCK_REDIS_URL")?;
    let client = Client::builder().connect(redis).await?;
    let tracker = client.tracker("http")?;
    match std::env::args().nth(1) {
        Some(server) => call(tracker, &server).await?,
        None => wait(tracker).await?,
    }
    client.flush().await;
    Ok(())
}

async fn call(tracker: Tracker, server: &str) -> Result<(), BoxError> {
    let http = TrackLayer::new(tracker).layer(HttpClient::builder(TokioExecutor::new()).build_http());
    let fetch = async |number| {
        let request = http::Request::get(format!("http://{server}/{number}")).body(Body::empty())?;
        http.clone().oneshot(request).await?.into_body().collect().await
    };
    try_join_all((1..=CALLS_EACH).map(fetch)).await.map(drop)
}

async fn wait(tracker: Tracker) -> Result<(), BoxError> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let server = listener.local_addr()?.to_string();
    let (arrivals, mut arrived) = watch::channel(0);
    let page = async move |Path(number): Path<u64>| {
        arrivals.send_modify(|count| *count += 1);
        tokio::time::sleep(Duration::from_millis(300 * number)).await;
        println!("answered a call");
    };
    tokio::spawn(axum::serve(listener, Router::new().route("/{number}", get(page))).into_future());

    let start = || Command::new(std::env::current_exe()?).arg(&server).kill_on_drop(true).spawn();
    let mut callers = [start()?, start()?];
    tokio::time::timeout(Duration::from_secs(60), arrived.wait_for(|count| *count == 2 * CALLS_EACH)).await??;

    println!("waiting for quiet");
    tracker.wait_if_blocked(Duration::from_secs(60)).await?;
    println!("quiet");
    for caller in &mut callers {
        caller.wait().await?;
    }
    Ok(())
}
