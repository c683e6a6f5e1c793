//! Restarts, and what Redis forgets in them.

use std::time::{Duration, Instant};

use penstock_core::{ErrorKind, Kind, Undeclare};
use penstock_testkit::{Clock, PATIENCE, Proxy, Redis, eventually_async};

use crate::scene::Scene;
use crate::support::*;

#[tokio::test]
async fn after_an_empty_restart_holders_waiters_guards_and_declarations_come_back() {
    let redis = Redis::start();
    let scene = Scene::set(redis.config(), 12).await;
    redis.restart_empty();
    scene.assert_intact().await;
    scene.assert_served_in_order().await;
}

#[tokio::test]
async fn a_restart_with_data_costs_nobody_anything() {
    let redis = Redis::start();
    let scene = Scene::set(redis.config(), FOREVER).await;
    redis.restart_with_data();
    scene.assert_intact().await;
}

#[tokio::test]
async fn a_flush_is_noticed_although_no_connection_breaks() {
    let redis = Redis::start();
    let scene = Scene::set(redis.config(), FOREVER).await;
    redis.run(&["FLUSHALL"]);
    scene.assert_intact().await;
}

#[tokio::test]
async fn a_restart_from_an_old_snapshot_is_noticed_by_a_script_too() {
    let redis = Redis::builder().config(WITHOUT_FUNCTIONS).start();
    hold(&database(&connect(redis.config(), FOREVER).await)).await.release().await.unwrap();
    let snapshot = redis.save();
    let scene = Scene::set(redis.config(), FOREVER).await;
    redis.restart_from(&snapshot);
    scene.assert_intact().await;
}

#[tokio::test]
async fn after_a_loss_nobody_is_granted_or_sees_idle_while_an_unheard_holder_may_still_work() {
    let redis = Redis::start();
    let proxy = Proxy::to(redis.port());
    let unheard = connect(proxy.config(), DEFAULT_LEASE).await;
    let (permit, guard) = (hold(&database(&unheard)).await, http(&unheard).increment().await.unwrap());
    proxy.refuse();
    redis.restart_empty();

    let newcomer = connect(redis.config(), 6).await;
    tokio::join!(
        async { hold_after(&database(&newcomer), &permit).await },
        async {
            http(&newcomer).wait_if_blocked(PATIENCE).await.unwrap();
            assert!(Instant::now() >= guard.expires_at());
        },
        async {
            let _drain = http(&newcomer).drain().timeout(PATIENCE).await.unwrap();
            assert!(Instant::now() >= guard.expires_at());
        },
    );
}

#[tokio::test]
async fn a_request_with_no_limit_waits_for_its_forgotten_declaration_and_is_refused_if_that_stays_away() {
    let clock = Clock::ahead_by(0);
    let redis = Redis::builder().clock(&clock).start();
    let (late, never) = (Proxy::to(redis.port()), Proxy::to(redis.port()));
    let mut declarers = Vec::new();
    for (proxy, lock) in [(&late, "database"), (&never, "other")] {
        let declarer = connect(proxy.config(), FOREVER).await;
        declarer.declare(&name(lock), lock_spec(1, DEFAULT_LEASE).into(), None).await.unwrap();
        declarers.push(declarer);
        proxy.refuse();
    }
    redis.restart_empty();
    let newcomer = connect(redis.config(), DEFAULT_LEASE).await;
    let (restored, forgotten) = (newcomer.lock("database").unwrap(), newcomer.lock("other").unwrap());
    let (served, refused) = (Waiter::join(&restored).await, Waiter::join(&forgotten).await);

    late.heal();
    let _permit = served.granted().await;
    assert!(restored.try_acquire().await.unwrap().is_none());
    let error = refused.outcome().await.unwrap_err();
    assert!(error.is_transient() && error.to_string().contains("may have lost"), "{error}");
    // No client may put it back any more.
    clock.set_ahead_by(61);
    assert!(forgotten.acquire().await.unwrap_err().is_undeclared());
}

