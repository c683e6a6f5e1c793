//! The warden: a small process between `penstock exec` and its command.
//!
//! The process that renews the leases can be killed or stopped, and then cannot end the command.
//! So the warden starts the command and keeps a deadline of its own, which each renewal moves on.
//! It ends the command and all its descendants when that deadline passes or its socket closes.

#![allow(unsafe_code, reason = "it forks")]

use std::{
    ffi::OsString,
    fs::File,
    io::{self, BufRead, BufReader, Read, Write},
    os::{
        fd::AsFd,
        unix::{
            net::UnixStream,
            process::{CommandExt, ExitStatusExt},
        },
    },
    process::{self, Command, ExitStatus},
    time::Duration,
};

use nix::{
    poll::{PollFd, PollFlags, PollTimeout, poll},
    sys::signal::{SigSet, SigmaskHow, Signal, kill},
    unistd::{ForkResult, Pid, fork, getpgid, getpgrp, getsid, setsid},
};

use super::{
    family,
    protocol::{Caught, Deadline, Ending, Moment, Order, Report, encode},
    signals,
};

/// How long background processes may outlive the command, and then how long they get after SIGTERM.
pub const LINGER: Duration = Duration::from_secs(3);
/// Nothing announces that a leftover has left the session, so the warden looks this often.
const LOOK_AGAIN: Duration = Duration::from_millis(20);

/// Forks the warden and returns the socket to it. The process must not have started a thread.
pub fn start(command: &[OsString]) -> io::Result<UnixStream> {
    let (ours, theirs) = UnixStream::pair()?;
    // Should the warden itself be killed, its descendants fall to this process, which ends them.
    family::adopt_orphans();
    // SAFETY: there is one thread, so the child inherits no lock that another thread holds.
    if let ForkResult::Parent { .. } = unsafe { fork() }? {
        return Ok(ours);
    }
    drop(ours);
    if let Ok(report) = watch(&theirs, command) {
        let _ = (&theirs).write_all(&encode(&report));
    } else {
        family::kill_all(|_| true);
    }
    process::exit(0)
}

/// Runs the command to its end. An error means that nobody renews the leases any more.
fn watch(socket: &UnixStream, command: &[OsString]) -> io::Result<Report> {
    let mut blocked = SigSet::all();
    blocked.remove(Signal::SIGCHLD);
    let inherited_mask = blocked.thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
    let (child_ended, _) = signals::to_socket(&[Signal::SIGCHLD])?;
    family::adopt_orphans();
    // Under another name, it survives `pkill -9 penstock` to clean up after it.
    family::rename(c"exec-warden");

    let mut orders = BufReader::new(socket);
    let Order::Start {
        environment,
        deadline,
    } = read(&mut orders)?
    else {
        return Err(io::ErrorKind::InvalidData.into());
    };
    let unstarted = |ending| Report {
        ending,
        leftovers: 0,
        survivors: 0,
    };
    if deadline.is_some_and(|deadline| deadline.terminate.has_passed()) {
        return Ok(unstarted(Ending::Stopped));
    }
    let mut job = match Job::start(command, environment, inherited_mask, deadline) {
        Ok(job) => job,
        Err(error) => {
            let errno = error.raw_os_error().unwrap_or(libc::EINVAL);
            return Ok(unstarted(Ending::NotStarted(errno)));
        }
    };
    loop {
        // Orders come first: a renewal that is waiting to be read must count.
        while !orders.buffer().is_empty() || readable(&[socket], Some(Duration::ZERO)) {
            job.obey(read(&mut orders)?);
        }
        let _ = (&child_ended).read(&mut [0; 256]);
        if let Some(report) = job.advance() {
            return Ok(report);
        }
        readable(&[socket, &child_ended], job.patience());
    }
}

fn read(orders: &mut impl BufRead) -> io::Result<Order> {
    let mut line = String::new();
    orders.read_line(&mut line)?;
    Ok(serde_json::from_str(&line)?)
}

fn readable(sockets: &[&UnixStream], timeout: Option<Duration>) -> bool {
    let mut sockets: Vec<_> = sockets
        .iter()
        .map(|socket| PollFd::new(socket.as_fd(), PollFlags::POLLIN))
        .collect();
    let timeout = timeout.map_or(PollTimeout::NONE, |timeout| {
        PollTimeout::try_from(timeout.as_micros().div_ceil(1000)).unwrap_or(PollTimeout::MAX)
    });
    poll(&mut sockets, timeout).is_ok_and(|ready| ready > 0)
}

/// The command and its descendants.
struct Job {
    command: Pid,
    /// The process group that the terminal signals, if the command shares it.
    terminal_group: Option<Pid>,
    session: Pid,
    deadline: Option<Deadline>,
    /// How and when the command itself ended.
    ended: Option<(ExitStatus, Moment)>,
    stopping: bool,
    leftovers: usize,
}

