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
use penstock_core::{Drain, Guard, Key, Lease, Lock, MaxLocks, Permit, RedisConfig, Result, Weight};
use penstock_testkit::PATIENCE;
use penstock_testkit::history::plan::{LEASE, LockName, TOKENS, TOTAL, TrackerName};
use penstock_testkit::history::{Event, Hold, Journal, Pause, Span, Subject, nanos, now};
use tokio::time::sleep;

use crate::handles::{Handles, PAUSE, is_expected, locks, persist};

/// A timeout of zero waits for one answer: 8 s at most, and for an increment 5 s more behind another's.
const LONGEST_TRY: Duration = Duration::from_secs(13);

#[derive(Args)]
pub struct Workload {
    /// The longest that most work lasts, in milliseconds. More makes a run lighter
    #[arg(long, default_value_t = 2)]
    pub work_millis: u64,
    /// How far a wait may outlast its deadline on a busy machine
    #[arg(long, default_value = "3s", value_parser = penstock_core::parse_duration)]
    pub slack: Duration,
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
    /// Reports a timeout long after it was due
    Overstays,
    /// Never releases one permit
    Leaks,
    /// Falls back on a limit of its own where the declaration is gone
    GuessesLimit,
}

#[derive(Args)]
pub struct ClientOptions {
    dir: PathBuf,
    process: u32,
    seed: u64,
    /// For [`LockName::MixedLeases`].
    own_lease: Lease,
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

pub async fn run(options: ClientOptions) -> ExitCode {
    let config = RedisConfig::from_env(None).expect("valid variables").expect("a Redis");
    let handles = Handles::connect(config, false).await;
    let worker = Worker {
        journal: Journal::create(&options.dir, options.process),
        // In this order, a delay between the two can only shorten the leases that we claim.
        origin: (now(), Instant::now()),
        holds: Cell::new(0),
        waits: Cell::new(0),
        settlements: Cell::new(0),
        last_contact: Cell::new(0),
        stopping: Cell::new(false),
        handles,
        options,
    };
    let stop = async {
        stdin_closed().await;
        worker.stopping.set(true);
    };
    tokio::join!(worker.tasks().count(), stop);
    worker.settle().await;
    // Staying alive keeps whatever was leaked in Redis, where the check finds it.
    std::future::pending().await
}

/// Key 0 is none.
fn keyed(lock: Lock, key: u8) -> Lock {
    if key == 0 { lock } else { lock.key(Key::new(key.to_string()).expect("a key")) }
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
    waits: Cell<u64>,
    settlements: Cell<u64>,
    /// When the last ping that was answered began.
    last_contact: Cell<u64>,
    stopping: Cell<bool>,
}

impl Worker {
    fn tasks(&self) -> FuturesUnordered<LocalBoxFuture<'_, ()>> {
        let (tasks, mut seeds) = (FuturesUnordered::new(), Rng::with_seed(self.options.seed));
        for name in locks(self.options.with_replicas) {
            for _ in 0..name.tasks() {
                let lock = self.lock(name);
                tasks.push(self.repeat(seeds.fork(), async move |rng| {
                    let key = rng.u8(name.keys().min(1)..=name.keys());
                    self.use_lock(name, keyed(lock.clone(), key), key, rng).await
                }));
            }
        }
        tasks.push(self.repeat(seeds.fork(), async |rng| {
            let (name, key) = (LockName::Totalled, LockName::own_key(self.options.process));
            self.use_lock(name, keyed(self.lock(name), key), key, rng).await
        }));
        tasks.push(self.repeat(seeds.fork(), async |rng| self.back_off(rng).await));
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

    fn lock(&self, name: LockName) -> Lock {
        let lock = self.handles.lock(name);
        match name {
            LockName::MixedLeases => lock.lease(self.options.own_lease),
            LockName::Totalled if self.is(Broken::GuessesLimit) => lock.max_locks(MaxLocks::new(5).expect("a limit")),
            _ => lock,
        }
    }

    fn repeat<'a>(&'a self, mut rng: Rng, step: impl AsyncFn(&mut Rng) -> Result<()> + 'a) -> LocalBoxFuture<'a, ()> {
        let repeating = async move {
            while !self.stopping.get() {
                if let Err(error) = step(&mut rng).await {
                    assert!(is_expected(&error), "a fault caused a permanent error: {error}");
                    sleep(self.a_while(&mut rng)).await;
                }
            }
        };
        repeating.boxed_local()
    }

    async fn use_lock(&self, name: LockName, lock: Lock, key: u8, rng: &mut Rng) -> Result<()> {
        // The fair share is checked among equals.
        let is_urgent = name != LockName::Totalled && rng.u8(..8) == 0;
        let (weight, priority) = (rng.u32(1..=name.heaviest()), i32::from(is_urgent));
        let unfairly = i32::from(self.is(Broken::JumpsQueue) && rng.u8(..8) == 0);
        let mut lock = lock.weight(Weight::new(weight)?).priority(priority + unfairly);
        let cost = (name == LockName::Rated).then(|| rng.u32(..=TOKENS.burst));
        if let Some(cost) = cost {
            lock = lock.cost(TOKENS.name, cost.into())?;
        }
        let request = Hold { weight, priority, ..self.request(Subject::Permit(name, key)) };
        let queued = Arc::new(OnceLock::new());
        let noting = Arc::clone(&queued);
        let timeout = self.timeout(rng);
        let mut acquire = lock.acquire().timeout(timeout);
        // The order can be checked only for a waiter that asks for its place, but most callers never do.
        if name != LockName::Roomy && rng.u8(..4) != 0 {
            acquire = acquire.on_queue(move |_| _ = noting.set(now()));
        }
        let permit = self.wait(timeout, acquire).await?;
        if let Some(cost) = cost {
            self.journal.write(&Event::Charged(key, Span(request.asked, now()), cost));
            self.settle_cost(&permit, cost, rng).await?;
        }
        let token = if self.is(Broken::OwnTokens) { self.holds.get() } else { permit.token().get() };
        self.work(Hold { token, queued: queued.get().copied(), ..request }, Held::Permit(permit), rng).await;
        Ok(())
    }

