//! One topology with its clients, from the first fault to the last look at Redis.

use std::collections::BTreeMap;
use std::fmt;
use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::Stdio;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use clap::ValueEnum;
use fastrand::Rng;
use parking_lot::{Mutex, RwLock};
use penstock_core::{Kind, Lease, LockSpec, MaxLocks, Undeclare};
use penstock_testkit::{Process, Proxy, Topology, isolated};
use tokio::runtime::Runtime;

use crate::Options;
use crate::client::{Handles, persist};
use crate::faults::{Fault, leases, strike_client, strike_server};
use crate::history::{Event, History, Journal, Span, now};
use crate::plan::{LEASE, LockName, RESIZES};

const CLIENTS: usize = 3;
const POLL: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Shape {
    Single,
    Valkey,
    Sentinel,
    Cluster,
}

impl Shape {
    pub fn has_replicas(self) -> bool {
        matches!(self, Self::Sentinel | Self::Cluster)
    }
}

impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&spelling(self))
    }
}

fn spelling(value: &impl ValueEnum) -> String {
    value.to_possible_value().expect("no value is hidden").get_name().to_owned()
}

/// How far all the worlds together have come.
pub struct Totals {
    faults: Mutex<BTreeMap<Fault, u64>>,
    grants: AtomicU64,
    wanted: (u64, u64),
    deadline: Instant,
}

impl Totals {
    pub fn new(options: &Options) -> Self {
        let (wanted, deadline) = ((options.faults, options.grants), Instant::now() + options.time_limit);
        Self { faults: Mutex::default(), grants: AtomicU64::new(0), wanted, deadline }
    }

    pub fn are_reached(&self) -> bool {
        self.faults.lock().values().sum::<u64>() >= self.wanted.0 && self.grants.load(Relaxed) >= self.wanted.1
    }

    fn want_more(&self) -> bool {
        !self.are_reached() && Instant::now() < self.deadline
    }
}

impl fmt::Display for Totals {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let faults = self.faults.lock();
        let kinds: Vec<_> = faults.iter().map(|(fault, count)| format!("{count} {}", spelling(fault))).collect();
        let (total, grants) = (faults.values().sum::<u64>(), self.grants.load(Relaxed));
        write!(f, "{total} faults ({}), {grants} grants", kinds.join(", "))
    }
}

/// A client process, and the proxy that is its network.
pub struct Member {
    number: u32,
    pub process: Process,
    pub proxy: Option<Proxy>,
}

pub struct World<'a> {
    pub shape: Shape,
    pub journal: Journal,
    /// Declares, and stays connected throughout, as the operator does.
    witness: Handles,
    runtime: Runtime,
    pub topology: Topology,
    /// Keeps new clients out during an upset: one that meets an empty Redis first cannot know of any loss.
    steady: RwLock<()>,
    processes: AtomicU32,
    dir: PathBuf,
    options: &'a Options,
    totals: &'a Totals,
}

impl<'a> World<'a> {
    pub fn start(shape: Shape, dir: PathBuf, options: &'a Options, totals: &'a Totals) -> Self {
        std::fs::create_dir(&dir).expect("a folder for the journals");
        let topology = match shape {
            Shape::Single => Topology::builder().single(),
            Shape::Valkey => Topology::builder().valkey().single(),
            Shape::Sentinel => Topology::builder().sentinel(),
            Shape::Cluster => Topology::builder().replicas(1).cluster(),
        };
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build();
        let runtime = runtime.expect("a runtime");
        let witness = runtime.block_on(Handles::connect(topology.config(), true));
        let (journal, steady, processes) = (Journal::create(&dir, 0), RwLock::new(()), AtomicU32::new(1));
        let world = Self { shape, journal, witness, runtime, topology, steady, processes, dir, options, totals };
        world.resize(*RESIZES.start());
        if shape.has_replicas() {
            world.declare(LockName::Replicated, LockName::Replicated.limit(), 1);
        }
        world.look();
        world
    }

    pub fn run(self, mut rng: Rng) -> History {
        let (world, mut history) = (&self, History::default());
        let proxy = || (!world.shape.has_replicas()).then(|| Proxy::to(world.topology.servers()[0].port()));
        let mut members: Vec<_> = (0..CLIENTS).map(|_| world.join(proxy(), &mut rng)).collect();
        let calm = self.options.calm;
        thread::scope(|scope| {
            let mut strikers = Vec::new();
            for member in &mut members {
                let strike = |fault, rng: &mut Rng| strike_client(world, member, fault, rng);
                let rng = rng.fork();
                strikers.push(scope.spawn(move || world.deal(Fault::of_clients(world.shape), calm, rng, strike)));
            }
            let (strike, seed) = (|fault, rng: &mut Rng| strike_server(world, fault, rng), rng.fork());
            strikers.push(scope.spawn(move || world.deal(Fault::of_servers(world.shape), 2 * calm, seed, strike)));
            while world.totals.want_more() || !strikers.iter().all(|striker| striker.is_finished()) {
                world.catch_up(&mut history);
                if rng.u8(..3) == 0 {
                    world.resize(rng.u32(RESIZES));
                }
            }
        });
        for member in &mut members {
            member.proxy.iter().for_each(Proxy::heal);
            member.process.stdin.take();
            self.journal.write(&Event::Survived(member.number));
        }
        self.wait_until(&mut history, |history| history.settled.len() == CLIENTS);
        self.find_leftovers(&mut history);
        members.iter_mut().for_each(|member| self.kill(member));
        self.catch_up(&mut history);
        history
    }

