//! A host with the example and probe components loaded, in a folder of its own.

use std::ffi::OsStr;
use std::fmt::Debug;
use std::path::{Path, PathBuf};
use std::time::Duration;

use penstock_core::{Client, Lock, MaxLocks, Permit};
use penstock_data::store::Store;
use penstock_host::{CallBuilder, Component, Error, ErrorKind, Host, HostBuilder, RetryPolicy, Run};
use penstock_testkit::{eventually_async, isolated, repo_root, within};
use serde_json::Value;
use tempfile::TempDir;
use tokio::task::JoinHandle;

/// A deadline that no passing test reaches.
pub const LONG: Duration = Duration::from_secs(120);

pub fn guest(name: &str) -> PathBuf {
    let path = repo_root().join("wasm-guest/dist").join(name);
    assert!(path.exists(), "{} is missing: run `make guests`", path.display());
    path
}

/// Retries are off, and nothing is written outside `folder` but compiled code.
pub fn builder(client: &Client, folder: &Path) -> HostBuilder {
    Host::builder(client.clone())
        .cache_dir(Some(Path::new(env!("CARGO_TARGET_TMPDIR")).join("compiled")))
        .output_root(folder.join("output"))
        .state_store(Store::open(folder.join("state").to_str().unwrap(), "app").unwrap())
        .retry(RetryPolicy::none())
}

pub struct Rig {
    pub client: Client,
    pub host: Host,
    pub run: Run,
    components: Vec<Component>,
    folder: TempDir,
}

impl Rig {
    pub async fn new() -> Self {
        Self::with(|builder, _| builder).await
    }

    pub async fn with(configure: impl FnOnce(HostBuilder, &Path) -> HostBuilder) -> Self {
        Self::on(Client::memory(), configure).await
    }

    pub async fn on(client: Client, configure: impl FnOnce(HostBuilder, &Path) -> HostBuilder) -> Self {
        let folder = TempDir::new().unwrap();
        let host = configure(builder(&client, folder.path()), folder.path()).build().unwrap();
        let mut components = Vec::new();
        for name in ["examples.wasm", "probes.wasm"] {
            components.push(host.load(guest(name)).await.unwrap());
        }
        components.push(host.builtins(&components));
        let run = host.run().workflow_id("wf").run_id("run-1").start().unwrap();
        Self { client, host, run, components, folder }
    }

    pub fn path(&self, relative: &str) -> PathBuf {
        self.folder.path().join(relative)
    }

    pub fn activity(&self, name: &str) -> penstock_host::Activity {
        self.components.iter().find_map(|component| component.activity(name).ok()).unwrap()
    }

    pub fn call(&self, name: &str, input: Value) -> CallBuilder {
        self.run.call(&self.activity(name), input.to_string()).timeout(LONG)
    }

    pub async fn ok(&self, name: &str, input: Value) -> Value {
        parsed(self.call(name, input).await)
    }

    /// The lock as the probes name it: one permit.
    pub fn lock(&self, name: &str) -> Lock {
        self.client.lock(name).unwrap().max_locks(MaxLocks::new(1).unwrap())
    }

    pub async fn hold(&self, name: &str) -> Permit {
        within("the test's own permit", self.lock(name).acquire()).await.unwrap()
    }

    pub async fn until_lock(&self, name: &str, held: u64, waiting: u64) {
        eventually_async(&format!("{name} has {held} held and {waiting} waiting"), async || {
            let status = self.lock(name).status().await.unwrap();
            (status.held, status.waiting) == (held, waiting)
        })
        .await;
    }

    pub async fn until_count(&self, tracker: &str, count: u64) {
        let tracker = self.client.tracker(tracker).unwrap();
        eventually_async(&format!("the count is {count}"), async || tracker.status().await.unwrap().count == count)
            .await;
    }
}

pub fn spawn(call: CallBuilder) -> JoinHandle<Result<String, Error>> {
    tokio::spawn(call.into_future())
}

pub async fn join(call: JoinHandle<Result<String, Error>>) -> Result<String, Error> {
    within("the call ends", call).await.unwrap()
}

#[track_caller]
pub fn parsed(result: Result<String, Error>) -> Value {
    serde_json::from_str(&result.unwrap()).unwrap()
}

/// Asserts a failure of this kind, whose message has `part` in it.
#[track_caller]
pub fn fails<T: Debug>(result: Result<T, Error>, kind: ErrorKind, part: &str) -> Error {
    let error = result.expect_err("it should fail");
    assert_eq!(error.kind(), kind, "{error}");
    assert!(error.message().contains(part), "{part:?} is not in: {error}");
    error
}

/// Writes a file, with its folders.
pub fn put(path: &Path, text: &str) {
    std::fs::create_dir_all(path.parent().unwrap()).unwrap();
    std::fs::write(path, text).unwrap();
}

const CHILD: &str = "HOST_TEST_CHILD";

/// Whether this is the process that [`rerun`] started.
pub fn is_child() -> bool {
    std::env::var_os(CHILD).is_some()
}

/// Runs the current test again in a process of its own, for what is global to one: the
/// environment, limits and telemetry. `shell` runs first. Gives the child's stderr.
pub fn rerun(shell: &str, env: &[(&str, &OsStr)]) -> String {
    let output = isolated("sh")
        .args(["-c", &format!("{shell}\nexec \"$@\""), "sh"])
        .arg(std::env::current_exe().unwrap())
        .args(["--exact", std::thread::current().name().unwrap(), "--nocapture"])
        .env(CHILD, "1")
        .envs(env.iter().copied())
        .output()
        .unwrap();
    let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    assert!(output.status.success() && stdout.contains("1 passed"), "{stdout}{stderr}");
    stderr
}
