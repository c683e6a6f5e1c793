//! An OTLP collector on loopback that keeps what it is sent, over HTTP and gRPC.

use std::sync::Arc;

use axum::{Router, body::Bytes, extract::State, http::HeaderMap, routing::post};
use opentelemetry_proto::tonic::{
    collector::{logs::v1 as logs, metrics::v1 as metrics, trace::v1 as trace},
    logs::v1::ResourceLogs,
    metrics::v1::ResourceMetrics,
    trace::v1::ResourceSpans,
};
use parking_lot::Mutex;
use prost::Message;
use tokio::{net::TcpListener, runtime::Runtime};
use tonic::{Request, Response, Status, service::Routes};

#[derive(Default)]
pub struct Received {
    pub spans: Vec<ResourceSpans>,
    pub metrics: Vec<ResourceMetrics>,
    pub logs: Vec<ResourceLogs>,
    /// The `x-team` header of each request.
    pub teams: Vec<Option<String>>,
}

#[derive(Clone, Default)]
struct Sink(Arc<Mutex<Received>>);

pub struct Collector {
    pub url: String,
    sink: Sink,
    _runtime: Runtime,
}

macro_rules! signal {
    ($handler:ident, $service:path, $request:ty, $response:ty, $field:ident => $kept:ident) => {
        async fn $handler(State(sink): State<Sink>, headers: HeaderMap, body: Bytes) {
            let request = <$request>::decode(body).expect("OTLP as protobuf");
            sink.note(&headers);
            sink.0.lock().$kept.extend(request.$field);
        }

        #[tonic::async_trait]
        impl $service for Sink {
            async fn export(&self, request: Request<$request>) -> Result<Response<$response>, Status> {
                self.note(&request.metadata().clone().into_headers());
                self.0.lock().$kept.extend(request.into_inner().$field);
                Ok(Response::new(<$response>::default()))
            }
        }
    };
}

signal!(take_spans, trace::trace_service_server::TraceService,
    trace::ExportTraceServiceRequest, trace::ExportTraceServiceResponse, resource_spans => spans);
signal!(take_metrics, metrics::metrics_service_server::MetricsService,
    metrics::ExportMetricsServiceRequest, metrics::ExportMetricsServiceResponse, resource_metrics => metrics);
signal!(take_logs, logs::logs_service_server::LogsService,
    logs::ExportLogsServiceRequest, logs::ExportLogsServiceResponse, resource_logs => logs);

impl Sink {
    fn note(&self, headers: &HeaderMap) {
        let team = headers.get("x-team").map(|value| value.to_str().unwrap().to_owned());
        self.0.lock().teams.push(team);
    }
}

impl Collector {
    pub fn http() -> Self {
        Self::start(|sink| {
            Router::new()
                .route("/v1/traces", post(take_spans))
                .route("/v1/metrics", post(take_metrics))
                .route("/v1/logs", post(take_logs))
                .with_state(sink)
        })
    }

    pub fn grpc() -> Self {
        Self::start(|sink| {
            Routes::new(trace::trace_service_server::TraceServiceServer::new(sink.clone()))
                .add_service(metrics::metrics_service_server::MetricsServiceServer::new(sink.clone()))
                .add_service(logs::logs_service_server::LogsServiceServer::new(sink))
                .into_axum_router()
        })
    }

    fn start(routes: impl FnOnce(Sink) -> Router) -> Self {
        let runtime = Runtime::new().unwrap();
        let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let sink = Sink::default();
        runtime.spawn(axum::serve(listener, routes(sink.clone())).into_future());
        Self { url, sink, _runtime: runtime }
    }

    pub fn take(&self) -> Received {
        std::mem::take(&mut self.sink.0.lock())
    }
}
