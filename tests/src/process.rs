//! Child processes that never outlive the test.

use std::ffi::OsStr;
use std::io;
use std::ops::{Deref, DerefMut};
use std::process::{Child, Command, ExitStatus};
use std::sync::{LazyLock, mpsc};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::eventually;

/// A command that inherits none of the developer's own Penstock, Redis, cloud or proxy settings.
pub fn isolated(program: impl AsRef<OsStr>) -> Command {
    const PREFIXES: [&str; 8] =
        ["PENSTOCK_", "REDIS_", "AWS_", "OTEL_", "TEMPORAL_", "KUBERNETES_", "IS_LOCKING_", "LOCK_RETRY_"];
    let mut command = Command::new(program);
    for (name, _) in std::env::vars_os() {
        let upper = name.to_string_lossy().to_uppercase();
        let ours = PREFIXES.iter().any(|prefix| upper.starts_with(prefix));
        if (ours && upper != "PENSTOCK_CACHE") || upper.ends_with("_PROXY") {
            command.env_remove(name);
        }
    }
    command
}

/// A child that is killed when this is dropped and, on Linux, when the test process dies.
///
/// It derefs to [`Child`] for `id`, `stdin`, `stdout` and `stderr`.
#[derive(Debug)]
pub struct Process(Child);

impl Process {
    /// Starts `command`.
    pub fn spawn(command: &mut Command) -> Self {
        die_with_parent(command);
        let (reply, result) = mpsc::channel();
        let lent = std::mem::replace(command, Command::new(""));
        SPAWNER.send((lent, reply)).expect("the spawner runs");
        let (returned, child) = result.recv().expect("the spawner answers");
        *command = returned;
        Self(child.unwrap_or_else(|error| panic!("cannot start {:?}: {error}", command.get_program())))
    }

    /// Sends `signal`, unless the child has ended.
    pub fn signal(&mut self, signal: Signal) {
        if self.is_running() {
            let pid = Pid::from_raw(self.0.id().cast_signed());
            kill(pid, signal).expect("a child that is not yet reaped takes signals");
        }
    }

    /// Whether the child has yet to end.
    pub fn is_running(&mut self) -> bool {
        matches!(self.0.try_wait(), Ok(None))
    }

    /// Waits up to [`PATIENCE`](crate::PATIENCE) for the child to end by itself.
    #[track_caller]
    pub fn wait_for_exit(&mut self) -> ExitStatus {
        eventually("the child process ends", || !self.is_running());
        self.0.wait().expect("the status of an ended child")
    }

    /// Sends SIGKILL and waits until the child is gone.
    pub fn kill(&mut self) {
        // Either fails only when the child is gone already.
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl Deref for Process {
    type Target = Child;

    fn deref(&self) -> &Child {
        &self.0
    }
}

impl DerefMut for Process {
    fn deref_mut(&mut self) -> &mut Child {
        &mut self.0
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

type Request = (Command, mpsc::Sender<(Command, io::Result<Child>)>);

/// The parent-death signal fires when the spawning *thread* ends, so one immortal thread spawns all.
static SPAWNER: LazyLock<mpsc::Sender<Request>> = LazyLock::new(|| {
    let (sender, requests) = mpsc::channel::<Request>();
    std::thread::spawn(move || {
        for (mut command, reply) in requests {
            let child = command.spawn();
            let _ = reply.send((command, child));
        }
    });
    sender
});

#[cfg(target_os = "linux")]
#[expect(unsafe_code, reason = "only pre_exec can set the parent-death signal")]
fn die_with_parent(command: &mut Command) {
    use std::os::unix::process::CommandExt;

    let arm = || nix::sys::prctl::set_pdeathsig(Signal::SIGKILL).map_err(io::Error::from);
    // SAFETY: `arm` makes one system call, and neither allocates nor takes a lock.
    unsafe { command.pre_exec(arm) };
}

#[cfg(not(target_os = "linux"))]
fn die_with_parent(_: &mut Command) {}
