//! One topology with its clients.

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::process::Stdio;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;
use penstock_core::{Burst, Kind, Lease, LockSpec, MaxLocks, MaxTotal, Rate, Rates, Undeclare};
use penstock_testkit::history::plan::{CALLS, LEASE, LockName, Pace, RESIZES, TOKENS, TOTAL};
use penstock_testkit::history::{Event, History, Journal, Journals, Span, now};
use penstock_testkit::{Process, Proxy, Topology, eventually, isolated};
use tokio::runtime::Runtime;

use crate::faults::leases;
use crate::handles::{DECLARED, Handles, locks, persist};
use crate::options::Options;
use crate::shape::{Layout, Shape, spelling};
use crate::totals::Totals;

pub const POLL: Duration = Duration::from_millis(200);

/// How many clients run at any time, besides a newcomer.
pub const CLIENTS: usize = 3;

/// Their leases of [`LockName::MixedLeases`], in seconds. One over the default is unsafe where all trace of it is lost.
const LONG_LEASES: RangeInclusive<u64> = 10..=15;

/// A client process, and the proxy that is its network.
pub struct Member {
    pub number: u32,
    pub process: Process,
    pub proxy: Arc<Proxy>,
}

pub struct World<'a> {
    pub shape: Shape,
    pub journal: Journal,
    /// Declares, and runs throughout, as the operator does.
    operator: Handles,
    operators_proxy: Proxy,
    /// The clients' networks, which outlast their processes.
    pub proxies: [Arc<Proxy>; CLIENTS],
    runtime: Runtime,
    pub topology: Topology,
    /// What a single server held before any client came.
    pub first_snapshot: Vec<u8>,
    processes: AtomicU32,
    dir: PathBuf,
    pub options: &'a Options,
    pub totals: &'a Totals,
}

fn rate(pace: Pace, per_key: bool) -> Rate {
    let mut rate = Rate::new(pace.name, pace.per_second, 1).expect("a rate");
    (rate.burst, rate.per_key) = (Burst::new(pace.burst).expect("a burst"), per_key);
    rate
}

fn network(topology: &Topology, options: &Options) -> Proxy {
    let proxy = Proxy::in_front_of(topology);
    if let Some(safeguard) = options.without {
        safeguard.remove(&proxy);
    }
    proxy
}

impl<'a> World<'a> {
    pub fn start(shape: Shape, dir: PathBuf, options: &'a Options, totals: &'a Totals) -> Self {
        std::fs::create_dir(&dir).expect("a folder for the journals");
        let topology = shape.start();
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build();
        let runtime = runtime.expect("a runtime");
        let operators_proxy = network(&topology, options);
        let mut world = Self {
            shape,
            journal: Journal::create(&dir, 0),
            operator: runtime.block_on(Handles::connect(operators_proxy.config(), true)),
            operators_proxy,
            proxies: std::array::from_fn(|_| Arc::new(network(&topology, options))),
            runtime,
            topology,
            first_snapshot: Vec::new(),
            processes: AtomicU32::new(1),
            dir,
            options,
            totals,
        };
        world.resize(*RESIZES.start());
        if shape.has_replicas() {
            world.declare(LockName::Replicated, |spec| spec.min_replicas = 1);
        }
        world.declare(LockName::Totalled, |spec| spec.max_total = Some(MaxTotal::new(TOTAL).expect("a total")));
        let rates = Rates::new(vec![rate(TOKENS, false), rate(CALLS, true)]).expect("two rates");
        world.declare(LockName::Rated, |spec| spec.rates = rates);
        if shape.layout() == Layout::Single {
            world.first_snapshot = world.topology.servers()[0].save();
        }
        world
    }

    /// Runs a fault that takes a server away, and waits until the operator has seen the outcome.
    pub fn upset(&self, fault: impl FnOnce()) {
        let began = now();
        fault();
        // The first look sends off any declaration that needs restoring, and the second waits for it.
        self.look();
        self.look();
        self.journal.write(&Event::Upset(Span(began, now())));
    }

    /// Waits until no lock is held back, and someone holds with a long lease.
    pub fn until_granting(&self) {
        let status = |name| self.runtime.block_on(persist(async || self.operator.lock(name).status().await));
        eventually("grants go on", || {
            thread::sleep(POLL);
            status(LockName::MixedLeases).held > 0
                && locks(self.shape.has_replicas()).all(|name| !status(name).recovering)
        });
    }

