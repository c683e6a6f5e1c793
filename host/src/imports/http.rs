//! Outbound `wasi:http`: only to allowed origins, over shared connections, counted in the tracker `http`.

use std::error::Error as _;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body::{Body, Frame};
use http_body_util::BodyExt;
use hyper_util::client::legacy;
use penstock_core::Part;
use tokio::time::Sleep;
use wasmtime_wasi_http::{Error as HttpError, RequestOptions, WasiBody, WasiHttpHooks};

use crate::Result;
use crate::awaited::Awaited;
use crate::holdings::Watched;
use crate::scope::Scope;
use crate::waits::{DEFAULT_WAIT, LONGEST_WAIT};

type Completion = Box<dyn Future<Output = Result<(), HttpError>> + Send>;

/// Sends the requests of one call.
pub(super) struct Sender(pub Option<Arc<Scope>>);

impl WasiHttpHooks for Sender {
    /// The pool writes it, in the form that the connection's HTTP version needs.
    fn set_host_header(&mut self) -> bool {
        false
    }

    fn send_request(
        &mut self,
        request: http::Request<WasiBody>,
        options: Option<RequestOptions>,
        _completion: Completion,
    ) -> Box<dyn Future<Output = Result<(http::Response<WasiBody>, Completion), HttpError>> + Send> {
        let scope = self.0.clone();
        Box::new(async move {
            let scope = scope.ok_or(HttpError::HttpRequestDenied)?;
            let response = send(scope, request, options.unwrap_or_default()).await?;
            Ok((response, Box::new(std::future::ready(Ok(()))) as Completion))
        })
    }
}

async fn send(
    scope: Arc<Scope>,
    request: http::Request<WasiBody>,
    options: RequestOptions,
) -> Result<http::Response<WasiBody>, HttpError> {
    let outbound = &scope.host().outbound;
    // CONNECT would reach any host through an allowed proxy.
    if request.method() == http::Method::CONNECT || !outbound.allows(request.uri()) {
        return Err(HttpError::HttpRequestDenied);
    }
    let pool = outbound.pool(&scope.host().tls).await.map_err(other)?;

    let (tracker, name) = &outbound.tracker;
    scope.holdings.check_room(1).map_err(other)?;
    let increment = scope.increment(tracker, None, DEFAULT_WAIT);
    let guard = scope.guest_wait(Awaited::Gate(tracker.clone()), increment).await.map_err(other)?;
    let counted = Watched::part(&scope.holdings, Part::Guard(name.clone(), guard));

    let bounded = |timeout: Option<Duration>| timeout.unwrap_or(DEFAULT_WAIT).min(LONGEST_WAIT);
    let response = tokio::time::timeout(bounded(options.first_byte_timeout), pool.request(request)).await;
    let response = response.map_err(|_| HttpError::HttpResponseTimeout)?.map_err(|error| classify(&error))?;
    let patience = bounded(options.between_bytes_timeout);
    Ok(response.map(|body| {
        let counted = (!body.is_end_stream()).then_some(counted);
        CountedBody { body, counted, patience, silence: None }.boxed_unsync()
    }))
}

fn other(error: impl ToString) -> HttpError {
    HttpError::InternalError(Some(error.to_string()))
}

fn classify(error: &legacy::Error) -> HttpError {
    let mut causes = Vec::new();
    let mut next = error.source();
    while let Some(cause) = next {
        let io = cause.downcast_ref::<std::io::Error>();
        match (io.map(std::io::Error::kind), cause.downcast_ref()) {
            (Some(std::io::ErrorKind::ConnectionRefused), _) => {
                return HttpError::ConnectionRefused;
            }
            (Some(std::io::ErrorKind::TimedOut), _) => return HttpError::ConnectionTimeout,
            (_, Some(rustls::Error::InvalidCertificate(_))) => {
                return HttpError::TlsCertificateError;
            }
            _ => causes.push(cause.to_string()),
        }
        // An I/O error's `source` skips the error that it wraps.
        next = io.and_then(std::io::Error::get_ref).map(|inner| inner as _).or_else(|| cause.source());
    }
    causes.dedup();
    if causes.is_empty() { other(error) } else { other(causes.join(": ")) }
}

/// A request counts as in flight until its response's body ends, fails or is dropped.
struct CountedBody {
    body: hyper::body::Incoming,
    counted: Option<Watched>,
    patience: Duration,
    silence: Option<Pin<Box<Sleep>>>,
}

impl Body for CountedBody {
    type Data = Bytes;
    type Error = HttpError;

    fn poll_frame(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, HttpError>>> {
        let Self { body, counted, patience, silence } = self.get_mut();
        let frame = match Pin::new(&mut *body).poll_frame(context) {
            Poll::Ready(frame) => frame.map(|frame| frame.map_err(HttpError::from)),
            Poll::Pending => {
                ready!(silence.get_or_insert_with(|| Box::pin(tokio::time::sleep(*patience))).as_mut().poll(context));
                Some(Err(HttpError::ConnectionReadTimeout))
            }
        };
        *silence = None;
        if !matches!(frame, Some(Ok(_))) || body.is_end_stream() {
            *counted = None;
        }
        Poll::Ready(frame)
    }
}
