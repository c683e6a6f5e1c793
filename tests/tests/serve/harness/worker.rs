//! A `penstock serve` process, and its HTTP API.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Write;
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread::{self, JoinHandle};

use penstock_testkit::{PATIENCE, Process, Redis, binary, cache_dir, eventually, free_port, isolated};
use reqwest::Method;
use reqwest::blocking::{Client, RequestBuilder};
use reqwest::header::HeaderMap;
use serde_json::Value;
use tempfile::TempDir;

use super::{Temporal, guest};

/// `penstock`, with nothing of the developer's own but the compile cache.
pub fn penstock(home: &Path) -> Command {
    let mut command = isolated(binary("penstock"));
    command.current_dir(home).env("HOME", home).env("PENSTOCK_CACHE", cache_dir());
    for name in ["XDG_DATA_HOME", "XDG_CONFIG_HOME", "XDG_STATE_HOME", "DOCKER_CONFIG", "CLEANUP_BASE_PATHS"] {
        command.env_remove(name);
    }
    command.env_remove("ATLAN_CLEANUP_BASE_PATHS").env_remove("APPLICATION_NAME");
    command
}

pub struct Serve {
    command: Command,
    home: TempDir,
    port: u16,
    host: &'static str,
}

impl Serve {
    /// With no component, and with limits of its own unless it is given a Redis.
    pub fn bare() -> Self {
        let home = TempDir::new().expect("a temporary folder");
        let mut command = penstock(home.path());
        command.arg("serve").env("PENSTOCK_REDIS_URL", "memory://");
        Self { command, home, port: free_port(), host: "127.0.0.1" }
    }

    /// With the example and probe components.
    pub fn new() -> Self {
        Self::bare().args([guest("examples"), guest("probes")])
    }

    pub fn args(mut self, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        self.command.args(args);
        self
    }

    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.command.env(name, value);
        self
    }

    pub fn listen_on(mut self, host: &'static str) -> Self {
        self.host = host;
        self
    }

    pub fn redis(self, redis: &Redis) -> Self {
        self.args(["--redis", &redis.url()])
    }

    pub fn without_url(mut self) -> Self {
        self.command.env_remove("PENSTOCK_REDIS_URL");
        self
    }

    pub fn temporal(self, temporal: &Temporal) -> Self {
        self.args(["--temporal", temporal.address(), "--task-queue", "penstock"])
    }

    /// Declares one Lock, as `-f` does.
    pub fn lock(self, name: &str, spec: Value) -> Self {
        let path = self.home.path().join(format!("{name}.yaml"));
        let yaml = format!("apiVersion: penstock.dev/v1alpha1\nkind: Lock\nmetadata: {{name: {name}}}\nspec: {spec}\n");
        fs::write(&path, yaml).expect("a manifest");
        self.args([OsStr::new("-f"), path.as_os_str()])
    }

    /// Does not wait for it to be ready.
    pub fn spawn(mut self) -> Worker {
        let log = self.home.path().join("serve.log");
        self.command.args(["--listen", &format!("{}:{}", self.host, self.port)]);
        self.command.stderr(File::create(&log).expect("a log file"));
        Worker {
            process: Process::spawn(&mut self.command),
            client: super::http_client().timeout(PATIENCE).build().expect("an HTTP client"),
            port: self.port,
            log,
            _home: self.home,
        }
    }

    pub fn start(self) -> Worker {
        let mut worker = self.spawn();
        eventually("the worker is ready", || {
            assert!(worker.process.is_running(), "the worker ended");
            let ready = worker.request(Method::GET, "/readyz").send();
            ready.is_ok_and(|response| response.status().is_success())
        });
        worker
    }

    /// Asserts that it refuses to start with this exit code and these words, and gives all that it said.
    #[track_caller]
    pub fn refuses(self, code: i32, expected: &str) -> String {
        let mut worker = self.spawn();
        assert_eq!(worker.process.wait_for_exit().code(), Some(code));
        let log = worker.log();
        assert!(log.contains(expected), "it did not say {expected:?}");
        log
    }
}

