//! The connection to Temporal, and what Penstock asks of it beside tasks.

use std::error::Error as _;
use std::time::{Duration, SystemTime};

use anyhow::{anyhow, bail};
use backon::Retryable;
use penstock_host::Outcome;
use temporalio_client::errors::ClientConnectError;
use temporalio_client::grpc::WorkflowService;
use temporalio_client::tonic::{Code, Request, Status};
use temporalio_client::{Connection, ConnectionOptions};
use temporalio_common::envconfig::{ConfigError, LoadClientConfigProfileOptions, load_client_config_profile};
use temporalio_common::protos::coresdk::activity_task::ActivityCancelReason;
use temporalio_common::protos::temporal::api::common::v1::WorkflowExecution;
use temporalio_common::protos::temporal::api::enums::v1::WorkflowExecutionStatus;
use temporalio_common::protos::temporal::api::workflowservice::v1::{
    DescribeWorkflowExecutionRequest, RecordActivityTaskHeartbeatRequest,
};

use super::timeouts;
use crate::backoff::backoff;
use crate::unreachable::Unreachable;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(15);
const WARM_UP_RETRIES: usize = 20;
/// Half a second on average.
const WARM_UP_DELAY: Duration = Duration::from_millis(667);
const HEARTBEAT_TIMEOUT: Duration = Duration::from_secs(2);
const DESCRIBE_TIMEOUT: Duration = Duration::from_secs(10);

/// Where and how to connect: the flag's address, and the rest as every Temporal SDK reads it.
pub(crate) struct Settings {
    options: ConnectionOptions,
    namespace: String,
}

impl Settings {
    pub(crate) fn from_env(address: Option<String>) -> anyhow::Result<Self> {
        // After its first line, an error in temporal.toml quotes the file, which may hold a key.
        let invalid = |error: ConfigError| {
            anyhow!("bad --temporal or TEMPORAL_* setting: {}", error.to_string().lines().next().unwrap_or_default())
        };
        let mut profile =
            load_client_config_profile(LoadClientConfigProfileOptions::default(), None).map_err(invalid)?;
        let Some(address) = address.or(profile.address.take()).filter(|address| !address.is_empty()) else {
            bail!("--task-queue needs a server: pass --temporal HOST:PORT, or set TEMPORAL_ADDRESS");
        };
        if address.contains(['@', '?']) {
            bail!("--temporal takes HOST:PORT; give credentials in TEMPORAL_API_KEY");
        }
        profile.address = Some(address);
        // A Secret made from a file ends in a newline, and an unset chart value is an empty variable.
        profile.api_key = profile.api_key.map(|key| key.trim().to_owned()).filter(|key| !key.is_empty());
        if profile.api_key.as_ref().is_some_and(|key| !key.bytes().all(|byte| byte.is_ascii_graphic())) {
            bail!("TEMPORAL_API_KEY may hold only printable ASCII characters, without spaces");
        }
        let namespace =
            profile.namespace.take().filter(|name| !name.is_empty()).unwrap_or_else(|| "default".to_owned());
        let options = ConnectionOptions::try_from(profile).map_err(|error| match error {
            ConfigError::LoadError(cause) => anyhow!(
                "cannot read the file that a TEMPORAL_TLS_*_PATH variable names: {cause}; PEM text goes in its _DATA form"
            ),
            error => invalid(error),
        })?;
        Ok(Self { options, namespace })
    }
}

#[derive(Clone)]
pub(super) struct Server {
    pub(super) connection: Connection,
    pub(super) namespace: String,
}

pub(super) struct RunInfo {
    pub(super) started_at: Option<SystemTime>,
    /// `None` while the run is open.
    pub(super) outcome: Option<Outcome>,
}