    /// It is written down first, since a process that is killed may still have been refunded.
    async fn settle_cost(&self, permit: &Permit, charged: u32, rng: &mut Rng) -> Result<()> {
        let (actual, id) = (rng.u32(..=charged + 1), self.settlements.replace(self.settlements.get() + 1));
        self.journal.write(&Event::Settling(id, now(), charged.saturating_sub(actual)));
        permit.settle(TOKENS.name, actual.into()).await?;
        self.journal.write(&Event::Refunded(id, now()));
        Ok(())
    }

    async fn back_off(&self, rng: &mut Rng) -> Result<()> {
        sleep(Duration::from_millis(rng.u64(..2000))).await;
        let (name, key) = (LockName::PACED[rng.usize(..LockName::PACED.len())], rng.u8(..2));
        let (length, asked) = (Duration::from_millis(rng.u64(20..200)), now());
        keyed(self.handles.lock(name), key).back_off(length).await?;
        let pause = Pause { asked, answered: now(), until: asked + nanos(length) };
        self.journal.write(&Event::BackedOff(Subject::Permit(name, key), pause));
        Ok(())
    }

    async fn increment(&self, name: TrackerName, rng: &mut Rng) -> Result<()> {
        // Often busy and often idle, since only an idle verdict can be a false one.
        sleep(self.a_while(rng) * (12 / name.threshold().pow(2))).await;
        let (tracker, request) = (self.handles.tracker(name), self.request(Subject::Guard(name)));
        let timeout = self.timeout(rng);
        let guard = self.wait(timeout, tracker.increment().timeout(timeout)).await?;
        self.work(request, Held::Guard(guard), rng).await;
        Ok(())
    }

    async fn read(&self, name: TrackerName, rng: &mut Rng) -> Result<()> {
        sleep(self.a_while(rng) * 4).await;
        let (tracker, asked) = (self.handles.tracker(name), now());
        let timeout = if rng.bool() { Duration::ZERO } else { LEASE };
        self.wait(timeout, tracker.wait_if_blocked(timeout)).await?;
        self.journal.write(&Event::Idle(name, Span(asked, now())));
        Ok(())
    }

    async fn drain(&self, name: TrackerName, rng: &mut Rng) -> Result<()> {
        sleep(Duration::from_millis(rng.u64(..1500))).await;
        let request = self.request(Subject::Drain(name));
        let timeout = self.timeout(rng);
        let drain = self.wait(timeout, self.handles.tracker(name).drain().timeout(timeout)).await?;
        self.work(Hold { token: drain.token().get(), ..request }, Held::Drain(drain), rng).await;
        Ok(())
    }

    async fn ping(&self) -> Result<()> {
        sleep(PAUSE).await;
        let asked = now();
        self.handles.0.ping().await?;
        self.last_contact.set(asked);
        self.journal.write(&Event::Pinged(Span(asked, now())));
        Ok(())
    }

    /// Awaits a call that was given `timeout`, and writes down when it was due and when it returned.
    async fn wait<T>(&self, timeout: Duration, call: impl Future<Output = Result<T>>) -> Result<T> {
        let id = self.waits.replace(self.waits.get() + 1);
        let allowed = if timeout.is_zero() { LONGEST_TRY } else { timeout };
        self.journal.write(&Event::Waiting(id, now() + nanos(allowed)));
        let result = call.await;
        if result.is_err() && self.is(Broken::Overstays) {
            sleep(self.options.workload.slack * 2).await;
        }
        self.journal.write(&Event::Waited(id, now()));
        result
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
        // Other work ends long before a loss is over, so it is this that a hold-back has to outlast.
        let lingers = matches!(hold.subject, Subject::Permit(LockName::MixedLeases, _));
        // Rare, but most of the time held: work that needs its lease renewed through a fault.
        let is_long = lingers || rng.u64(..5000) < self.options.workload.work_millis;
        let done = granted + nanos(if is_long { LEASE.mul_f64(0.5 + 2.0 * rng.f64()) } else { self.a_while(rng) });
        let is_out_of_touch = || self.last_contact.get() < done && !self.stopping.get();
        let until = |end: u64| if lingers && is_out_of_touch() { end } else { done.min(end) };
        loop {
            sleep(Duration::from_nanos(until(end).saturating_sub(now())).min(PAUSE)).await;
            if let Some(renewed) = held.as_ref().map(expiry).filter(|renewed| *renewed != end) {
                end = renewed;
                self.journal.write(&Event::Renewed(id, end));
            }
            if now() >= until(end) {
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
        let whole = locks(self.options.with_replicas).map(async |name| {
            let most = if name == LockName::Totalled { TOTAL } else { name.limit() };
            for key in 0..=name.keys() {
                let lock = keyed(self.handles.lock(name), key).weight(Weight::new(most).expect("a weight"));
                drop(persist(async || lock.acquire().await).await);
            }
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