#[tokio::test]
async fn an_idle_client_restores_the_declarations_that_it_knew() {
    let redis = Redis::start();
    let operator = connect(redis.config(), FOREVER).await;
    for max_locks in [9, 2] {
        operator.declare(&name("database"), lock_spec(max_locks, 30).into(), None).await.unwrap();
    }
    http(&operator).set_blocked().await.unwrap();
    redis.restart_empty();

    let newcomer = connect(redis.config(), FOREVER).await;
    eventually_async("both are back", async || {
        database(&newcomer).status().await.unwrap().spec == Some(lock_spec(2, 30))
            && http(&newcomer).status().await.unwrap().blocked
    })
    .await;
}

#[tokio::test]
async fn a_client_that_returns_late_does_not_bring_back_a_declaration_deleted_since() {
    let redis = Redis::start();
    let proxy = Proxy::to(redis.port());
    let (late, operator) = (connect(proxy.config(), FOREVER).await, connect(redis.config(), FOREVER).await);
    late.declare(&name("database"), lock_spec(9, 30).into(), None).await.unwrap();
    proxy.refuse();
    redis.restart_with_data();
    assert!(operator.undeclare(Kind::Lock, &name("database"), Undeclare::Any).await.unwrap());

    proxy.heal();
    // The first answer sends off whatever it would restore, and the second comes after that.
    eventually_async("it is back", async || database(&late).status().await.is_ok()).await;
    assert_eq!(database(&late).status().await.unwrap().spec, None);
}

#[tokio::test]
async fn a_nested_increment_made_during_the_loss_does_not_wait_for_the_drain_that_waits_for_it() {
    let redis = Redis::start();
    let proxy = Proxy::to(redis.port());
    let tracker = http(&connect(proxy.config(), FOREVER).await);
    let guard = tracker.increment().await.unwrap();
    let _draining = tokio::spawn(http(&connect(redis.config(), FOREVER).await).drain());
    eventually_async("the gate closes", async || tracker.status().await.unwrap().gate_closed).await;

    proxy.refuse();
    redis.restart_empty();
    let mut nested = tracker.increment().under(&guard.id()).timeout(PATIENCE);
    assert!(futures::poll!(&mut nested).is_pending());
    proxy.heal();
    assert!(nested.await.unwrap().is_valid());
}

#[tokio::test]
async fn tokens_rise_after_an_empty_restart_even_if_the_servers_clock_went_back() {
    let redis = Redis::start();
    let lock = database(&connect(redis.config(), 3).await);
    // Tokens follow the clock in the root, so a day ahead there is as if the next server were a day behind.
    let tomorrow = hold(&lock).await.token().get() + Duration::from_secs(86_400).as_micros() as u64;
    let mut set_clock = redis::cmd("SETRANGE");
    set_clock.arg(ROOT).arg(9).arg(&tomorrow.to_be_bytes()[..]);
    set_clock.exec(&mut redis.connection().unwrap()).unwrap();
    let before = hold(&lock).await.token();
    assert!(before.get() > tomorrow);

    redis.restart_empty();
    assert!(hold(&lock).await.token() > before);
}

#[tokio::test]
async fn state_in_a_newer_format_is_refused_by_name_and_left_alone() {
    let redis = Redis::start();
    let lock = database(&connect(redis.config(), FOREVER).await);
    redis.run(&["SET", ROOT, "\x03 and whatever follows"]);
    let connecting = penstock_core::Client::connect(redis.url()).await;
    for error in [connecting.unwrap_err(), lock.acquire().await.unwrap_err()] {
        assert!(error.kind() == ErrorKind::Rejected && !error.is_transient(), "{error}");
        assert!(error.to_string().contains("format 3") && error.to_string().contains("upgrade"), "{error}");
    }
    assert_eq!(redis.keys(), [ROOT]);
    assert_eq!(redis.query::<String>(&["GET", ROOT]), "\x03 and whatever follows");
}
