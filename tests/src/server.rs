//! One real Redis or Valkey process.

use std::fmt::Write;
use std::fs;
use std::path::PathBuf;
use std::process::Stdio;

use parking_lot::Mutex;
use penstock_core::RedisConfig;
use redis::{FromRedisValue, RedisResult, Value};
use tempfile::TempDir;

use crate::{Clock, PATIENCE, Process, Signal, eventually, free_port, isolated, tool};

/// The user and password of the tests' own connections, so that a test may lock `default` out.
pub(crate) const ADMIN: &str = "testkit";

/// Names the program that runs where a test asks for none, so that a whole suite can run on another version.
const DEFAULT_PROGRAM: &str = "PENSTOCK_TEST_SERVER";

/// Chooses how a [`Redis`] starts.
#[derive(Clone, Debug, Default)]
pub struct RedisBuilder {
    pub(crate) program: Option<&'static str>,
    sentinel: bool,
    pub(crate) without_init: bool,
    tls_port: Option<u16>,
    lines: Vec<String>,
    clock: Option<(&'static str, PathBuf)>,
    snapshot: Option<Vec<u8>>,
}

impl RedisBuilder {
    /// Runs Valkey instead of Redis.
    pub fn valkey(mut self) -> Self {
        self.program = Some("valkey-server");
        self
    }

    /// Runs Redis 8, whichever version the machine has.
    pub fn redis_8(mut self) -> Self {
        self.program = Some("redis-server-8");
        self
    }

    /// Adds a line of `redis.conf`, such as `maxmemory 8mb`.
    pub fn config(mut self, line: impl Into<String>) -> Self {
        self.lines.push(line.into());
        self
    }

    /// Makes `clock` the server's wall clock.
    pub fn clock(mut self, clock: &Clock) -> Self {
        self.clock = Some(clock.variable());
        self
    }

    /// Starts the server from a snapshot of what `original` holds now.
    pub fn snapshot_of(self, original: &Redis) -> Self {
        self.snapshot(original.save())
    }

    /// Starts the server from the bytes of an RDB file.
    pub fn snapshot(mut self, rdb: Vec<u8>) -> Self {
        self.snapshot = Some(rdb);
        self.without_init()
    }

    /// Leaves the server empty, so that it holds grants back. Otherwise it is as `penstock init` leaves it.
    pub fn without_init(mut self) -> Self {
        self.without_init = true;
        self
    }

    /// Runs a Sentinel instead of a data server.
    pub fn sentinel(mut self) -> Self {
        self.sentinel = true;
        self.without_init()
    }

    pub(crate) fn tls_port(mut self, port: u16) -> Self {
        self.tls_port = Some(port);
        self.config(format!("tls-port {port}"))
    }

    /// Starts the server and waits until it answers.
    pub fn start(self) -> Redis {
        let default = std::env::var(DEFAULT_PROGRAM).unwrap_or_else(|_| "redis-server".to_owned());
        let redis = Redis {
            program: tool(self.program.unwrap_or(&default)),
            sentinel: self.sentinel,
            port: free_port(),
            tls_port: self.tls_port,
            clock: self.clock,
            dir: TempDir::with_prefix("penstock-redis-").expect("a folder for Redis"),
            process: Mutex::new(None),
        };
        let config = format!(
            "bind 127.0.0.1\nport {}\nsave \"\"\nlogfile redis.log\nenable-debug-command local\n\
             user {ADMIN} on >{ADMIN} ~* &* +@all\n{}\n",
            redis.port,
            self.lines.join("\n")
        );
        fs::write(redis.dir.path().join("redis.conf"), config).expect("write redis.conf");
        if let Some(snapshot) = self.snapshot {
            fs::write(redis.dir.path().join("dump.rdb"), snapshot).expect("write the snapshot");
        }
        redis.start_again();
        if !self.without_init {
            redis.init(0).expect("write the root");
        }
        redis
    }
}

/// A real server on a free loopback port, stopped on drop.
#[derive(Debug)]
pub struct Redis {
    // First, so that the server is gone before its folder is.
    process: Mutex<Option<Process>>,
    program: PathBuf,
    sentinel: bool,
    port: u16,
    tls_port: Option<u16>,
    clock: Option<(&'static str, PathBuf)>,
    dir: TempDir,
}

impl Redis {
    /// Starts a Redis with no password and no persistence.
    pub fn start() -> Self {
        Self::builder().start()
    }

    /// Starts choosing a server's settings.
    pub fn builder() -> RedisBuilder {
        RedisBuilder::default()
    }

    /// The port, which stays the same across restarts.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// The port that clients and other servers use: the TLS port, if there is one.
    pub fn client_port(&self) -> u16 {
        self.tls_port.unwrap_or(self.port)
    }

    /// `redis://127.0.0.1:PORT`.
    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    /// What a client in this process needs.
    pub fn config(&self) -> RedisConfig {
        RedisConfig::new(self.url()).expect("a valid URL")
    }

    /// A new connection that may run every command.
    pub fn connection(&self) -> RedisResult<redis::Connection> {
        let url = format!("redis://{ADMIN}:{ADMIN}@127.0.0.1:{}", self.port);
        let connection = redis::Client::open(url)?.get_connection_with_timeout(PATIENCE)?;
        connection.set_read_timeout(Some(PATIENCE))?;
        Ok(connection)
    }

