//! Outbound `wasi:http`: only to allowed origins, over shared connections, counted in the tracker `http`.

use std::error::Error as _;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body::{Body, Frame};
use http_body_util::BodyExt;
use hyper_rustls::{ConfigBuilderExt, HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::{self, connect::HttpConnector};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use penstock_core::{Client, Name, Tracker};
use tokio::sync::OnceCell;
use tokio::time::Sleep;
use wasmtime_wasi_http::{Error as HttpError, RequestOptions, WasiBody, WasiHttpHooks};

use crate::holdings::{Held, Holding};
use crate::host::blocking;
use crate::scope::{DEFAULT_WAIT, LONGEST_WAIT, Scope};
use crate::{AllowedHost, Result};

const TRACKER: &str = "http";
const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);
/// Below the minute after which many servers close an idle connection themselves.
const IDLE_TIMEOUT: Duration = Duration::from_secs(50);
const MAX_IDLE_PER_HOST: usize = 128;

type Pool = legacy::Client<HttpsConnector<HttpConnector>, WasiBody>;
type Completion = Box<dyn Future<Output = Result<(), HttpError>> + Send>;

/// What all of a host's guests share.
pub(crate) struct Outbound {
    allowed: Vec<AllowedHost>,
    tracker: (Tracker, Name),
    /// Made at the first request, since reading the system's CA roots takes a while.
    pool: OnceCell<Pool>,
}

impl Outbound {
    pub(crate) fn new(client: &Client, allowed: Vec<AllowedHost>) -> Result<Self> {
        Ok(Self { allowed, tracker: (client.tracker(TRACKER)?, Name::new(TRACKER)?), pool: OnceCell::new() })
    }
}

fn new_pool() -> Result<Pool, HttpError> {
    #[allow(deprecated, reason = "ring is the one provider in this build")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let tls =
        rustls::ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions().map_err(other)?;
    let tls = tls.clone().with_native_roots().unwrap_or_else(|error| {
        tracing::warn!(%error, "no CA roots, so HTTPS will fail; install ca-certificates or set SSL_CERT_FILE");
        tls.with_root_certificates(rustls::RootCertStore::empty())
    });

    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
    let connector = HttpsConnectorBuilder::new()
        .with_tls_config(tls.with_no_client_auth())
        .https_or_http()
        .enable_all_versions()
        .wrap_connector(tcp);
    Ok(legacy::Client::builder(TokioExecutor::new())
        .pool_timer(TokioTimer::new())
        .pool_idle_timeout(IDLE_TIMEOUT)
        .pool_max_idle_per_host(MAX_IDLE_PER_HOST)
        .build(connector))
}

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
    if request.method() == http::Method::CONNECT || !outbound.allowed.iter().any(|host| host.allows(request.uri())) {
        return Err(HttpError::HttpRequestDenied);
    }
    let pool = outbound.pool.get_or_try_init(|| async { blocking(new_pool).await.map_err(other)? }).await?;

    let (tracker, name) = &outbound.tracker;
    scope.holdings.check_room(1).map_err(other)?;
    let guard = super::wait(&scope, scope.increment(tracker, name, None, DEFAULT_WAIT)).await.map_err(other)?;
    let counted = Holding::new(&scope, Held::Guard(guard, name.clone()));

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
    counted: Option<Holding>,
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
