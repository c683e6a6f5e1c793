//! The tower layers.

use std::{io, time::Duration};

use axum::body::Body;
use futures::{FutureExt, SinkExt, channel::mpsc};
use http::Response;
use http_body_util::BodyExt;
use penstock_core::{
    Client, Error, ErrorKind,
    tower::{LockLayer, TrackLayer},
};
use tower::{Layer, ServiceExt, service_fn};

use crate::conformance::{held_and_waiting, lock, tracker};

/// Answers with the body that it is given; fails with none.
async fn echo(body: Option<Body>) -> io::Result<Response<Body>> {
    body.map(Response::new).ok_or_else(|| io::Error::other("refused"))
}

fn stream() -> (mpsc::Sender<io::Result<&'static str>>, Option<Body>) {
    let (sender, chunks) = mpsc::channel(4);
    (sender, Some(Body::from_stream(chunks)))
}

#[tokio::test]
async fn a_request_counts_until_its_body_ends_fails_or_is_dropped() {
    let tracker = tracker(&Client::memory());
    let service = TrackLayer::new(tracker.clone()).layer(service_fn(echo));
    for ending in ["ends", "fails", "is dropped"] {
        let (mut chunks, body) = stream();
        let mut body = Some(service.clone().oneshot(body).await.unwrap().into_body());
        chunks.send(Ok("chunk")).await.unwrap();
        assert_eq!(body.as_mut().unwrap().frame().await.unwrap().unwrap().into_data().unwrap(), "chunk");
        assert!(tracker.is_blocked().await.unwrap());
        match ending {
            "ends" => chunks.close_channel(),
            "fails" => chunks.send(Err(io::Error::other("cut"))).await.unwrap(),
            _ => body = None,
        }
        if let Some(body) = &mut body {
            assert!(!matches!(body.frame().await, Some(Ok(_))));
        }
        assert!(!tracker.is_blocked().await.unwrap(), "after the body {ending}");
    }
}

#[tokio::test]
async fn a_failed_cancelled_or_empty_request_stops_counting() {
    let tracker = tracker(&Client::memory());
    let layer = TrackLayer::new(tracker.clone());
    assert_eq!(layer.layer(service_fn(echo)).oneshot(None).await.unwrap_err().to_string(), "refused");
    let _empty = layer.layer(service_fn(echo)).oneshot(Some(Body::empty())).await.unwrap();
    assert!(!tracker.is_blocked().await.unwrap());

    let silent = service_fn(|()| std::future::pending::<io::Result<Response<Body>>>());
    let mut call = Box::pin(layer.layer(silent).oneshot(()));
    assert!((&mut call).now_or_never().is_none() && tracker.is_blocked().await.unwrap());
    drop(call);
    assert!(!tracker.is_blocked().await.unwrap());
}

#[tokio::test]
async fn a_request_holds_a_permit_and_fails_when_that_is_lost() {
    let lock = lock(&Client::memory(), 1);
    let service = LockLayer::new(lock.clone()).timeout(Duration::ZERO).layer(service_fn(echo));
    let kind = |error: tower::BoxError| error.downcast::<Error>().unwrap().kind();
    let (_chunks, body) = stream();
    let mut body = service.clone().oneshot(body).await.unwrap().into_body();
    assert_eq!(kind(service.clone().oneshot(Some(Body::empty())).await.unwrap_err()), ErrorKind::Timeout);

    lock.revoke(lock.status().await.unwrap().holders[0].token).await.unwrap();
    assert_eq!(kind(body.frame().await.unwrap().unwrap_err()), ErrorKind::Lost);
    service.oneshot(Some(Body::from("done"))).await.unwrap().into_body().collect().await.unwrap();
    assert_eq!(held_and_waiting(&lock).await, (0, 0));
}
