//! The HTTP front door, and the probes.

mod access;
mod body;
mod call;
mod listener;
mod lists;
mod problem;

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result};
use axum::extract::State;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use axum::routing::{get, post};
use axum::{Router, middleware};
use penstock_core::printable;
use tokio::net::{TcpListener, TcpSocket};

use self::access::Access;
use self::body::Bodies;
use self::problem::Problem;
use super::metrics::Prometheus;
use super::service::Service;
use super::shutdown::Shutdown;

/// A burst of callers should meet the queue's 429, not the kernel's silence.
const BACKLOG: u32 = 4096;

/// What the routes share. It listens before there is a service, so that a slow start does not look like a dead one.
pub(super) struct Door {
    service: OnceLock<Arc<Service>>,
    shutdown: Shutdown,
    bodies: Bodies,
    metrics: Prometheus,
}

impl Door {
    pub(super) fn new(shutdown: Shutdown, max_body: usize, metrics: Prometheus) -> Arc<Self> {
        Arc::new(Self { service: OnceLock::new(), shutdown, bodies: Bodies::new(max_body), metrics })
    }

    pub(super) fn open(&self, service: Arc<Service>) {
        self.service.get_or_init(|| service);
    }

    fn service(&self) -> Result<&Arc<Service>, Problem> {
        let starting = || Problem::new(StatusCode::SERVICE_UNAVAILABLE, "starting", "the server is still starting");
        self.service.get().ok_or_else(starting)
    }

    pub(super) async fn serve_api(self: &Arc<Self>, address: &str) -> Result<SocketAddr> {
        let addresses = resolve("--listen", address).await?;
        let api = Router::new()
            .route("/v1/activities", get(lists::activities))
            .route("/v1/activities/{name}", post(call::call))
            .route("/v1/locks", get(lists::locks))
            .route("/v1/trackers", get(lists::trackers))
            .route_layer(middleware::from_fn_with_state(Access::from_env(&addresses)?, access::require))
            .route("/openapi.json", get(lists::openapi));
        self.serve(&addresses, api)
    }

    pub(super) async fn serve_probes(self: &Arc<Self>, address: &str) -> Result<SocketAddr> {
        self.serve(&resolve("--probe-listen", address).await?, Router::new())
    }

    fn serve(self: &Arc<Self>, addresses: &[SocketAddr], routes: Router<Arc<Self>>) -> Result<SocketAddr> {
        let address = addresses.first().context("the host name has no address")?;
        let listener = bind(*address).with_context(|| format!("cannot listen on {address}"))?;
        let address = listener.local_addr()?;
        let routes = routes
            .route("/healthz", get(async || "ok\n"))
            .route("/readyz", get(ready))
            .route("/metrics", get(metrics))
            .fallback(async || Problem::new(StatusCode::NOT_FOUND, "unknown_route", "there is no such route"))
            .method_not_allowed_fallback(async || {
                let detail = "this route takes only the methods in the Allow header";
                Problem::new(StatusCode::METHOD_NOT_ALLOWED, "wrong_method", detail)
            })
            .with_state(self.clone());
        tokio::spawn(listener::accept(listener, routes, self.shutdown.clone()));
        Ok(address)
    }
}

/// IPv4 first: a client of `localhost` tries it, whichever it prefers.
async fn resolve(flag: &str, address: &str) -> Result<Vec<SocketAddr>> {
    let found = tokio::net::lookup_host(address).await;
    let bad = || format!("{flag} takes HOST:PORT, such as 127.0.0.1:8080, not {}", printable(address));
    let mut addresses: Vec<_> = found.with_context(bad)?.collect();
    addresses.sort_by_key(SocketAddr::is_ipv6);
    Ok(addresses)
}

fn bind(address: SocketAddr) -> std::io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

/// Ready also while Redis is down: activities that need no lock go on, and every replica would be as unready.
async fn ready(State(door): State<Arc<Door>>) -> Result<&'static str, Problem> {
    if door.shutdown.draining.is_cancelled() {
        return Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, "shutting_down", "the server is shutting down"));
    }
    door.service().map(|_| "ok\n")
}

async fn metrics(State(door): State<Arc<Door>>) -> Result<impl IntoResponse, Problem> {
    let broken =
        |error: prometheus::Error| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, "internal", error.to_string());
    Ok(([(CONTENT_TYPE, prometheus::TEXT_FORMAT)], door.metrics.render().map_err(broken)?))
}