    /// Deals every fault of `kinds` once, in random order, and then more for as long as more are wanted.
    fn deal(&self, kinds: &[Fault], longest_calm: Duration, mut rng: Rng, mut strike: impl FnMut(Fault, &mut Rng)) {
        let only = &self.options.only;
        let mut deck: Vec<_> = kinds.iter().filter(|fault| only.is_empty() || only.contains(fault)).collect();
        if deck.is_empty() {
            return;
        }
        for round in 0_u64.. {
            rng.shuffle(&mut deck);
            for &&fault in &deck {
                let calm_ends = Instant::now() + longest_calm.mul_f64(rng.f64());
                loop {
                    if round > 0 && !self.totals.want_more() {
                        return;
                    }
                    if Instant::now() >= calm_ends {
                        break;
                    }
                    thread::sleep(POLL / 4);
                }
                strike(fault, &mut rng);
                *self.totals.faults.lock().entry(fault).or_default() += 1;
            }
        }
    }

    /// Runs a fault that takes a server away, and waits until the witness has seen the outcome.
    pub fn upset(&self, fault: impl FnOnce()) {
        let (_alone, began) = (self.steady.write(), now());
        fault();
        // The first look sends off any declaration that needs restoring, and the second waits for it.
        self.look();
        self.look();
        self.journal.write(&Event::Upset(Span(began, now())));
    }

    pub fn replace(&self, member: &mut Member, rng: &mut Rng) {
        self.kill(member);
        leases(rng, 0.0, 1.0);
        *member = self.join(member.proxy.take(), rng);
    }

    fn join(&self, proxy: Option<Proxy>, rng: &mut Rng) -> Member {
        let _steady = self.steady.read();
        let (number, workload) = (self.processes.fetch_add(1, Relaxed), &self.options.workload);
        let mut command = isolated(std::env::current_exe().expect("this program's path"));
        command
            .arg("client")
            .arg(&self.dir)
            .args([number.to_string(), rng.u64(..).to_string()])
            .args(self.shape.has_replicas().then_some("--with-replicas"))
            .arg(format!("--work-millis={}", workload.work_millis))
            .args(workload.broken.map(|broken| format!("--broken={}", spelling(&broken))))
            .envs(self.topology.env())
            .envs(proxy.as_ref().map(|proxy| ("PENSTOCK_REDIS_URL", proxy.url())));
        proxy.iter().for_each(Proxy::heal);
        let mut process = Process::spawn(command.stdin(Stdio::piped()).stdout(Stdio::piped()));
        let mut said = BufReader::new(process.stdout.take().expect("a pipe")).lines();
        assert!(said.next().is_some(), "client {number} did not start");
        Member { number, process, proxy }
    }

    fn kill(&self, member: &mut Member) {
        if let Ok(Some(status)) = member.process.try_wait() {
            self.journal.write(&Event::Crashed(member.number, status.to_string()));
        }
        member.process.kill();
    }

    fn resize(&self, limit: u32) {
        let began = now();
        self.declare(LockName::Resized, limit, 0);
        self.journal.write(&Event::Resized(limit, Span(began, now())));
    }

    fn declare(&self, name: LockName, limit: u32, min_replicas: u8) {
        let mut spec = LockSpec::default();
        spec.max_locks = MaxLocks::new(limit).expect("a limit");
        (spec.lease_seconds, spec.min_replicas) = (Lease::new(LEASE).expect("a lease"), min_replicas);
        let lock = self.witness.lock(name);
        self.runtime.block_on(persist(async || self.witness.0.declare(lock.name(), spec.clone().into(), None).await));
    }

    fn look(&self) {
        self.runtime.block_on(self.witness.look(self.shape.has_replicas()));
    }

    fn find_leftovers(&self, history: &mut History) {
        for lock in [LockName::Resized, LockName::Replicated].map(|name| self.witness.lock(name)) {
            let undeclare = async || self.witness.0.undeclare(Kind::Lock, lock.name(), Undeclare::Any).await;
            self.runtime.block_on(persist(undeclare));
        }
        let mut keys = Vec::new();
        self.wait_until(history, |_| {
            self.look();
            keys = self.topology.keys();
            // A partition's root stays for good: it is what keeps tokens rising.
            keys.retain(|key| !key.ends_with(":root"));
            keys.is_empty()
        });
        keys.into_iter().for_each(|key| self.journal.write(&Event::Leftover(key)));
    }

    /// Gives up quietly after the run's patience, since judging is the checker's job.
    fn wait_until(&self, history: &mut History, mut done: impl FnMut(&History) -> bool) {
        let deadline = Instant::now() + self.options.patience;
        while !done(history) && Instant::now() < deadline {
            self.catch_up(history);
        }
    }

    fn catch_up(&self, history: &mut History) {
        thread::sleep(POLL);
        let before = history.grants;
        history.catch_up(&self.dir);
        self.totals.grants.fetch_add(history.grants - before, Relaxed);
    }
}
