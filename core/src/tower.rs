//! Layers that count or limit the requests of a tower service, client or server.
//!
//! Each keeps its guard or permit until the response body has ended, failed or been dropped. If the lease
//! is lost meanwhile, the request or its body fails with that [`Error`](crate::Error).

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
    time::{Duration, SystemTime},
};

use futures::{FutureExt, future::BoxFuture};
use http::{
    Response, StatusCode,
    header::{DATE, RETRY_AFTER},
};
use http_body::{Body, Frame, SizeHint};
use pin_project_lite::pin_project;
use tower::{BoxError, Layer, Service};

use crate::{Error, Lock, Tracker, proto::DEFAULT_WAIT};

/// Owns a guard or permit, and resolves if it is lost.
type Held = BoxFuture<'static, Error>;

type Responding<B> = BoxFuture<'static, Result<Response<HeldBody<B>>, BoxError>>;

/// Counts each request in a [`Tracker`]. At a closed gate, requests wait.
#[derive(Clone, Debug)]
pub struct TrackLayer {
    tracker: Tracker,
    timeout: Duration,
}

impl TrackLayer {
    /// Counts in this tracker.
    pub fn new(tracker: Tracker) -> Self {
        Self { tracker, timeout: DEFAULT_WAIT }
    }

    /// How long a request waits at a closed gate; 10 minutes unless set.
    #[must_use]
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }
}

/// Holds a permit of a [`Lock`] for each request.
///
/// A response has its permit's [`Token`](crate::Token) as an extension. With that, [`Lock::settle`] corrects the
/// request's cost for as long as the body has not ended.
#[derive(Clone, Debug)]
pub struct LockLayer<T = SameTerms> {
    lock: Lock,
    timeout: Duration,
    back_off: Option<Duration>,
    terms: T,
}

impl LockLayer {
    /// Takes permits of this lock, on this handle's terms.
    pub fn new(lock: Lock) -> Self {
        Self { lock, timeout: DEFAULT_WAIT, back_off: None, terms: SameTerms }
    }

    /// Lets `terms` give the handle a key, a weight or costs that depend on the request. Its error fails the request.
    #[must_use]
    pub fn per_request<R, T: Fn(&R, Lock) -> Result<Lock, Error>>(self, terms: T) -> LockLayer<T> {
        LockLayer { lock: self.lock, timeout: self.timeout, back_off: self.back_off, terms }
    }
}

impl<T> LockLayer<T> {
    /// How long a request waits for its permit; 10 minutes unless set. Zero sheds load.
    #[must_use]
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// On a 429, [backs off](Lock::back_off) for as long as its `Retry-After` says, or else for `otherwise`. That
    /// pauses everyone, unless the layer's own handle has a key. The response is passed on.
    #[must_use]
    pub fn back_off_on_429(self, otherwise: Duration) -> Self {
        Self { back_off: Some(otherwise), ..self }
    }
}

/// How a [`LockLayer`] comes from its handle to a request's. See [`LockLayer::per_request`].
pub trait Terms<R> {
    /// The handle that this request acquires with.
    ///
    /// # Errors
    /// If the request has a key or a cost that is not valid.
    fn of(&self, request: &R, lock: Lock) -> Result<Lock, Error>;
}

/// Every request has the terms of the layer's own handle.
#[derive(Clone, Copy, Debug)]
pub struct SameTerms;

impl<R> Terms<R> for SameTerms {
    fn of(&self, _: &R, lock: Lock) -> Result<Lock, Error> {
        Ok(lock)
    }
}

impl<R, F: Fn(&R, Lock) -> Result<Lock, Error>> Terms<R> for F {
    fn of(&self, request: &R, lock: Lock) -> Result<Lock, Error> {
        self(request, lock)
    }
}

/// The header is a number of seconds, or a date. That counts from the response's own, so the clocks need not agree.
fn retry_after<B>(response: &Response<B>) -> Option<Duration> {
    let text = response.headers().get(RETRY_AFTER)?.to_str().ok()?.trim();
    if text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.') {
        return Some(Duration::try_from_secs_f64(text.parse().ok()?).unwrap_or(Lock::LONGEST_BACK_OFF));
    }
    let sent = response.headers().get(DATE).and_then(|date| httpdate::parse_http_date(date.to_str().ok()?).ok());
    let until = httpdate::parse_http_date(text).ok()?;
    Some(until.duration_since(sent.unwrap_or_else(SystemTime::now)).unwrap_or_default())
}

/// The service that a [`TrackLayer`] makes.
#[derive(Clone, Debug)]
pub struct Tracked<S> {
    inner: S,
    layer: TrackLayer,
}

