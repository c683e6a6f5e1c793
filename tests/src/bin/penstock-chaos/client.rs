//! One client process: it uses every lock and tracker at random, and writes down what it relied on.

use std::cell::Cell;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use clap::{Args, ValueEnum};
use fastrand::Rng;
use futures::future::{LocalBoxFuture, join_all};
use futures::{FutureExt, StreamExt, stream::FuturesUnordered};
use penstock_core::{
    Client, Drain, Guard, Key, Lease, Lock, MaxLocks, Permit, RedisConfig, Result, Threshold, Tracker, Weight,
};
use penstock_testkit::PATIENCE;
use tokio::time::sleep;

use crate::history::{Event, Hold, Journal, Span, Subject, nanos, now};
use crate::plan::{LEASE, LockName, TrackerName};

const PAUSE: Duration = Duration::from_millis(50);

#[derive(Args)]
pub struct Workload {
    /// The longest that most work lasts, in milliseconds. More makes a run lighter
    #[arg(long, default_value_t = 2)]
    pub work_millis: u64,
    /// Make the clients misbehave, to see the checker catch it
    #[arg(long)]
    pub broken: Option<Broken>,
}

/// Ways in which a lock library can be wrong.
#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Broken {
    /// Releases a permit before the work is done
    ReleasesEarly,
    /// Trusts a lease for as long as the work lasts
    IgnoresExpiry,
    /// Numbers its grants itself
    OwnTokens,
    /// Serves some requests ahead of their turn
    JumpsQueue,
    /// Decrements before the work is done
    DecrementsEarly,
    /// Waits for idle, but leaves the gate open
    OpenGate,
    /// Never releases one permit
    Leaks,
}

#[derive(Args)]
pub struct ClientOptions {
    dir: PathBuf,
    process: u32,
    seed: u64,
    #[arg(long)]
    with_replicas: bool,
    #[command(flatten)]
    workload: Workload,
}

pub async fn stdin_closed() {
    let (sender, closed) = tokio::sync::oneshot::channel();
    // Not tokio's stdin, whose read would keep the runtime from shutting down.
    std::thread::spawn(move || sender.send(std::io::copy(&mut std::io::stdin(), &mut std::io::sink())));
    let _ = closed.await;
}

/// Repeats `attempt` until it works.
pub async fn persist<T>(mut attempt: impl AsyncFnMut() -> Result<T>) -> T {
    let started = Instant::now();
    loop {
        match attempt().await {
            Ok(value) => return value,
            Err(error) => assert!(error.is_transient() && started.elapsed() < 2 * PATIENCE, "{error}"),
        }
        sleep(PAUSE).await;
    }
}

/// Handles on a run's locks and trackers.
pub struct Handles(pub Client);

impl Handles {
    pub async fn connect(config: RedisConfig, dedicated_thread: bool) -> Self {
        let builder = Client::builder().lease(Lease::new(LEASE).expect("a lease")).dedicated_thread(dedicated_thread);
        Self(persist(async || builder.clone().connect(config.clone()).await).await)
    }

    pub fn lock(&self, name: LockName) -> Lock {
        let lock = self.0.lock(format!("{name:?}")).expect("a name");
        lock.max_locks(MaxLocks::new(name.limit()).expect("a limit"))
    }

    pub fn tracker(&self, name: TrackerName) -> Tracker {
        let tracker = self.0.tracker(format!("{name:?}")).expect("a name");
        tracker.threshold(Threshold::new(name.threshold()).expect("a threshold"))
    }

    /// Reads everything. From then on this client notices a loss of data, and lapsed leases are cleared.
    pub async fn look(&self, with_replicas: bool) {
        for name in LockName::all(with_replicas) {
            persist(async || self.lock(name).status().await).await;
        }
        for name in TrackerName::ALL {
            persist(async || self.tracker(name).status().await).await;
        }
    }
}

pub async fn run(options: ClientOptions) -> ExitCode {
    let config = RedisConfig::from_env(None).expect("valid variables").expect("a Redis");
    let handles = Handles::connect(config, false).await;
    handles.look(options.with_replicas).await;
    let worker = Worker {
        journal: Journal::create(&options.dir, options.process),
        // In this order, a delay between the two can only shorten the leases that we claim.
        origin: (now(), Instant::now()),
        holds: Cell::new(0),
        stopping: Cell::new(false),
        handles,
        options,
    };
    println!("ready");
    let stop = async {
        stdin_closed().await;
        worker.stopping.set(true);
    };
    tokio::join!(worker.tasks().count(), stop);
    worker.settle().await;
    // Staying alive keeps whatever was leaked in Redis, where the check finds it.
    std::future::pending().await
}

