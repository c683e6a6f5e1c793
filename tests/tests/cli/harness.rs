//! A scratch folder to run `penstock` in, with or without a Redis.

use std::{
    fs::{self, File},
    io::Write,
    os::unix::{fs::PermissionsExt, process::CommandExt},
    path::{Path, PathBuf},
    process::{Command, Stdio},
    sync::Once,
};

use nix::unistd::{Pid, setsid};
use penstock_testkit::{Process, Redis, Signal, binary, cache_dir, eventually, isolated, repo_root};
use serde_json::Value;
use tempfile::{NamedTempFile, TempDir};

/// A shell command that says it has started, and ends when `NAME.go` appears or its folder goes.
pub fn until_go(name: &str) -> String {
    format!("echo $$ > {name}.pid; until [ -e {name}.go ] || [ ! -e {name}.pid ]; do sleep 0.02; done")
}

pub fn lock_yaml(name: &str, spec: &str) -> String {
    format!("apiVersion: penstock.dev/v1alpha1\nkind: Lock\nmetadata:\n  name: {name}\nspec:\n  {spec}\n")
}

pub fn tracker_yaml(name: &str, spec: &str) -> String {
    lock_yaml(name, spec).replace("kind: Lock", "kind: Tracker")
}

/// The fenced blocks of some Markdown.
pub fn fenced(markdown: &str) -> Vec<String> {
    let blocks = markdown.split("\n```").skip(1).step_by(2);
    blocks.map(|block| block.split_once('\n').unwrap().1.to_owned()).collect()
}

pub struct Site {
    redis: Option<Redis>,
    dir: TempDir,
}

impl Site {
    pub fn with_redis() -> Self {
        Self::with(Some(Redis::start()))
    }

    /// With a Redis in which the tracker `name` is declared.
    pub fn with_tracker(name: &str) -> Self {
        let site = Self::with_redis();
        site.apply(&tracker_yaml(name, "{}"));
        site
    }

    pub fn alone() -> Self {
        Self::with(None)
    }

    pub fn with(redis: Option<Redis>) -> Self {
        let dir = TempDir::with_prefix("penstock-cli-").unwrap();
        Self { redis, dir }
    }

    pub fn redis(&self) -> &Redis {
        self.redis.as_ref().expect("a site with Redis")
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), content).unwrap();
    }

    /// Another process writes it, since a file that this one has had open may be "busy" to exec.
    pub fn write_program(&self, name: &str, script: &str) {
        self.program("tee").arg(name).feed(script).ok();
        fs::set_permissions(self.path(name), fs::Permissions::from_mode(0o755)).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap_or_default()
    }

    pub fn has(&self, name: &str) -> bool {
        self.path(name).exists()
    }

    /// The process whose id a command writes to `NAME.pid`, once it has.
    pub fn started(&self, name: &str) -> Pid {
        let file = format!("{name}.pid");
        eventually(&format!("{name} starts"), || self.read(&file).ends_with('\n'));
        Pid::from_raw(self.read(&file).trim().parse().unwrap())
    }

    pub fn go(&self, name: &str) {
        self.write(&format!("{name}.go"), "");
    }

    /// A program in its own session, so that it never has the developer's terminal.
    pub fn program(&self, program: impl AsRef<Path>) -> Command {
        let mut command = isolated(program.as_ref());
        let penstock = binary("penstock");
        let path = format!("{}:{}", penstock.parent().unwrap().display(), std::env::var("PATH").unwrap());
        command.current_dir(self.dir.path()).env("PATH", path).stdin(Stdio::null());
        command.env("PENSTOCK_CACHE", cache_dir()).env("XDG_DATA_HOME", self.path("share"));
        for name in ["APPLICATION_NAME", "CLEANUP_BASE_PATHS", "ATLAN_CLEANUP_BASE_PATHS", "TRACEPARENT", "NO_COLOR"] {
            command.env_remove(name);
        }
        if let Some(redis) = &self.redis {
            command.env("PENSTOCK_REDIS_URL", redis.url());
        }
        #[expect(unsafe_code, reason = "only pre_exec can start a session")]
        // SAFETY: these are plain system calls, and no handler is installed.
        unsafe {
            command.pre_exec(|| {
                // A test run that was started in the background inherits these as ignored.
                for signal in [Signal::SIGINT, Signal::SIGQUIT, Signal::SIGHUP] {
                    nix::sys::signal::signal(signal, nix::sys::signal::SigHandler::SigDfl)?;
                }
                Ok(setsid().map(drop)?)
            });
        }
        command
    }

    /// `penstock` with these space-separated arguments.
    pub fn penstock(&self, arguments: &str) -> Command {
        let mut command = self.program(binary("penstock"));
        command.args(arguments.split_whitespace());
        command
    }

    /// Makes the example component `examples.wasm` in this folder.
    pub fn add_examples(&self) {
        let examples = repo_root().join("wasm-guest/dist/examples.wasm");
        assert!(examples.is_file(), "{} is missing: run `make guests`", examples.display());
        if !self.has("examples.wasm") {
            std::os::unix::fs::symlink(examples, self.path("examples.wasm")).unwrap();
        }
        // Compiled once into the cache, and not by every test that starts at the same time.
        static COMPILED: Once = Once::new();
        COMPILED.call_once(|| assert!(self.penstock("inspect examples.wasm").output().unwrap().status.success()));
    }

    /// `penstock run examples.wasm ARGUMENTS`.
    pub fn run(&self, arguments: &str) -> Command {
        self.add_examples();
        self.penstock(&format!("run examples.wasm {arguments}"))
    }

    /// `penstock exec FLAGS -- sh -c SCRIPT`.
    pub fn exec(&self, flags: &str, script: &str) -> Command {
        let mut command = self.penstock(&format!("exec {flags} -- sh -c"));
        command.arg(script);
        command
    }

    /// Starts a command that runs under `flags` until [`Self::go`], and waits until it does.
    pub fn hold(&self, name: &str, flags: &str) -> Running {
        let running = self.exec(flags, &until_go(name)).env("PENSTOCK_INSTANCE", name).start();
        self.started(name);
        running
    }

    #[track_caller]
    pub fn apply(&self, yaml: &str) {
        self.penstock("apply -f -").feed(yaml).ok();
    }

    pub fn status(&self) -> Value {
        self.penstock("status -o json").run().ok().json()
    }

    /// The status of the lock or tracker `name`, or null.
    pub fn status_of(&self, name: &str) -> Value {
        let status = self.status();
        let mut all = ["locks", "trackers"].into_iter().flat_map(|kind| status[kind].as_array().unwrap());
        all.find(|each| each["name"] == name).cloned().unwrap_or_default()
    }

    #[track_caller]
    pub fn until(&self, name: &str, field: &str, value: impl Into<Value>) {
        let value = value.into();
        eventually(&format!("{field} of {name} is {value}"), || self.status_of(name)[field] == value);
    }
}