/// The service that a [`LockLayer`] makes.
#[derive(Clone, Debug)]
pub struct Locked<S, T = SameTerms> {
    inner: S,
    layer: LockLayer<T>,
}

impl<S> Layer<S> for TrackLayer {
    type Service = Tracked<S>;
    fn layer(&self, inner: S) -> Tracked<S> {
        Tracked { inner, layer: self.clone() }
    }
}

impl<S, T: Clone> Layer<S> for LockLayer<T> {
    type Service = Locked<S, T>;
    fn layer(&self, inner: S) -> Locked<S, T> {
        Locked { inner, layer: self.clone() }
    }
}

/// Takes the service that `poll_ready` was called on, leaving a clone.
fn take_ready<S: Clone>(service: &mut S) -> S {
    let clone = service.clone();
    std::mem::replace(service, clone)
}

async fn unless_lost<T>(
    lost: impl Future<Output = Error>,
    call: impl Future<Output = Result<T, impl Into<BoxError>>>,
) -> Result<T, BoxError> {
    tokio::select! {
        biased;
        error = lost => Err(error.into()),
        response = call => response.map_err(Into::into),
    }
}

impl<S, R, B> Service<R> for Tracked<S>
where
    S: Service<R, Response = Response<B>, Error: Into<BoxError>, Future: Send> + Clone + Send + 'static,
    R: Send + 'static,
    B: Body,
{
    type Response = Response<HeldBody<B>>;
    type Error = BoxError;
    type Future = Responding<B>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.inner.poll_ready(context).map_err(Into::into)
    }

    fn call(&mut self, request: R) -> Self::Future {
        let (mut inner, TrackLayer { tracker, timeout }) = (take_ready(&mut self.inner), self.layer.clone());
        Box::pin(async move {
            let guard = tracker.increment().timeout(timeout).await?;
            let response = unless_lost(guard.lost(), guard.scope(inner.call(request))).await?;
            Ok(response.map(|body| HeldBody::new(body, async move { guard.lost().await }.boxed())))
        })
    }
}

impl<S, T, R, B> Service<R> for Locked<S, T>
where
    T: Terms<R>,
    S: Service<R, Response = Response<B>, Error: Into<BoxError>, Future: Send> + Clone + Send + 'static,
    R: Send + 'static,
    B: Body,
{
    type Response = Response<HeldBody<B>>;
    type Error = BoxError;
    type Future = Responding<B>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.inner.poll_ready(context).map_err(Into::into)
    }

    fn call(&mut self, request: R) -> Self::Future {
        let (timeout, back_off) =
            (self.layer.timeout, self.layer.back_off.map(|pause| (self.layer.lock.clone(), pause)));
        let (mut inner, lock) = (take_ready(&mut self.inner), self.layer.terms.of(&request, self.layer.lock.clone()));
        Box::pin(async move {
            let acquire = lock?.acquire().timeout(timeout);
            let permit = acquire.await?;
            let mut response = unless_lost(permit.lost(), inner.call(request)).await?;
            if let Some((lock, otherwise)) = back_off.filter(|_| response.status() == StatusCode::TOO_MANY_REQUESTS) {
                // It is sent before the permit's release, so the next waiter is not let in between.
                lock.start_back_off(retry_after(&response).unwrap_or(otherwise));
            }
            response.extensions_mut().insert(permit.token());
            Ok(response.map(|body| HeldBody::new(body, async move { permit.lost().await }.boxed())))
        })
    }
}

pin_project! {
    /// A response body that keeps its request's guard or permit until it ends.
    pub struct HeldBody<B> {
        #[pin]
        body: B,
        // The mutex is never locked: it only makes the body `Sync`.
        held: Option<parking_lot::Mutex<Held>>,
    }
}

impl<B: Body> HeldBody<B> {
    fn new(body: B, held: Held) -> Self {
        Self { held: (!body.is_end_stream()).then(|| held.into()), body }
    }
}

impl<B> std::fmt::Debug for HeldBody<B> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("HeldBody").field("held", &self.held.is_some()).finish_non_exhaustive()
    }
}

impl<B: Body<Error: Into<BoxError>>> Body for HeldBody<B> {
    type Data = B::Data;
    type Error = BoxError;

    fn poll_frame(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<Frame<B::Data>, BoxError>>> {
        let mut this = self.project();
        if let Some(Poll::Ready(error)) = this.held.as_mut().map(|held| held.get_mut().poll_unpin(context)) {
            *this.held = None;
            return Poll::Ready(Some(Err(error.into())));
        }
        let frame = ready!(this.body.as_mut().poll_frame(context));
        if !matches!(frame, Some(Ok(_))) || this.body.is_end_stream() {
            *this.held = None;
        }
        Poll::Ready(frame.map(|frame| frame.map_err(Into::into)))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