pub struct Worker {
    pub process: Process,
    client: Client,
    port: u16,
    log: PathBuf,
    _home: TempDir,
}

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    pub headers: HeaderMap,
    /// A string, where it is not JSON.
    pub body: Value,
}

impl Answer {
    pub fn to(request: RequestBuilder) -> Self {
        let response = request.send().expect("an answer");
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        let text = response.text().expect("a body");
        Self { status, headers, body: serde_json::from_str(&text).unwrap_or(Value::String(text)) }
    }

    #[track_caller]
    pub fn ok(self) -> Value {
        assert_eq!(self.status, 200, "{}", self.body);
        self.body
    }

    /// Asserts that this is a whole problem document, and gives it.
    #[track_caller]
    pub fn problem(self, status: u16, kind: &str) -> Value {
        assert_eq!((self.status, &self.body["kind"]), (status, &Value::from(kind)), "{}", self.body);
        assert_eq!(self.headers["content-type"], "application/problem+json");
        assert_eq!(self.body["status"], status);
        assert!(self.body["title"].is_string() && self.body["detail"].is_string());
        assert_eq!(self.headers.contains_key("retry-after"), matches!(status, 429 | 503));
        self.body
    }
}

impl Worker {
    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.client.request(method, self.url() + path)
    }

    pub fn get(&self, path: &str) -> Answer {
        Answer::to(self.request(Method::GET, path))
    }

    /// `activity` may end in a query.
    pub fn post(&self, activity: &str) -> RequestBuilder {
        self.request(Method::POST, &format!("/v1/activities/{activity}"))
    }

    pub fn call(&self, activity: &str, input: Value) -> Answer {
        Answer::to(self.post(activity).json(&input))
    }

    pub fn call_in_background(&self, activity: &str, input: Value) -> impl FnOnce() -> Answer + use<> {
        let request = self.post(activity).json(&input);
        let thread: JoinHandle<Answer> = thread::spawn(|| Answer::to(request));
        || thread.join().expect("the call is answered")
    }

    /// Starts a call, which is hung up when the connection is dropped.
    pub fn dial(&self, activity: &str, input: Value) -> TcpStream {
        let mut stream = TcpStream::connect(("127.0.0.1", self.port)).expect("a connection");
        let body = input.to_string();
        let head =
            format!("POST /v1/activities/{activity} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}", body.len());
        write!(stream, "{head}\r\n\r\n{body}").expect("the request is sent");
        stream
    }

    /// The fleet's held weight and number of waiters.
    pub fn usage(&self, lock: &str) -> (u64, u64) {
        let all = self.get("/v1/locks").ok();
        let status = all["locks"].as_array().expect("a list").iter().find(|status| status["name"] == lock);
        let number = |field: &str| status.map_or(0, |status| status[field].as_u64().expect("a number"));
        (number("held"), number("waiting"))
    }

    #[track_caller]
    pub fn await_usage(&self, lock: &str, held: u64, waiting: u64) {
        eventually(&format!("{lock} has {held} held and {waiting} waiting"), || self.usage(lock) == (held, waiting));
    }

    /// The sum of the series whose line begins so.
    pub fn metric(&self, series: &str) -> f64 {
        let text = self.get("/metrics").ok();
        let lines = text.as_str().expect("text").lines().filter(|line| line.starts_with(series));
        lines.filter_map(|line| line.rsplit_once(' ')?.1.parse::<f64>().ok()).sum()
    }

    #[track_caller]
    pub fn await_metric(&self, series: &str, value: u32) {
        eventually(&format!("{series} is {value}"), || self.metric(series) == f64::from(value));
    }

    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).expect("the log")
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        if thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            eprintln!("--- the end of the worker's log\n{}", lines[lines.len().saturating_sub(25)..].join("\n"));
        }
    }
}
