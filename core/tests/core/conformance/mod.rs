//! One suite of rules, run against each backend and topology. Each case has a namespace to itself.

mod blame;
mod declarations;
mod limits;
mod locks;
mod owners;
mod paced;
mod trackers;

use std::{
    panic::AssertUnwindSafe,
    time::{Duration, Instant},
};

use futures::{FutureExt, StreamExt, future::LocalBoxFuture, stream};
use penstock_core::{Client, Lock, LockSpec, MaxLocks, Name, Namespace, Permit, Result, Tracker, TrackerSpec};
use penstock_testkit::{Topology, eventually_async, repo_root, within};
use tokio::task::JoinHandle;

/// Two instances of a fleet.
pub struct Fleet {
    pub a: Client,
    pub b: Client,
}

pub type Case = (&'static str, fn(Fleet) -> LocalBoxFuture<'static, ()>);

macro_rules! cases {
    ($($case:ident),* $(,)?) => {
        pub const CASES: &[super::Case] = &[$((stringify!($case), |fleet| Box::pin($case(fleet)))),*];
    };
}
use cases;

pub const LONG: Duration = Duration::from_secs(60);
pub const BRIEF: Duration = Duration::from_millis(20);

/// These send thousands of requests at once, behind which no other case should have to wait.
const CROWDS: [&str; 2] = ["growing_admits_more_waiters_than_one_step_does", "status_counts_all_and_lists_the_first"];

pub fn name() -> Name {
    Name::new("it").unwrap()
}

pub fn lock(client: &Client, limit: u32) -> Lock {
    client.lock(name()).unwrap().max_locks(MaxLocks::new(limit).unwrap())
}

pub fn tracker(client: &Client) -> Tracker {
    client.tracker(name()).unwrap()
}

pub async fn declare_lock(client: &Client, limit: u32, change: impl FnOnce(&mut LockSpec)) {
    let mut spec = LockSpec::default();
    spec.max_locks = MaxLocks::new(limit).unwrap();
    change(&mut spec);
    client.declare(&name(), spec.into(), None).await.unwrap();
}

pub async fn declare_tracker(client: &Client, change: impl FnOnce(&mut TrackerSpec)) {
    let mut spec = TrackerSpec::default();
    change(&mut spec);
    client.declare(&name(), spec.into(), None).await.unwrap();
}

/// Starts a waiter, and returns once it is in the queue.
pub async fn enqueue(lock: &Lock) -> JoinHandle<Result<Permit>> {
    let (queued, mut told) = tokio::sync::mpsc::unbounded_channel();
    let waiter = tokio::spawn(lock.acquire().on_queue(move |place| queued.send(place).unwrap_or(())));
    assert!(told.recv().await.is_some(), "it did not have to wait");
    waiter
}

pub async fn granted(waiter: JoinHandle<Result<Permit>>) -> Permit {
    waiter.await.unwrap().unwrap()
}

pub async fn held_and_waiting(lock: &Lock) -> (u64, u64) {
    let status = lock.status().await.unwrap();
    (status.held, status.waiting)
}

pub async fn until_empty(lock: &Lock) {
    eventually_async("nothing is held or queued", async || held_and_waiting(lock).await == (0, 0)).await;
}

/// The error of a brief wait that must run out. A client looks for the cause for half a second at most, so a wait
/// that a busy machine has drawn out that long is made again.
pub async fn timed_out<T>(wait: impl AsyncFn() -> Result<T>) -> penstock_core::Error {
    let give_up = Instant::now() + LONG;
    loop {
        let started = Instant::now();
        let Err(error) = wait().await else { panic!("the wait did not run out") };
        if started.elapsed() < Duration::from_millis(500) {
            return error;
        }
        assert!(started < give_up, "no wait ended in time: {error}");
    }
}

async fn run(a: Client, b: Client) {
    let cases =
        [locks::CASES, limits::CASES, trackers::CASES, declarations::CASES, owners::CASES, paced::CASES, blame::CASES]
            .concat();
    let (crowds, others): (Vec<_>, Vec<_>) =
        cases.into_iter().enumerate().partition(|(_, case)| CROWDS.contains(&case.0));
    assert_eq!(crowds.len(), CROWDS.len());
    let run = async |(number, (name, case)): (usize, Case)| {
        let namespace = Namespace::new(format!("case-{number}")).unwrap();
        let fleet = Fleet { a: a.in_namespace(namespace.clone()), b: b.in_namespace(namespace) };
        AssertUnwindSafe(within(name, case(fleet))).catch_unwind().await.err().map(|_| name)
    };
    let mut failed = Vec::new();
    for cases in [others, crowds] {
        failed.extend(stream::iter(cases).map(run).buffer_unordered(8).collect::<Vec<_>>().await);
    }
    assert_eq!(failed.into_iter().flatten().collect::<Vec<_>>(), [""; 0], "these cases failed");
}

/// Wake-ups must come by push: the fallback is set to outlast the suite's patience.
fn instance(name: &str) -> penstock_core::ClientBuilder {
    let hour = Duration::from_secs(3600);
    Client::builder()
        .instance(name.parse().unwrap())
        .retry_interval(hour)
        .lease(penstock_core::Lease::new(hour).unwrap())
}

async fn run_on(topology: &Topology) {
    let a = instance("a").connect(topology.config()).await.unwrap();
    let b = instance("b").dedicated_thread(true).connect(topology.config()).await.unwrap();
    run(a, b).await;
}

/// The rules of the `ACL SETUSER` line in the manual.
fn least_acl() -> String {
    let manual = std::fs::read_to_string(repo_root().join("docs/reference/redis.md")).unwrap();
    let (_, rules) = manual.split_once("ACL SETUSER penstock on >PASSWORD").unwrap();
    rules.split("```").next().unwrap().split_whitespace().collect::<Vec<_>>().join(" ")
}

#[tokio::test(flavor = "multi_thread")]
async fn memory() {
    let client = instance("a").memory();
    run(client.clone(), client).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn two_clients_of_the_memory_url() {
    let connect = async |name| instance(name).connect("memory://".parse().unwrap()).await.unwrap();
    run(connect("a").await, connect("b").await).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn single_redis() {
    run_on(&Topology::builder().single()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn valkey() {
    run_on(&Topology::builder().valkey().single()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn tls_with_client_certificates() {
    run_on(&Topology::builder().tls().password("p@ss: /%#\"é").single()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_documented_least_acl() {
    run_on(&Topology::builder().user("penstock", &least_acl()).single()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn sentinel() {
    run_on(&Topology::builder().password("data").sentinel_password("sentinel").sentinel()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn cluster_spreads_over_its_shards() {
    let topology = Topology::builder().user("penstock", &format!("{} +cluster|slots", least_acl())).cluster();
    run_on(&topology).await;
    for primary in topology.primaries() {
        assert!(primary.keys().iter().any(|key| key.contains(":lock:") || key.contains(":tracker:")));
    }
}