    /// Writes a partition's root as `penstock init` would, without its second's wait: format 2, an epoch and a clock
    /// of 1, and no loss.
    pub(crate) fn init(&self, partition: usize) -> RedisResult<()> {
        let root = [&[2][..], &1_u64.to_be_bytes(), &1_u64.to_be_bytes(), &[0; 20]].concat();
        redis::cmd("SET").arg(format!("penstock:{{{partition}}}:root")).arg(root).exec(&mut self.connection()?)
    }

    /// Runs a raw command that may fail.
    pub fn try_query<T: FromRedisValue>(&self, command: &[&str]) -> RedisResult<T> {
        redis::Cmd::new().arg(command).query(&mut self.connection()?)
    }

    /// Runs a raw command and returns its reply: `redis.query::<u64>(&["DBSIZE"])`.
    #[track_caller]
    pub fn query<T: FromRedisValue>(&self, command: &[&str]) -> T {
        match self.try_query(command) {
            Ok(reply) => reply,
            Err(error) => panic!("{command:?} failed: {error}"),
        }
    }

    /// Runs a raw command for its effect: `redis.run(&["SCRIPT", "FLUSH"])`.
    #[track_caller]
    pub fn run(&self, command: &[&str]) {
        self.query::<Value>(command);
    }

    /// One field of `INFO`, such as `used_memory`; `None` if it is absent or the server is down.
    pub fn info(&self, field: &str) -> Option<String> {
        let info: String = self.try_query(&["INFO", "default"]).ok()?;
        info.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':')).map(str::to_owned)
    }

    /// Every key, sorted.
    pub fn keys(&self) -> Vec<String> {
        let keys: Vec<Vec<u8>> = self.query(&["KEYS", "*"]);
        let mut keys: Vec<String> = keys.iter().map(|key| String::from_utf8_lossy(key).into()).collect();
        keys.sort();
        keys
    }

    /// What the server has logged.
    pub fn log(&self) -> String {
        fs::read_to_string(self.dir.path().join("redis.log")).unwrap_or_default()
    }

    /// Saves what the server holds now, and returns the RDB file.
    pub fn save(&self) -> Vec<u8> {
        self.run(&["SAVE"]);
        fs::read(self.dir.path().join("dump.rdb")).expect("read the snapshot")
    }

    /// Kills the server. It starts again empty, unless it has an append-only file.
    pub fn stop(&self) {
        self.crash();
        let _ = fs::remove_file(self.dir.path().join("dump.rdb"));
    }

    /// Kills the server. It starts again from its last `SAVE`.
    pub fn crash(&self) {
        self.process.lock().take();
    }

    /// Shuts the server down cleanly. It starts again with all its data.
    pub fn stop_with_data(&self) {
        // A shutdown that works closes the connection instead of replying.
        let _ = self.try_query::<Value>(&["SHUTDOWN", "SAVE", "NOW"]);
        if let Some(mut process) = self.process.lock().take() {
            process.wait_for_exit();
        }
    }

    /// Starts a stopped server on its old port, and waits until it answers.
    pub fn start_again(&self) {
        let stderr = fs::File::create(self.dir.path().join("stderr")).expect("a file for stderr");
        let mut process = Process::spawn(
            isolated(&self.program)
                .arg(self.dir.path().join("redis.conf"))
                .args(self.sentinel.then_some("--sentinel"))
                .envs(self.clock.clone())
                .current_dir(self.dir.path())
                .stdin(Stdio::null())
                .stdout(Stdio::null())
                .stderr(stderr),
        );
        eventually("Redis answers", || {
            assert!(
                process.is_running(),
                "Redis did not start:\n{}{}",
                fs::read_to_string(self.dir.path().join("stderr")).unwrap_or_default(),
                self.log()
            );
            self.try_query::<String>(&["PING"]).is_ok()
        });
        *self.process.lock() = Some(process);
    }

    /// Restarts the server without its data.
    pub fn restart_empty(&self) {
        self.stop();
        self.start_again();
    }

    /// Restarts the server with all its data.
    pub fn restart_with_data(&self) {
        self.stop_with_data();
        self.start_again();
    }

    /// Kills the server, and starts it from an RDB file.
    pub fn restart_from(&self, rdb: &[u8]) {
        self.crash();
        fs::write(self.dir.path().join("dump.rdb"), rdb).expect("write the snapshot");
        self.start_again();
    }

    /// Freezes the server: its sockets stay open and silent until [`resume`](Self::resume).
    pub fn pause(&self) {
        self.signal(Signal::SIGSTOP);
    }

    /// Ends a [`pause`](Self::pause).
    pub fn resume(&self) {
        self.signal(Signal::SIGCONT);
    }

    fn signal(&self, signal: Signal) {
        if let Some(process) = self.process.lock().as_mut() {
            process.signal(signal);
        }
    }
}

/// Any text as one argument in `redis.conf`.
pub(crate) fn quoted(text: &str) -> String {
    let escaped = text.bytes().fold(String::new(), |mut out, byte| {
        let _ = write!(out, "\\x{byte:02x}");
        out
    });
    format!("\"{escaped}\"")
}
