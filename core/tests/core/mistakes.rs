//! Misspelt names, and tries during a hold-back: none passes in silence.

use std::time::Duration;

use penstock_core::{
    Client, ClientBuilder, Error, ErrorKind, Kind, Lock, LockSpec, MaxLocks, Name, Obstacle, Rate, Rates, Spec,
    TrackerSpec, Undeclare,
};
use penstock_testkit::{Proxy, Redis, Topology};
use tracing::{Dispatch, Level, instrument::WithSubscriber, subscriber::NoSubscriber};

use crate::conformance::{LONG, declare_lock, enqueue, lock, name, timed_out, tracker};

/// What `work` logs as warnings.
async fn warnings(work: impl Future<Output = ()>) -> String {
    let (mut reader, writer) = std::io::pipe().unwrap();
    let subscriber = tracing_subscriber::fmt().with_max_level(Level::WARN).with_writer(std::sync::Mutex::new(writer));
    // While there is only one, tracing lets a thread without it decide that nobody listens.
    let _second = Dispatch::new(NoSubscriber::new());
    work.with_subscriber(subscriber.finish()).await;
    let read = move || std::io::read_to_string(&mut reader);
    tokio::task::spawn_blocking(read).await.unwrap().unwrap()
}

async fn declare(client: &Client, name: &str, spec: impl Into<Spec>) {
    client.declare(&Name::new(name).unwrap(), spec.into(), None).await.unwrap();
}

async fn take(lock: &Lock) {
    lock.acquire().await.unwrap().release().await.unwrap();
}

fn inside(client: &Client, namespace: &str) -> Client {
    client.in_namespace(namespace.parse().unwrap())
}

async fn on_each_backend(builder: ClientBuilder, test: impl AsyncFn(Client)) {
    test(builder.clone().memory()).await;
    for topology in [Topology::builder().single(), Topology::builder().cluster()] {
        test(builder.clone().dedicated_thread(true).connect(topology.config()).await.unwrap()).await;
    }
}

#[tokio::test]
async fn a_misspelt_lock_is_refused_with_the_nearest_declared_name() {
    on_each_backend(Client::builder(), async |client| {
        declare(&client, "database", LockSpec::default()).await;
        declare(&client, "uploads", TrackerSpec::default()).await;
        let _merely_in_use = client.lock("reports").unwrap().max_locks(MaxLocks::default()).acquire().await.unwrap();
        let (meant, none) = ("did you mean lock default/database?", "declare it, or give a limit");
        for (namespace, name, hint) in [
            ("default", "databse", meant),
            ("default", "Database", meant),
            ("prod", "database", meant),
            ("prod", "databse", none),
            ("default", "report", none),
            ("default", "uploads", none),
        ] {
            assert_refused(inside(&client, namespace).lock(name).unwrap().acquire().await.err(), hint);
        }
    })
    .await;
}

#[tokio::test]
async fn a_drain_of_a_locks_name_is_warned_of_once() {
    on_each_backend(Client::builder(), async |client| {
        declare(&client, "database", LockSpec::default()).await;
        let logged = warnings(async {
            for name in ["database", "database", "unrelated"] {
                drop(client.tracker(name).unwrap().drain().await.unwrap());
            }
        })
        .await;
        assert!(logged.lines().count() == 1 && logged.contains("a lock has its name"), "{logged}");
    })
    .await;
}

#[tokio::test]
async fn only_a_refusal_looks_for_a_near_name() {
    let redis = Redis::start();
    let has_looked = || redis.query::<String>(&["INFO", "commandstats"]).contains("scan:");
    let client = Client::connect(redis.url()).await.unwrap();
    take(&lock(&client, 1)).await;
    client.flush().await;
    assert!(!has_looked());
    client.lock(name()).unwrap().acquire().await.unwrap_err();
    assert!(has_looked());
}

fn assert_refused(error: Option<Error>, hint: &str) {
    let error = error.expect("a refusal");
    assert!(error.kind() == ErrorKind::Invalid && error.to_string().contains(hint), "{error}");
}

#[tokio::test]
async fn where_declarations_are_required_all_else_is_refused_and_leaves_nothing() {
    on_each_backend(Client::builder().require_declared(true), async |client| {
        declare(&client, "database", LockSpec::default()).await;
        take(&client.lock("database").unwrap()).await;
        let (lock, hint) = (client.lock("databse").unwrap(), "did you mean lock default/database?");
        assert_refused(lock.acquire().await.err(), hint);
        assert_refused(lock.try_acquire().await.err(), hint);
        assert_refused(lock.acquire_detached("owner", LONG, LONG).await.err(), hint);
        assert_refused(lock.back_off(LONG).await.err(), hint);
        assert_refused(lock.clear_back_off().await.err(), hint);
        let (tracker, hint) = (tracker(&client), "declare it");
        assert_refused(tracker.increment().await.err(), hint);
        assert_refused(tracker.drain().await.err(), hint);
        assert_refused(tracker.is_blocked().await.err(), hint);
        assert_refused(tracker.wait_if_blocked(LONG).await.err(), hint);
        assert_refused(tracker.set_blocked().await.err(), hint);
        client.flush().await;
        assert_eq!(client.list().await.unwrap().len(), 1);
    })
    .await;
}

