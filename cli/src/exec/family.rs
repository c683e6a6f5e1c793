//! Finds and ends every process that descends from this one.

use std::{
    collections::HashMap,
    thread,
    time::{Duration, Instant},
};

use nix::{
    sys::signal::{Signal, kill},
    unistd::{Pid, getpid},
};

pub use self::system::{adopt_orphans, die_with_parent, rename};

/// How long to keep at processes that SIGKILL does not end: another user's, or stuck in the kernel.
const KILL_PATIENCE: Duration = Duration::from_secs(5);

/// The living descendants, parents first.
pub fn descendants() -> Vec<Pid> {
    let mut children: HashMap<Pid, Vec<Pid>> = HashMap::new();
    for (pid, parent) in system::parents() {
        children.entry(parent).or_default().push(pid);
    }
    let mut found = children.remove(&getpid()).unwrap_or_default();
    let mut next = 0;
    while let Some(pid) = found.get(next) {
        found.extend(children.remove(pid).unwrap_or_default());
        next += 1;
    }
    found
}

pub fn signal(pids: &[Pid], signal: Signal) {
    for &pid in pids {
        // It may have ended since it was listed.
        let _ = kill(pid, signal);
    }
}

/// Collects the children that have ended, and tells whether any child is left.
pub fn reap(mut ended: impl FnMut(Pid, i32)) -> bool {
    loop {
        let mut status = 0;
        // nix's wrapper loses the status of a child that a real-time signal ended.
        #[allow(unsafe_code, reason = "see above")]
        // SAFETY: `status` is a live integer.
        match unsafe { libc::waitpid(-1, &mut status, libc::WNOHANG) } {
            0 => return true,
            -1 => return false,
            pid => ended(Pid::from_raw(pid), status),
        }
    }
}

/// Kills the descendants that `doomed` picks, also those forked meanwhile. Counts the survivors.
pub fn kill_all(doomed: impl Fn(Pid) -> bool) -> usize {
    let start = Instant::now();
    let mut quiet = false;
    while reap(|_, _| ()) {
        let mut living = descendants();
        living.retain(|&pid| doomed(pid));
        // One listing can miss a process whose parent ends while it is being made.
        if (living.is_empty() && quiet) || start.elapsed() > KILL_PATIENCE {
            return living.len();
        }
        quiet = living.is_empty();
        signal(&living, Signal::SIGKILL);
        thread::sleep(Duration::from_millis(1).max(start.elapsed() / 10));
    }
    0
}

#[cfg(target_os = "linux")]
mod system {
    use std::{ffi::CStr, fs, io, os::unix::fs::FileExt};

    use nix::{
        sys::{prctl, signal::Signal},
        unistd::Pid,
    };

    /// Makes orphaned descendants this process's children, so that none can slip out of its sight.
    pub fn adopt_orphans() {
        let _ = prctl::set_child_subreaper(true);
    }

    pub fn die_with_parent() -> io::Result<()> {
        Ok(prctl::set_pdeathsig(Signal::SIGKILL)?)
    }

    /// Changes what `ps` shows for this process, as far as the system allows.
    pub fn rename(name: &CStr) -> Option<()> {
        prctl::set_name(name).ok()?;
        // Fields 48 and 49 bound the memory that holds the arguments.
        let fields = stat("self")?;
        let mut bounds = fields.split(' ').skip(48 - 3).map(str::parse::<u64>);
        let (start, end) = (bounds.next()?.ok()?, bounds.next()?.ok()?);
        let mut title = name.to_bytes().to_vec();
        title.resize(usize::try_from(end.checked_sub(start + 1)?).ok()?, 0);
        let memory = fs::File::options().write(true).open("/proc/self/mem").ok()?;
        memory.write_all_at(&title, start).ok()
    }

    pub fn parents() -> impl Iterator<Item = (Pid, Pid)> {
        fs::read_dir("/proc").into_iter().flatten().filter_map(|entry| {
            let name = entry.ok()?.file_name().into_string().ok()?;
            let pid = name.parse().ok()?;
            let parent = stat(&name)?.split(' ').nth(1)?.parse().ok()?;
            Some((Pid::from_raw(pid), Pid::from_raw(parent)))
        })
    }

    /// The fields of /proc/PID/stat from the third on. The second is a name, and may hold anything.
    fn stat(pid: &str) -> Option<String> {
        let line = fs::read(format!("/proc/{pid}/stat")).ok()?;
        let line = String::from_utf8_lossy(&line);
        Some(line.rsplit_once(") ")?.1.to_owned())
    }
}

/// Other systems cannot adopt orphans, so a process whose parent has ended is out of reach there.
#[cfg(not(target_os = "linux"))]
mod system {
    use std::{ffi::CStr, io, process::Command};

    use nix::unistd::Pid;

    pub fn adopt_orphans() {}

    pub fn die_with_parent() -> io::Result<()> {
        Ok(())
    }

    pub fn rename(_: &CStr) -> Option<()> {
        None
    }

    pub fn parents() -> Vec<(Pid, Pid)> {
        let listing = Command::new("/bin/ps").args(["-A", "-o", "pid=", "-o", "ppid="]).output();
        let listing = listing.map(|output| output.stdout).unwrap_or_default();
        let pair = |line: &str| {
            let mut pids = line.split_whitespace().map(|pid| pid.parse().map(Pid::from_raw));
            Some((pids.next()?.ok()?, pids.next()?.ok()?))
        };
        let pairs = String::from_utf8_lossy(&listing).lines().filter_map(pair).collect::<Vec<_>>();
        // The listing includes `ps` itself, which has ended.
        let alive = |(pid, _): &(Pid, Pid)| nix::sys::signal::kill(*pid, None).is_ok();
        pairs.into_iter().filter(alive).collect()
    }
}