enum Held {
    Permit(Permit),
    Guard(Guard),
    Drain(Drain),
}

impl Held {
    fn expires_at(&self) -> Instant {
        match self {
            Self::Permit(permit) => permit.expires_at(),
            Self::Guard(guard) => guard.expires_at(),
            Self::Drain(drain) => drain.expires_at(),
        }
    }
}

struct Worker {
    handles: Handles,
    options: ClientOptions,
    journal: Journal,
    /// One moment on both the shared clock and this process's.
    origin: (u64, Instant),
    holds: Cell<u64>,
    stopping: Cell<bool>,
}

impl Worker {
    fn tasks(&self) -> FuturesUnordered<LocalBoxFuture<'_, ()>> {
        let (tasks, mut seeds) = (FuturesUnordered::new(), Rng::with_seed(self.options.seed));
        for name in LockName::all(self.options.with_replicas) {
            for _ in 0..name.tasks() {
                let lock = self.handles.lock(name);
                tasks.push(self.repeat(seeds.fork(), async move |rng| self.use_lock(name, &lock, rng).await));
            }
        }
        for name in TrackerName::ALL {
            for _ in 0..2 {
                tasks.push(self.repeat(seeds.fork(), async move |rng| self.increment(name, rng).await));
            }
            tasks.push(self.repeat(seeds.fork(), async move |rng| self.read(name, rng).await));
            tasks.push(self.repeat(seeds.fork(), async move |rng| self.drain(name, rng).await));
        }
        tasks.push(self.repeat(seeds.fork(), async |_| self.ping().await));
        tasks
    }

    fn repeat<'a>(&'a self, mut rng: Rng, step: impl AsyncFn(&mut Rng) -> Result<()> + 'a) -> LocalBoxFuture<'a, ()> {
        let repeating = async move {
            while !self.stopping.get() {
                if let Err(error) = step(&mut rng).await {
                    assert!(error.is_transient(), "a fault caused a permanent error: {error}");
                    sleep(self.a_while(&mut rng)).await;
                }
            }
        };
        repeating.boxed_local()
    }

    async fn use_lock(&self, name: LockName, lock: &Lock, rng: &mut Rng) -> Result<()> {
        let key = if name.keys() == 0 { 0 } else { rng.u8(1..=name.keys()) };
        let (weight, priority) = (rng.u32(1..=name.heaviest()), i32::from(rng.u8(..8) == 0));
        let unfairly = i32::from(self.is(Broken::JumpsQueue) && rng.u8(..8) == 0);
        let mut lock = lock.clone().weight(Weight::new(weight)?).priority(priority + unfairly);
        if key != 0 {
            lock = lock.key(Key::new(key.to_string())?);
        }
        let request = Hold { weight, priority, ..self.request(Subject::Permit(name, key)) };
        let queued = Arc::new(OnceLock::new());
        let noting = Arc::clone(&queued);
        let mut acquire = lock.acquire().timeout(self.timeout(rng));
        // The order can be checked only for a waiter that asks for its place, but most callers never do.
        if name != LockName::Roomy && rng.u8(..4) != 0 {
            acquire = acquire.on_queue(move |_| _ = noting.set(now()));
        }
        let permit = acquire.await?;
        let token = if self.is(Broken::OwnTokens) { self.holds.get() } else { permit.token().get() };
        self.work(Hold { token, queued: queued.get().copied(), ..request }, Held::Permit(permit), rng).await;
        Ok(())
    }

    async fn increment(&self, name: TrackerName, rng: &mut Rng) -> Result<()> {
        // Often busy and often idle, since only an idle verdict can be a false one.
        sleep(self.a_while(rng) * (12 / name.threshold().pow(2))).await;
        let (tracker, request) = (self.handles.tracker(name), self.request(Subject::Guard(name)));
        let guard = tracker.increment().timeout(self.timeout(rng)).await?;
        self.work(request, Held::Guard(guard), rng).await;
        Ok(())
    }

    async fn read(&self, name: TrackerName, rng: &mut Rng) -> Result<()> {
        sleep(self.a_while(rng) * 4).await;
        let (tracker, asked) = (self.handles.tracker(name), now());
        tracker.wait_if_blocked(if rng.bool() { Duration::ZERO } else { LEASE }).await?;
        self.journal.write(&Event::Idle(name, Span(asked, now())));
        Ok(())
    }

    async fn drain(&self, name: TrackerName, rng: &mut Rng) -> Result<()> {
        sleep(Duration::from_millis(rng.u64(..1500))).await;
        let request = self.request(Subject::Drain(name));
        let drain = self.handles.tracker(name).drain().timeout(self.timeout(rng)).await?;
        self.work(Hold { token: drain.token().get(), ..request }, Held::Drain(drain), rng).await;
        Ok(())
    }

    async fn ping(&self) -> Result<()> {
        sleep(PAUSE).await;
        let asked = now();
        self.handles.0.ping().await?;
        self.journal.write(&Event::Pinged(Span(asked, now())));
        Ok(())
    }

    /// Works as the least careful caller may: until done, or to the very end of the lease.
    async fn work(&self, hold: Hold, held: Held, rng: &mut Rng) {
        let id = self.holds.replace(self.holds.get() + 1);
        let expiry = |held: &Held| self.origin.0 + nanos(held.expires_at().saturating_duration_since(self.origin.1));
        let (granted, mut end) = (now(), expiry(&held));
        let lets_go_early = self.is(match hold.subject {
            Subject::Permit(..) => Broken::ReleasesEarly,
            Subject::Guard(_) => Broken::DecrementsEarly,
            Subject::Drain(_) => Broken::OpenGate,
        });
        self.journal.write(&Event::Began(id, Hold { granted, end, ..hold }));
        let held = (!lets_go_early).then_some(held);
        // Rare, but most of the time held: work that needs its lease renewed through a fault.
        let is_long = rng.u64(..5000) < self.options.workload.work_millis;
        let done = granted + nanos(if is_long { LEASE.mul_f64(0.5 + 2.0 * rng.f64()) } else { self.a_while(rng) });
        loop {
            sleep(Duration::from_nanos(done.min(end).saturating_sub(now())).min(PAUSE)).await;
            if let Some(renewed) = held.as_ref().map(expiry).filter(|renewed| *renewed != end) {
                end = renewed;
                self.journal.write(&Event::Renewed(id, end));
            }
            if now() >= done.min(end) {
                break;
            }
        }
        let end = if self.is(Broken::IgnoresExpiry) { now() } else { now().min(end) };
        self.journal.write(&Event::Ended(id, end));
        if let Some(Held::Permit(permit)) = held
            && rng.u8(..8) == 0
        {
            // A release that fails is made good by the lease.
            let _ = permit.release().await;
        }
    }

    /// Takes the whole of each lock and drains each tracker, which any leak or lost wake-up would prevent.
    async fn settle(&self) {
        if self.is(Broken::Leaks) {
            // Late and with a long lease, so that no fault undoes it.
            let lease = Lease::new(PATIENCE * 10).expect("a lease");
            std::mem::forget(self.handles.lock(LockName::Mutex).lease(lease).acquire().await);
        }
        let whole = LockName::all(self.options.with_replicas).map(async |name| {
            let lock = self.handles.lock(name).weight(Weight::new(name.limit()).expect("a weight"));
            for key in 1..=name.keys() {
                let lock = lock.clone().key(Key::new(key.to_string()).expect("a key"));
                drop(persist(async || lock.acquire().await).await);
            }
            drop(persist(async || lock.acquire().await).await);
        });
        join_all(whole).await;
        for tracker in TrackerName::ALL.map(|name| self.handles.tracker(name)) {
            drop(persist(async || tracker.increment().await).await);
            drop(persist(async || tracker.drain().await).await);
            persist(async || tracker.wait_if_blocked(PATIENCE).await).await;
        }
        self.handles.0.flush().await;
        self.journal.write(&Event::Settled);
    }

    fn request(&self, subject: Subject) -> Hold {
        let (process, asked) = (self.options.process, now());
        Hold { process, subject, weight: 1, priority: 0, token: 0, asked, queued: None, granted: 0, end: 0 }
    }

    /// Mostly ample; sometimes a single try, or so short that giving up races with the grant.
    fn timeout(&self, rng: &mut Rng) -> Duration {
        match rng.u8(..32) {
            0 => Duration::ZERO,
            1 => self.a_while(rng) * 4,
            _ => LEASE * 5,
        }
    }

    fn a_while(&self, rng: &mut Rng) -> Duration {
        Duration::from_micros(rng.u64(..=self.options.workload.work_millis * 1000))
    }

    fn is(&self, broken: Broken) -> bool {
        self.options.workload.broken == Some(broken)
    }
}
