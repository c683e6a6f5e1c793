//! Random operations give the same outcome on a simple model, the memory backend and Redis.

use std::{
    collections::BTreeMap,
    sync::atomic::{AtomicU32, Ordering},
    time::Duration,
};

use futures::{FutureExt, future::LocalBoxFuture};
use penstock_core::{
    Burst, Client, ErrorKind, Key, Kind, Lock, MaxTotal, Namespace, Permit, Rate, Rates, Result, Threshold, Undeclare,
    Weight,
};
use penstock_testkit::Redis;
use proptest::{
    prelude::*,
    test_runner::{Config, RngSeed, TestRunner},
};

use crate::{
    conformance::{declare_lock, declare_tracker, lock, name, tracker},
    model::{BUDGET, Declared, Fate, Model, Outcome, Step, Want, drop_nth, nth},
};

/// What is asked for, or what was got.
enum Real {
    Waiting(LocalBoxFuture<'static, Result<Box<dyn std::any::Any>>>),
    Holding(Box<dyn std::any::Any>),
    Ended(ErrorKind),
}

fn under(lock: Lock, key: u8) -> Lock {
    if key == 0 { lock } else { lock.key(Key::new(key.to_string()).unwrap()) }
}

async fn declare(client: &Client, Declared { limit, suspend, total, allows_keys, per_key }: Declared) {
    // So slow that it stands still while a sequence runs.
    let rate = per_key.map(|per_key| {
        let mut rate = Rate::new("tokens", BUDGET, 31 * 24 * 3600).unwrap();
        (rate.burst, rate.per_key) = (Burst::new(BUDGET).unwrap(), per_key);
        rate
    });
    declare_lock(client, limit, |spec| {
        (spec.suspend, spec.max_total) = (suspend, total.map(|total| MaxTotal::new(total).unwrap()));
        spec.per_key = allows_keys;
        spec.rates = Rates::new(rate.into_iter().collect()).unwrap();
    })
    .await;
}

fn ask(client: Client, want: Want, timeout: Duration) -> Real {
    Real::Waiting(Box::pin(async move {
        Ok(match want {
            Want::Permit { key, weight, limit, priority, cost } => {
                let lock = if limit == 0 { client.lock(name())? } else { lock(&client, limit) };
                let lock = under(lock, key).weight(Weight::new(weight)?).priority(priority);
                let lock = if cost == 1 { lock } else { lock.cost("tokens", cost.into())? };
                Box::new(lock.acquire().timeout(timeout).await?) as Box<dyn std::any::Any>
            }
            Want::Guard => Box::new(tracker(&client).increment().timeout(timeout).await?),
            Want::Drain => Box::new(tracker(&client).drain().timeout(timeout).await?),
        })
    }))
}

async fn replay(client: Client, steps: &[Step]) -> Vec<Outcome> {
    let (mut requests, mut outcomes) = (BTreeMap::new(), Vec::new());
    for (number, step) in steps.iter().copied().enumerate() {
        requests.retain(|_, request| !matches!(request, Real::Ended(_)));
        match step {
            Step::Ask { want, may_queue } => {
                requests.insert(number, ask(client.clone(), want, Duration::from_secs(600) * may_queue.into()));
            }
            Step::Drop(nth) => drop_nth(&mut requests, nth),
            Step::DeclareLock(declared) => declare(&client, declared).await,
            Step::Settle { nth: which, actual } => {
                if let Some(Real::Holding(held)) = nth(&requests, which).map(|number| &requests[&number])
                    && let Some(permit) = held.downcast_ref::<Permit>()
                {
                    drop(permit.settle("tokens", actual.into()).await);
                }
            }
            Step::BackOff { key, on: true } => {
                let answer = under(lock(&client, 1), key).back_off(Lock::LONGEST_BACK_OFF).await;
                assert!(answer.err().is_none_or(|error| error.kind() == ErrorKind::Invalid));
            }
            Step::BackOff { key, on: false } => under(lock(&client, 1), key).clear_back_off().await.unwrap(),
            Step::UndeclareLock => drop(client.undeclare(Kind::Lock, &name(), Undeclare::Any).await.unwrap()),
            Step::DeclareTracker { threshold, blocked, suspend } => {
                let threshold = Threshold::new(threshold).unwrap();
                declare_tracker(&client, |spec| {
                    (spec.busy_threshold, spec.blocked, spec.suspend) = (threshold, blocked, suspend)
                })
                .await;
            }
        }
        // The longest exchange has three round trips: told to check, found missing, refused.
        for _ in 0..5 {
            for request in requests.values_mut() {
                if let Real::Waiting(future) = request
                    && let Some(result) = tokio::task::unconstrained(future).now_or_never()
                {
                    *request = result.map_or_else(|error| Real::Ended(error.kind()), Real::Holding);
                }
            }
            client.flush().await;
        }
        let fates = requests.iter().map(|(number, request)| match request {
            Real::Waiting(_) => (*number, Fate::Waiting),
            Real::Holding(_) => (*number, Fate::Holding),
            Real::Ended(kind) => (*number, Fate::Ended(*kind)),
        });
        outcomes.push((fates.collect(), tracker(&client).is_blocked().await.unwrap()));
    }
    outcomes
}

/// One threshold for a whole sequence: when it rises under a share, the backends rightly err towards busy.
fn ordinary_steps(threshold: u32) -> impl Strategy<Value = Vec<Step>> {
    let want = prop_oneof![5 => permit(Just(1)), 2 => Just(Want::Guard), 1 => Just(Want::Drain)];
    let declared = |(limit, suspend, allows_keys)| {
        Step::DeclareLock(Declared { limit, suspend, total: None, allows_keys, per_key: None })
    };
    let step = prop_oneof![
        10 => asking(want),
        7 => (0..20_usize).prop_map(Step::Drop),
        2 => (1..5_u32, rarely(), any::<bool>()).prop_map(declared),
        1 => Just(Step::UndeclareLock),
        1 => (rarely(), rarely()).prop_map(move |(blocked, suspend)| Step::DeclareTracker { threshold, blocked, suspend }),
    ];
    sequence(Step::DeclareTracker { threshold, blocked: false, suspend: false }, step)
}

/// One rate, or none, for a whole sequence: what a rate remembers after its removal is not promised.
fn paced_steps(per_key: Option<bool>, total: Option<u32>) -> impl Strategy<Value = Vec<Step>> {
    let declared = move |limit, suspend, total, allows_keys| {
        Step::DeclareLock(Declared { limit, suspend, total, allows_keys, per_key })
    };
    let step = prop_oneof![
        12 => asking(permit(prop_oneof![6 => Just(1), 3 => 0..8_u32, 1 => BUDGET - 1..BUDGET + 2])),
        8 => (0..20_usize).prop_map(Step::Drop),
        3 => (0..20_usize, 0..4_u32).prop_map(|(nth, actual)| Step::Settle { nth, actual }),
        2 => (0..3_u8, rarely()).prop_map(|(key, on)| Step::BackOff { key, on }),
        1 => (2..5_u32, rarely(), 0..3_u32, any::<bool>()).prop_map(move |(limit, suspend, more, allows_keys)| {
            declared(limit, suspend, total.map(|total| total + more), allows_keys)
        }),
    ];
    sequence(declared(3, false, total, true), step)
}

fn rarely() -> impl Strategy<Value = bool> {
    prop::bool::weighted(0.25)
}

fn permit(cost: impl Strategy<Value = u32>) -> impl Strategy<Value = Want> {
    let weight = prop_oneof![2 => Just(1), 3 => 1..4_u32];
    (0..3_u8, weight, prop_oneof![9 => 2..5_u32, 1 => Just(0)], -1..2, cost)
        .prop_map(|(key, weight, limit, priority, cost)| Want::Permit { key, weight, limit, priority, cost })
}

fn asking(want: impl Strategy<Value = Want>) -> impl Strategy<Value = Step> {
    (want, rarely()).prop_map(|(want, once)| Step::Ask { want, may_queue: !once })
}

fn sequence(first: Step, step: impl Strategy<Value = Step>) -> impl Strategy<Value = Vec<Step>> {
    prop::collection::vec(step, 1..60).prop_map(move |steps| [vec![first], steps].concat())
}

#[test]
fn the_backends_agree_with_the_model() {
    check(prop_oneof![ordinary_steps(1), ordinary_steps(2)]);
}

#[test]
fn the_backends_agree_with_the_model_on_totals_rates_and_back_off() {
    let (rates, totals) = (prop::option::of(any::<bool>()), prop::option::weighted(0.7, 2..5_u32));
    check((rates, totals).prop_flat_map(|(per_key, total)| paced_steps(per_key, total)));
}

fn check(sequences: impl Strategy<Value = Vec<Step>>) {
    let redis = Redis::start();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let clients = [Client::memory(), runtime.block_on(Client::connect(redis.url())).unwrap()];
    let seed = std::env::var("PENSTOCK_SEED").map_or(1, |seed| seed.parse().unwrap());
    let config = Config {
        cases: 150,
        rng_seed: RngSeed::Fixed(seed),
        failure_persistence: None,
        max_shrink_iters: 500,
        ..Config::default()
    };
    let runs = AtomicU32::new(0);
    let agree = |steps: Vec<Step>| {
        let mut model = Model::default();
        let expected: Vec<_> = steps.iter().enumerate().map_while(|(number, step)| model.step(number, *step)).collect();
        let namespace = Namespace::new(runs.fetch_add(1, Ordering::Relaxed).to_string()).unwrap();
        for (client, backend) in clients.iter().zip(["memory", "Redis"]) {
            prop_assert_eq!(
                &runtime.block_on(replay(client.in_namespace(namespace.clone()), &steps[..expected.len()])),
                &expected,
                "on {}",
                backend
            );
        }
        Ok(())
    };
    TestRunner::new(config).run(&sequences, agree).unwrap();
}
