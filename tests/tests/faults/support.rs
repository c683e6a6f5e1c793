//! What the fault tests share.

use std::time::{Duration, Instant};

use penstock_core::{
    Client, Error, Finding, Lease, Lock, LockSpec, MaxLocks, Name, Permit, RedisConfig, Result, Token, Tracker,
};
use penstock_testkit::{PATIENCE, Redis, Topology, eventually_async, within};
use tokio::task::JoinHandle;

/// Longer than any test, so that nothing passes because a lease ran out or a waiter polled.
pub const FOREVER: u64 = 3600;

pub const DEFAULT_LEASE: u64 = 15;

/// A line of `redis.conf` that has the rules run as a script, which remembers nothing between calls.
pub const WITHOUT_FUNCTIONS: &str = "user default on nopass ~* &* +@all -function -fcall";

pub const ROOT: &str = "penstock:{0}:root";

pub fn lease(seconds: u64) -> Lease {
    Lease::new(Duration::from_secs(seconds)).expect("a lease in range")
}

pub fn name(text: &str) -> Name {
    Name::new(text).expect("a valid name")
}

pub fn limit(max_locks: u32) -> MaxLocks {
    MaxLocks::new(max_locks).expect("a limit in range")
}

pub fn lock_spec(max_locks: u32, lease_seconds: u64) -> LockSpec {
    let mut spec = LockSpec::default();
    (spec.max_locks, spec.lease_seconds) = (limit(max_locks), lease(lease_seconds));
    spec
}

/// Declares `database` with room for five, and the rate `tokens`, whose burst is its limit.
pub async fn declare_tokens(client: &Client, tokens: u32, period_seconds: u32) {
    let rate = serde_json::json!({"name": "tokens", "limit": tokens, "periodSeconds": period_seconds, "burst": tokens});
    let mut spec = lock_spec(5, FOREVER);
    spec.rates = serde_json::from_value(serde_json::json!([rate])).expect("a valid rate");
    client.declare(&name("database"), spec.into(), None).await.expect("a declaration");
}

/// A client that rechecks only when it must. Its own thread lets a test block while it works.
pub async fn connect(config: RedisConfig, lease_seconds: u64) -> Client {
    Client::builder()
        .lease(lease(lease_seconds))
        .retry_interval(Duration::from_secs(FOREVER))
        .dedicated_thread(true)
        .connect(config)
        .await
        .expect("connect")
}

/// Why a client cannot connect.
pub async fn refusal(config: RedisConfig) -> Error {
    Client::builder().connect(config).await.expect_err("a refusal")
}

/// What the diagnosis says under one heading.
pub async fn finding(client: &Client, check: &str) -> Finding {
    let findings = client.diagnose().await;
    findings.iter().find(|finding| finding.check == check).unwrap_or_else(|| panic!("no {check}: {findings:?}")).clone()
}

/// The lock `database`, with room for one.
pub fn database(client: &Client) -> Lock {
    mutex(client, "database")
}

pub fn mutex(client: &Client, name: &str) -> Lock {
    client.lock(name).expect("a valid name").max_locks(limit(1))
}

/// The key of the lock `database`.
pub fn database_key(servers: &Topology) -> String {
    servers.keys().into_iter().find(|key| key.ends_with("/database")).expect("the lock is in use")
}

pub fn has_database(server: &Redis) -> bool {
    server.keys().iter().any(|key| key.ends_with("/database"))
}

pub fn http(client: &Client) -> Tracker {
    client.tracker("http").expect("a valid name")
}

pub async fn hold(lock: &Lock) -> Permit {
    lock.acquire().timeout(PATIENCE).await.expect("a permit")
}

/// Takes the lock, which must not be granted before the end of a permit that Redis has forgotten.
pub async fn hold_after(lock: &Lock, forgotten: &Permit) {
    let next = hold(lock).await;
    assert!(Instant::now() >= forgotten.expires_at(), "two hold {}", lock.name());
    assert!(next.token() > forgotten.token());
}

/// How many more milliseconds grants are held back for.
pub async fn held_back_ms(lock: &Lock) -> u64 {
    lock.status().await.expect("a status").held_back_ms.unwrap_or(0)
}

/// The error of a try that is held back.
pub async fn assert_held_back(lock: &Lock) -> Error {
    let error = lock.acquire().timeout(Duration::ZERO).await.expect_err("a hold-back");
    assert!(error.is_held_back(), "{error}");
    error
}

/// In seconds. A step of the server's clock adds to it.
pub fn uptime(server: &Redis) -> u64 {
    server.info("uptime_in_seconds").and_then(|seconds| seconds.parse().ok()).expect("an uptime")
}

/// A task that waits for a permit.
pub struct Waiter(JoinHandle<Result<Permit>>);

impl Waiter {
    /// Returns once it has a place in the queue.
    pub async fn join(lock: &Lock) -> Self {
        let before = lock.status().await.expect("a status").waiting;
        let waiter = Self(tokio::spawn(lock.acquire()));
        eventually_async("the waiter queues", async || counts(lock).await.is_some_and(|(_, waiting)| waiting > before))
            .await;
        waiter
    }

    pub fn is_waiting(&self) -> bool {
        !self.0.is_finished()
    }

    pub async fn outcome(self) -> Result<Permit> {
        within("the wait ends", self.0).await.expect("the task ends")
    }

    pub async fn granted(self) -> Permit {
        self.outcome().await.expect("a permit")
    }
}

/// Held and waiting, if Redis answers.
pub async fn counts(lock: &Lock) -> Option<(u64, u64)> {
    lock.status().await.ok().map(|status| (status.held, status.waiting))
}

/// The holders' tokens, oldest first.
pub async fn tokens(lock: &Lock) -> Vec<Token> {
    let status = lock.status().await.expect("a status");
    status.holders.iter().map(|holder| holder.token).collect()
}

pub async fn until_counts(lock: &Lock, held: u64, waiting: u64) {
    let what = format!("{held} held and {waiting} waiting");
    eventually_async(&what, async || counts(lock).await == Some((held, waiting))).await;
}

/// Shows that a limit, a pushed hand-over and a tracker all work between two clients.
pub async fn assert_works(config: RedisConfig) {
    let (first, second) = (connect(config.clone(), FOREVER).await, connect(config, FOREVER).await);
    let permit = hold(&database(&first)).await;
    let waiter = Waiter::join(&database(&second)).await;
    let token = permit.token();
    permit.release().await.expect("release");
    let next = waiter.granted().await;
    assert!(next.token() > token);
    next.release().await.expect("release");

    let reader = http(&second);
    let guard = http(&first).increment().await.expect("a guard");
    assert!(reader.is_blocked().await.expect("an answer"));
    drop(guard);
    reader.wait_if_blocked(PATIENCE).await.expect("idle");
}