impl Server {
    pub(super) async fn connect(settings: Settings, identity: String) -> anyhow::Result<Self> {
        let Settings { mut options, namespace } = settings;
        options.identity = identity;
        let target = options.target.origin().ascii_serialization();
        let reason = match tokio::time::timeout(CONNECT_TIMEOUT, connect_when_up(options)).await {
            Ok(Ok(connection)) => {
                return Ok(Self { connection, namespace });
            }
            Ok(Err(ClientConnectError::TonicTransportError(error))) => {
                let causes = std::iter::successors(error.source(), |&cause| cause.source());
                causes.last().map_or_else(|| error.to_string(), ToString::to_string)
            }
            Ok(Err(ClientConnectError::SystemInfoCallError(status))) => describe(&status),
            // Its text would quote the header's value.
            Ok(Err(ClientConnectError::InvalidHeaders(_))) => {
                bail!("a TEMPORAL_GRPC_META_* variable is not a valid gRPC header");
            }
            Ok(Err(error)) => error.to_string(),
            Err(_) => format!("no answer in {} s", CONNECT_TIMEOUT.as_secs()),
        };
        bail!(Unreachable(format!(
            "cannot reach Temporal at {target}: {reason}; check --temporal, TEMPORAL_TLS and TEMPORAL_API_KEY"
        )))
    }

    /// Why an attempt should stop, by a heartbeat whose answer is awaited. No answer is no objection.
    pub(super) async fn objection(&self, task_token: Vec<u8>) -> Option<ActivityCancelReason> {
        let namespace = self.namespace.clone();
        let request = Request::new(RecordActivityTaskHeartbeatRequest { task_token, namespace, ..Default::default() });
        let mut connection = self.connection.clone();
        match tokio::time::timeout(HEARTBEAT_TIMEOUT, connection.record_activity_task_heartbeat(request)).await.ok()? {
            Ok(response) => response.get_ref().cancel_requested.then_some(ActivityCancelReason::Cancelled),
            Err(status) => (status.code() == Code::NotFound).then_some(ActivityCancelReason::NotFound),
        }
    }

    pub(super) async fn describe_run(&self, execution: &WorkflowExecution) -> Result<RunInfo, Status> {
        let request = Request::new(DescribeWorkflowExecutionRequest {
            namespace: self.namespace.clone(),
            execution: Some(execution.clone()),
        });
        let mut connection = self.connection.clone();
        let response = tokio::time::timeout(DESCRIBE_TIMEOUT, connection.describe_workflow_execution(request))
            .await
            .map_err(|_| Status::deadline_exceeded("no answer"))?;
        let info = match response {
            Ok(response) => response.into_inner().workflow_execution_info.unwrap_or_default(),
            // Deleted, so it will never complete.
            Err(status) if status.code() == Code::NotFound => {
                return Ok(RunInfo { started_at: None, outcome: Some(Outcome::Cancelled) });
            }
            Err(status) => return Err(status),
        };
        let outcome = match info.status() {
            WorkflowExecutionStatus::Completed | WorkflowExecutionStatus::ContinuedAsNew => Some(Outcome::Completed),
            WorkflowExecutionStatus::Failed | WorkflowExecutionStatus::TimedOut => Some(Outcome::Failed),
            WorkflowExecutionStatus::Canceled | WorkflowExecutionStatus::Terminated => Some(Outcome::Cancelled),
            _ => None,
        };
        Ok(RunInfo { started_at: timeouts::time(info.start_time), outcome })
    }
}

/// A server that is starting accepts connections a moment before it takes calls.
async fn connect_when_up(options: ConnectionOptions) -> Result<Connection, ClientConnectError> {
    let pauses = backoff(WARM_UP_DELAY, WARM_UP_DELAY).with_max_times(WARM_UP_RETRIES);
    let is_starting = |error: &ClientConnectError| matches!(error, ClientConnectError::SystemInfoCallError(status) if status.code() == Code::Unavailable);
    (|| Connection::connect(options.clone())).retry(pauses).when(is_starting).await
}

/// A status without its metadata.
pub(super) fn describe(status: &Status) -> String {
    format!("{} ({:?})", penstock_core::printable(status.message()), status.code())
}