#[tokio::test]
async fn where_declarations_are_required_a_waiter_is_not_granted_by_the_removal_of_one() {
    let client = Client::builder().require_declared(true).memory();
    declare_lock(&client, 1, |_| {}).await;
    let lock = lock(&client, 1).max_locks(MaxLocks::new(5).unwrap());
    let (permit, waiter) = (lock.acquire().await.unwrap(), enqueue(&lock).await);
    client.undeclare(Kind::Lock, &name(), Undeclare::Any).await.unwrap();
    assert_refused(waiter.await.unwrap().err(), "declare it");
    assert!(permit.is_valid());
}

#[tokio::test]
async fn a_try_during_a_hold_back_is_told_from_one_at_a_full_or_suspended_lock() {
    let redis = Redis::start();
    let client = Client::connect(redis.url()).await.unwrap();
    let try_once = async |lock: Lock| lock.acquire().timeout(Duration::ZERO).await.unwrap_err();
    let permit = lock(&client, 1).acquire().await.unwrap();
    assert!(!try_once(lock(&client, 1)).await.is_held_back());
    permit.release().await.unwrap();
    redis.restart_with_data();

    let (client, tracker) = (Client::connect(redis.url()).await.unwrap(), tracker(&client));
    for error in [
        try_once(lock(&client, 1)).await,
        lock(&client, 1).acquire().timeout(Duration::from_millis(500)).await.unwrap_err(),
        tracker.increment().timeout(Duration::ZERO).await.unwrap_err(),
        tracker.drain().timeout(Duration::ZERO).await.unwrap_err(),
        tracker.wait_if_blocked(Duration::ZERO).await.unwrap_err(),
    ] {
        assert!(error.is_held_back() && error.kind() == ErrorKind::Timeout, "{error}");
        assert!(error.to_string().contains("restarted") && !error.to_string().contains("lost data"), "{error}");
    }

    let strict = Client::builder().require_declared(true).connect(redis.config()).await.unwrap();
    assert_eq!(try_once(lock(&strict, 1)).await.kind(), ErrorKind::Unavailable);
    declare_lock(&client, 1, |spec| spec.suspend = true).await;
    assert!(!try_once(lock(&client, 1)).await.is_held_back());
}

#[tokio::test]
async fn on_an_empty_redis_a_refusal_and_the_diagnosis_name_init() {
    let redis = Redis::builder().without_init().start();
    let client = Client::connect(redis.url()).await.unwrap();
    let names_init = async || client.diagnose().await.iter().any(|finding| finding.message.contains("penstock init"));
    let refusal = tracker(&client).require_declared().is_blocked().await.unwrap_err();
    assert!(refusal.to_string().contains("penstock init"), "{refusal}");
    assert!(names_init().await);
    assert!(client.init().await.unwrap() && !names_init().await);
}

#[tokio::test]
async fn a_wait_that_is_shorter_than_an_answer_takes_blames_nothing_falsely() {
    let redis = Redis::start();
    let proxy = Proxy::to(redis.port());
    let client = Client::builder().connect(proxy.config()).await.unwrap();
    let hourly = Rates::new(vec![Rate::new("requests", 1, 3600).unwrap()]).unwrap();
    declare_lock(&client, 9, |spec| spec.rates = hourly).await;
    take(&lock(&client, 9)).await;
    proxy.delay(Duration::from_millis(10));
    let brief = async |lock: Lock| timed_out(async || lock.acquire().timeout(Duration::from_millis(1)).await).await;

    let paced = brief(lock(&client, 9)).await;
    assert!(matches!(paced.obstacle(), Some(Obstacle::Rate(_))), "{paced}");
    let free = client.lock("free").unwrap().max_locks(MaxLocks::default());
    assert!(free.acquire().timeout(Duration::from_millis(1)).await.is_ok());
    proxy.delay(Duration::from_millis(700));
    let free = free.acquire().timeout(Duration::from_millis(1)).await.unwrap_err();
    assert_eq!((free.kind(), free.obstacle()), (ErrorKind::Timeout, None));
    assert!(free.to_string().contains("had no answer from Redis"), "{free}");
}
