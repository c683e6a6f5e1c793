//! A real pseudo-terminal of 80 by 24 to type into.

use std::{
    fs::File,
    io::{Read, Write},
    os::unix::process::CommandExt,
    process::Command,
    sync::Arc,
    thread,
    time::Instant,
};

use nix::{
    fcntl::{FcntlArg, FdFlag, fcntl},
    libc,
    pty::{Winsize, openpty},
};
use parking_lot::Mutex;
use penstock_testkit::{PATIENCE, Process};

use crate::harness::Site;

pub const PROMPT: &str = "ready> ";

pub struct Terminal {
    pub process: Process,
    keyboard: File,
    output: Arc<Mutex<Vec<u8>>>,
    seen: usize,
}

impl Terminal {
    /// Runs a command from [`Site::program`] as the terminal's session leader.
    pub fn run(command: &mut Command) -> Self {
        let size = Winsize { ws_row: 24, ws_col: 80, ws_xpixel: 0, ws_ypixel: 0 };
        let pty = openpty(&size, None).unwrap();
        for end in [&pty.master, &pty.slave] {
            fcntl(end, FcntlArg::F_SETFD(FdFlag::FD_CLOEXEC)).unwrap();
        }
        let end = || pty.slave.try_clone().unwrap();
        command.stdin(end()).stdout(end()).stderr(end()).env("TERM", "xterm");
        #[expect(unsafe_code, reason = "only pre_exec can take a controlling terminal")]
        // SAFETY: one system call, on a descriptor that is open.
        unsafe {
            command.pre_exec(|| Ok(nix::errno::Errno::result(libc::ioctl(0, libc::TIOCSCTTY, 0)).map(drop)?));
        }
        let process = Process::spawn(command);
        let keyboard = File::from(pty.master);
        let output = Arc::new(Mutex::new(Vec::new()));
        let (mut screen, shared) = (keyboard.try_clone().unwrap(), Arc::clone(&output));
        thread::spawn(move || {
            let mut buffer = [0; 4096];
            while let Ok(length @ 1..) = screen.read(&mut buffer) {
                shared.lock().extend_from_slice(&buffer[..length]);
            }
        });
        Self { process, keyboard, output, seen: 0 }
    }

    /// An interactive shell with job control, at its prompt.
    pub fn shell(site: &Site) -> Self {
        let mut bash = site.program("bash");
        bash.args(["--norc", "--noediting", "-i"]).env("PS1", PROMPT).env("HISTFILE", "/dev/null");
        let mut terminal = Self::run(&mut bash);
        terminal.expect(PROMPT);
        terminal
    }

    pub fn press(&mut self, keys: &str) {
        self.keyboard.write_all(keys.as_bytes()).unwrap();
    }

    /// Waits for `text` to appear after what was expected last.
    #[track_caller]
    pub fn expect(&mut self, text: &str) {
        let start = Instant::now();
        loop {
            let output = self.output.lock().clone();
            let mut windows = output[self.seen..].windows(text.len());
            if let Some(at) = windows.position(|window| window == text.as_bytes()) {
                self.seen += at + text.len();
                return;
            }
            assert!(start.elapsed() < PATIENCE, "no {text:?} in {:?}", String::from_utf8_lossy(&output));
            thread::sleep(std::time::Duration::from_millis(20));
        }
    }

    /// Waits for the shell's prompt, and asserts the exit code of its last command.
    #[track_caller]
    pub fn expect_exit(&mut self, code: i32) {
        self.expect(PROMPT);
        self.press("echo code=$?.\n");
        self.expect(&format!("code={code}."));
        self.expect(PROMPT);
    }
}