/// Whether the process exists and is no zombie.
pub fn is_alive(pid: Pid) -> bool {
    state_of(pid).is_some_and(|state| state != 'Z')
}

pub fn state_of(pid: Pid) -> Option<char> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    stat.rsplit_once(") ")?.1.chars().next()
}

pub trait Launch {
    fn start(&mut self) -> Running;

    fn run(&mut self) -> Ran {
        self.start().finish()
    }

    fn feed(&mut self, stdin: impl AsRef<[u8]>) -> Ran;
}

impl Launch for Command {
    fn start(&mut self) -> Running {
        let (stdout, stderr) = (NamedTempFile::new().unwrap(), NamedTempFile::new().unwrap());
        let append = |file: &NamedTempFile| File::options().append(true).open(file).unwrap();
        Running { process: Process::spawn(self.stdout(append(&stdout)).stderr(append(&stderr))), stdout, stderr }
    }

    fn feed(&mut self, stdin: impl AsRef<[u8]>) -> Ran {
        let mut running = self.stdin(Stdio::piped()).start();
        running.process.stdin.take().unwrap().write_all(stdin.as_ref()).unwrap();
        running.finish()
    }
}

pub struct Running {
    pub process: Process,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

impl Running {
    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.process.id().cast_signed())
    }

    pub fn signal(&mut self, signal: Signal) {
        self.process.signal(signal);
    }

    pub fn stdout(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.stdout).unwrap()).into()
    }

    pub fn stderr(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.stderr).unwrap()).into()
    }

    #[track_caller]
    pub fn finish(mut self) -> Ran {
        Ran {
            code: self.process.wait_for_exit().code(),
            stdout: self.stdout(),
            stderr: fs::read_to_string(&self.stderr).unwrap(),
        }
    }
}

#[derive(Debug)]
pub struct Ran {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Ran {
    #[track_caller]
    pub fn ok(self) -> Self {
        self.exits(0)
    }

    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "stdout: {:.2000}\nstderr: {:.2000}", self.stdout, self.stderr);
        self
    }

    /// Asserts that stderr has each of `parts`.
    #[track_caller]
    pub fn says(self, parts: &[&str]) -> Self {
        assert_has(&self.stderr, parts);
        self
    }

    /// Asserts that stdout has each of `parts`.
    #[track_caller]
    pub fn prints(self, parts: &[&str]) -> Self {
        assert_has(&self.stdout, parts);
        self
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error}: {self:?}"))
    }

    pub fn lines(&self) -> Vec<Value> {
        json_lines(&self.stdout)
    }
}

/// The complete lines of `text`, as JSON.
pub fn json_lines(text: &str) -> Vec<Value> {
    let lines = text.split_inclusive('\n').filter(|line| line.ends_with('\n'));
    lines.map(|line| serde_json::from_str(line).unwrap_or_else(|error| panic!("{error}: {line}"))).collect()
}

#[track_caller]
pub fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "no {part:?} in:\n{text}");
    }
}

/// The most commands that were running at once, from a log in which each writes `+` and then `-`.
pub fn most_at_once(log: &str) -> i32 {
    let running = log.lines().scan(0, |running, line| {
        *running += if line.starts_with('+') { 1 } else { -1 };
        Some(*running)
    });
    running.max().unwrap_or(0)
}

pub fn utf16(text: &str, big_endian: bool) -> Vec<u8> {
    let bytes = |unit: u16| {
        if big_endian { unit.to_be_bytes() } else { unit.to_le_bytes() }
    };
    text.encode_utf16().flat_map(bytes).collect()
}

/// `text` as editors and Windows tools save it.
pub fn encodings(text: &str) -> Vec<(&'static str, Vec<u8>)> {
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    vec![
        ("CRLF", text.replace('\n', "\r\n").into()),
        ("CR", text.replace('\n', "\r").into()),
        ("blank lines", format!("\n\n{}", text.replace('\n', "\n  \n")).into()),
        ("no final newline", text.trim_end().into()),
        ("UTF-16 LE", utf16(&marked, false)),
        ("UTF-16 BE", utf16(&marked, true)),
        ("UTF-16 with no mark", utf16(text, false)),
        ("byte-order mark", marked.into()),
    ]
}
