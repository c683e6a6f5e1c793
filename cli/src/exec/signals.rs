//! Signals as bytes on a socket. Tokio's streams would do, but they hide who sent a signal.

#![allow(unsafe_code, reason = "a signal handler cannot be installed without it")]

use std::{
    ffi::{c_int, c_void},
    io,
    os::{fd::IntoRawFd, unix::net::UnixStream},
    sync::atomic::{AtomicBool, AtomicI32, Ordering},
};

use nix::{
    errno::Errno,
    sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, raise, sigaction},
};
use tokio::io::AsyncReadExt;

use super::protocol::Caught;

/// The signals that people and supervisors send to a command. Job control acts on the whole job.
const FORWARDED: [Signal; 8] = [
    Signal::SIGHUP,
    Signal::SIGINT,
    Signal::SIGQUIT,
    Signal::SIGTERM,
    Signal::SIGUSR1,
    Signal::SIGUSR2,
    Signal::SIGALRM,
    Signal::SIGWINCH,
];
const FROM_TERMINAL: u8 = 0x80;

static WRITER: AtomicI32 = AtomicI32::new(-1);
/// Set by the handler itself, because the command's end can be heard of before the byte is read.
static CTRL_C: AtomicBool = AtomicBool::new(false);

/// The signals that `penstock exec` receives.
pub struct Signals {
    socket: tokio::net::UnixStream,
    /// Those that were ignored when it started, as under `nohup`.
    ignored: SigSet,
}

impl Signals {
    pub fn catch() -> io::Result<Self> {
        let (socket, ignored) = to_socket(&FORWARDED)?;
        let socket = tokio::net::UnixStream::from_std(socket)?;
        Ok(Self { socket, ignored })
    }

    pub async fn next(&mut self) -> Caught {
        match self.socket.read_u8().await {
            Ok(byte) => Caught { signal: i32::from(byte & !FROM_TERMINAL), from_terminal: byte & FROM_TERMINAL != 0 },
            Err(_) => std::future::pending().await,
        }
    }

    /// The next signal that would have ended this process, had it not been caught.
    pub async fn fatal(&mut self) -> Caught {
        loop {
            let caught = self.next().await;
            let fatal = |signal| signal != Signal::SIGWINCH && !self.ignored.contains(signal);
            if Signal::try_from(caught.signal).is_ok_and(fatal) {
                return caught;
            }
        }
    }
}

/// Makes each of `signals` a byte on the returned socket, and tells which were being ignored.
pub fn to_socket(signals: &[Signal]) -> io::Result<(UnixStream, SigSet)> {
    let (reader, writer) = UnixStream::pair()?;
    reader.set_nonblocking(true)?;
    writer.set_nonblocking(true)?;
    WRITER.store(writer.into_raw_fd(), Ordering::SeqCst);
    let handler = SigHandler::SigAction(on_signal);
    let action = SigAction::new(handler, SaFlags::SA_RESTART, SigSet::empty());
    let mut ignored = SigSet::empty();
    for &signal in signals {
        // SAFETY: the handler calls only write(2), and the old handler is inspected but never run.
        let old = unsafe { sigaction(signal, &action) }?;
        if matches!(old.handler(), SigHandler::SigIgn) {
            ignored.add(signal);
        }
    }
    Ok((reader, ignored))
}

/// Dies of SIGINT if Ctrl-C was pressed: a shell leaves its loop only when a command ends that way.
pub fn die_if_interrupted() {
    if !CTRL_C.load(Ordering::SeqCst) {
        return;
    }
    let action = SigAction::new(SigHandler::SigDfl, SaFlags::empty(), SigSet::empty());
    // SAFETY: this installs no handler.
    let _ = unsafe { sigaction(Signal::SIGINT, &action) }.and_then(|_| raise(Signal::SIGINT));
}

extern "C" fn on_signal(signal: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    let errno = Errno::last_raw();
    // SAFETY: the kernel passes a valid `siginfo_t` to a handler installed with SA_SIGINFO.
    let from_kernel = unsafe { info.as_ref() }.is_some_and(sent_by_kernel);
    // The kernel sends a hang-up to the session's leader alone, so that one is always passed on.
    let from_terminal = from_kernel && matches!(signal, libc::SIGINT | libc::SIGQUIT | libc::SIGWINCH);
    CTRL_C.fetch_or(from_terminal && signal == libc::SIGINT, Ordering::SeqCst);
    let byte = signal as u8 | if from_terminal { FROM_TERMINAL } else { 0 };
    // SAFETY: the buffer is one live byte, and the descriptor is never closed.
    unsafe { libc::write(WRITER.load(Ordering::SeqCst), (&raw const byte).cast(), 1) };
    Errno::set_raw(errno);
}

#[cfg(target_os = "linux")]
fn sent_by_kernel(info: &libc::siginfo_t) -> bool {
    info.si_code == libc::SI_KERNEL
}

#[cfg(not(target_os = "linux"))]
fn sent_by_kernel(info: &libc::siginfo_t) -> bool {
    // SAFETY: the sender's id is set for every signal that is caught here.
    unsafe { info.si_pid() == 0 }
}