impl Job {
    fn start(
        arguments: &[OsString],
        environment: Vec<(String, String)>,
        mask: SigSet,
        deadline: Option<Deadline>,
    ) -> io::Result<Self> {
        let (program, arguments) = arguments.split_first().ok_or(io::ErrorKind::InvalidInput)?;
        let mut command = Command::new(program);
        command.args(arguments).envs(environment);
        // On a terminal the command stays in the shell's job, so that prompts, pagers and Ctrl-Z
        // work as ever. Elsewhere it gets its own group, or a signal to ours would reach it twice.
        let terminal_group = File::open("/dev/tty").is_ok().then(getpgrp);
        if terminal_group.is_none() {
            command.process_group(0);
        }
        // SAFETY: the hook makes two system calls and allocates nothing.
        unsafe {
            command.pre_exec(move || {
                family::die_with_parent()?;
                Ok(mask.thread_set_mask()?)
            });
        }
        let session = getsid(None)?;
        let command = Pid::from_raw(command.spawn()?.id().cast_signed());
        // From here on, no signal to the job or its terminal can stop or kill the warden.
        let _ = setsid();
        Ok(Self {
            command,
            terminal_group,
            session,
            deadline,
            ended: None,
            stopping: false,
            leftovers: 0,
        })
    }

    fn obey(&mut self, order: Order) {
        match order {
            Order::Extend(deadline) if !self.stopping => self.deadline = Some(deadline),
            Order::Stop(kill) => {
                self.deadline = Some(Deadline {
                    terminate: Moment::now(),
                    kill: self
                        .deadline
                        .map_or(kill, |deadline| deadline.kill.min(kill)),
                });
            }
            Order::Forward(caught) => self.forward(caught),
            Order::Extend(_) | Order::Start { .. } => {}
        }
    }

    fn forward(&self, caught: Caught) {
        let Ok(signal) = Signal::try_from(caught.signal) else {
            return;
        };
        let running = self.ended.is_none().then_some(self.command);
        let group = running.and_then(|command| getpgid(Some(command)).ok());
        if caught.from_terminal && (group.is_none() || group == self.terminal_group) {
            return;
        }
        // A request to end goes to the whole pipeline, as Ctrl-C would: a shell that waits for a
        // child does not pass it on. Other signals mean something to the command alone.
        if matches!(signal, Signal::SIGINT | Signal::SIGQUIT | Signal::SIGTERM) {
            let mut pids = self.attached();
            pids.retain(|&pid| Some(pid) != running);
            pids.retain(|&pid| group.is_none() || getpgid(Some(pid)).ok() == group);
            family::signal(&running.into_iter().chain(pids).collect::<Vec<_>>(), signal);
        } else if let Some(command) = running {
            let _ = kill(command, signal);
        }
    }

    /// Does what is due, and gives the report once nothing runs under the permits.
    fn advance(&mut self) -> Option<Report> {
        let any_left = family::reap(|pid, status| {
            if pid == self.command {
                self.ended = Some((ExitStatus::from_raw(status), Moment::now()));
            }
        });
        // A daemon that the command started is meant to outlive it, unless the lease is lost.
        if !any_left || (self.ended.is_some() && !self.stopping && self.only_daemons_are_left()) {
            return Some(self.report(0));
        }
        if let Some(deadline) = self.deadline {
            if !self.stopping && deadline.terminate.has_passed() {
                self.stopping = true;
                terminate(&family::descendants());
            }
            if deadline.kill.has_passed() {
                self.stopping = true;
                return Some(self.report(family::kill_all(|_| true)));
            }
        }
        let (_, since) = self.ended.filter(|_| !self.stopping)?;
        if self.leftovers == 0 && since.plus(LINGER).has_passed() {
            let leftovers = self.attached();
            self.leftovers = leftovers.len();
            terminate(&leftovers);
        }
        let overdue = since.plus(2 * LINGER).has_passed();
        overdue.then(|| self.report(family::kill_all(|pid| self.is_attached(pid))))
    }

    /// How long nothing is due.
    fn patience(&self) -> Option<Duration> {
        let next = |deadline: Deadline| match self.stopping {
            true => deadline.kill.remaining(),
            false => deadline.terminate.remaining(),
        };
        let look_again = self.ended.map(|_| LOOK_AGAIN);
        self.deadline.map(next).into_iter().chain(look_again).min()
    }

    fn only_daemons_are_left(&self) -> bool {
        // One listing can miss a process whose parent ends while it is being made.
        self.attached().is_empty() && self.attached().is_empty()
    }

    /// The descendants that have not made themselves daemons by starting a session.
    fn attached(&self) -> Vec<Pid> {
        let mut pids = family::descendants();
        pids.retain(|&pid| self.is_attached(pid));
        pids
    }

    fn is_attached(&self, pid: Pid) -> bool {
        getsid(Some(pid)) == Ok(self.session)
    }

    fn report(&self, survivors: usize) -> Report {
        let status = self
            .ended
            .filter(|_| !self.stopping)
            .map(|(status, _)| status);
        let ending = match status.map(|status| (status.code(), status.signal())) {
            Some((Some(code), _)) => Ending::Exited(code as u8),
            Some((_, Some(signal))) => Ending::Signalled(signal),
            _ => Ending::Stopped,
        };
        Report {
            ending,
            leftovers: self.leftovers,
            survivors,
        }
    }
}

fn terminate(pids: &[Pid]) {
    family::signal(pids, Signal::SIGTERM);
    // A stopped process cannot act on SIGTERM.
    family::signal(pids, Signal::SIGCONT);
}