    /// The networks of all who run, but for a newcomer.
    pub fn networks(&self) -> impl Iterator<Item = &Proxy> {
        self.proxies.iter().map(Arc::as_ref).chain([&self.operators_proxy])
    }

    pub fn replace(&self, member: &mut Member, rng: &mut Rng) {
        self.kill(member);
        leases(rng, 0.0, 1.0);
        *member = self.join(Arc::clone(&member.proxy), rng);
    }

    pub fn join(&self, proxy: Arc<Proxy>, rng: &mut Rng) -> Member {
        self.spawn(proxy, Duration::from_secs(rng.u64(LONG_LEASES)), rng)
    }

    /// A further client, with a sound network and the shortest lease.
    pub fn newcomer(&self, rng: &mut Rng) -> Member {
        self.spawn(Arc::new(network(&self.topology, self.options)), LEASE, rng)
    }

    /// It does not wait for the client to connect, since Redis may be down.
    fn spawn(&self, proxy: Arc<Proxy>, own_lease: Duration, rng: &mut Rng) -> Member {
        let (number, workload) = (self.processes.fetch_add(1, Relaxed), &self.options.workload);
        let mut command = isolated(std::env::current_exe().expect("this program's path"));
        command
            .arg("client")
            .arg(&self.dir)
            .args([number.to_string(), rng.u64(..).to_string(), own_lease.as_secs().to_string()])
            .args(self.shape.has_replicas().then_some("--with-replicas"))
            .arg(format!("--work-millis={}", workload.work_millis))
            .arg(format!("--slack={}ms", workload.slack.as_millis()))
            .args(workload.broken.map(|broken| format!("--broken={}", spelling(&broken))))
            .envs(self.topology.env())
            .env("PENSTOCK_REDIS_URL", proxy.url());
        proxy.heal();
        Member { number, process: Process::spawn(command.stdin(Stdio::piped())), proxy }
    }

    pub fn kill(&self, member: &mut Member) {
        if let Ok(Some(status)) = member.process.try_wait() {
            self.journal.write(&Event::Crashed(member.number, status.to_string()));
        }
        self.journal.write(&Event::Killed(member.number, now()));
        member.process.kill();
    }

    pub fn resize(&self, limit: u32) {
        let began = now();
        self.declare(LockName::Resized, |spec| spec.max_locks = MaxLocks::new(limit).expect("a limit"));
        self.journal.write(&Event::Resized(limit, Span(began, now())));
    }

    fn declare(&self, name: LockName, change: impl FnOnce(&mut LockSpec)) {
        let mut spec = LockSpec::default();
        spec.max_locks = MaxLocks::new(name.limit()).expect("a limit");
        spec.lease_seconds = Lease::new(LEASE).expect("a lease");
        change(&mut spec);
        let lock = self.operator.lock(name);
        self.runtime.block_on(persist(async || self.operator.0.declare(lock.name(), spec.clone().into(), None).await));
    }

    fn look(&self) {
        self.runtime.block_on(self.operator.look(self.shape.has_replicas()));
    }

    pub fn find_leftovers(&self, journals: &mut Journals) {
        for lock in DECLARED.map(|name| self.operator.lock(name)) {
            let undeclare = async || self.operator.0.undeclare(Kind::Lock, lock.name(), Undeclare::Any).await;
            self.runtime.block_on(persist(undeclare));
        }
        let mut keys = Vec::new();
        self.wait_until(journals, |_| {
            self.look();
            keys = self.topology.keys();
            // A partition's root stays for good: it is what keeps tokens rising.
            keys.retain(|key| !key.ends_with(":root"));
            keys.is_empty()
        });
        keys.into_iter().for_each(|key| self.journal.write(&Event::Leftover(key)));
    }

    /// Gives up quietly after the run's patience, since judging is the checker's job.
    pub fn wait_until(&self, journals: &mut Journals, mut done: impl FnMut(&History) -> bool) {
        let deadline = Instant::now() + self.options.patience;
        while !done(&journals.history) && Instant::now() < deadline {
            self.catch_up(journals);
        }
    }

    pub fn catch_up(&self, journals: &mut Journals) {
        thread::sleep(POLL);
        let before = journals.history.grants;
        journals.catch_up(&self.dir);
        self.totals.count_grants(journals.history.grants - before);
    }
}
