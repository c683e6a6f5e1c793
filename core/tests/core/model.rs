//! Random operations give the same outcome on a simple model, the memory backend and Redis.

use std::{
    collections::BTreeMap,
    sync::atomic::{AtomicU32, Ordering},
    time::Duration,
};

use futures::{FutureExt, future::LocalBoxFuture};
use penstock_core::{Client, ErrorKind, Key, Kind, Namespace, Result, Threshold, Undeclare, Weight};
use penstock_testkit::Redis;
use proptest::{
    prelude::*,
    test_runner::{Config, RngSeed, TestRunner},
};

use crate::conformance::{declare_lock, declare_tracker, lock, name, tracker};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Want {
    Permit { key: u8, weight: u32, limit: u32, priority: i32 },
    Guard,
    Drain,
}

#[derive(Clone, Copy, Debug)]
enum Step {
    Ask {
        want: Want,
        may_queue: bool,
    },
    /// Drops the n-th of those that hold or wait.
    Drop(usize),
    DeclareLock {
        limit: u32,
        suspend: bool,
    },
    UndeclareLock,
    DeclareTracker {
        threshold: u32,
        blocked: bool,
        suspend: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fate {
    Waiting,
    Holding,
    Ended(ErrorKind),
}

/// Every request's fate by the number of its step, and whether the tracker is busy.
type Outcome = (BTreeMap<usize, Fate>, bool);

/// The rules, with no thought for speed.
#[derive(Default)]
struct Model {
    requests: BTreeMap<usize, (Want, Fate)>,
    lock: Option<(u32, bool)>,
    threshold: u32,
    blocked: bool,
    gate_suspended: bool,
}

impl Model {
    fn all(&self, fate: Fate) -> impl Iterator<Item = (usize, Want)> {
        self.requests.iter().filter(move |(_, request)| request.1 == fate).map(|(number, request)| (*number, request.0))
    }

    fn verdict(&self, number: usize, want: Want) -> Fate {
        let holding = |kind| self.all(Fate::Holding).any(|(_, held)| held == kind);
        let drain_ahead = self.all(Fate::Waiting).any(|(other, waits)| waits == Want::Drain && other < number);
        let fits = match want {
            Want::Guard => !self.gate_suspended && !holding(Want::Drain) && !drain_ahead,
            Want::Drain => !self.blocked && !holding(Want::Guard) && !holding(Want::Drain) && !drain_ahead,
            Want::Permit { key, weight, limit, priority } => {
                let (limit, suspended) = self.lock.unwrap_or((limit, false));
                if weight > limit {
                    return Fate::Ended(ErrorKind::Overweight);
                }
                let same_key = |fate| {
                    self.all(fate).filter_map(move |(other, want)| match want {
                        Want::Permit { key: theirs, weight, priority, .. } if theirs == key => {
                            Some((other, weight, priority))
                        }
                        _ => None,
                    })
                };
                let held: u32 = same_key(Fate::Holding).map(|(_, weight, _)| weight).sum();
                let ahead = same_key(Fate::Waiting).any(|(other, _, theirs)| (-theirs, other) < (-priority, number));
                !suspended && !ahead && held + weight <= limit
            }
        };
        if fits { Fate::Holding } else { Fate::Waiting }
    }

    fn step(&mut self, number: usize, step: Step) -> Outcome {
        self.requests.retain(|_, (_, fate)| !matches!(fate, Fate::Ended(_)));
        match step {
            Step::Ask { want, may_queue } => {
                let fate = match self.verdict(number, want) {
                    Fate::Waiting if !may_queue => Fate::Ended(ErrorKind::Timeout),
                    fate => fate,
                };
                self.requests.insert(number, (want, fate));
            }
            Step::Drop(nth) => drop_nth(&mut self.requests, nth),
            Step::DeclareLock { limit, suspend } => self.lock = Some((limit, suspend)),
            Step::UndeclareLock => self.lock = None,
            Step::DeclareTracker { threshold, blocked, suspend } => {
                (self.threshold, self.blocked, self.gate_suspended) = (threshold, blocked, suspend);
            }
        }
        loop {
            let verdicts = self.all(Fate::Waiting).map(|(number, want)| (number, (want, self.verdict(number, want))));
            let Some((number, request)) =
                verdicts.filter(|(_, request)| request.1 != Fate::Waiting).min_by_key(|found| found.0)
            else {
                break;
            };
            self.requests.insert(number, request);
        }
        let count = self.all(Fate::Holding).filter(|(_, want)| *want == Want::Guard).count() as u32;
        (
            self.requests.iter().map(|(number, request)| (*number, request.1)).collect(),
            self.blocked || count >= self.threshold,
        )
    }
}

fn drop_nth<T>(requests: &mut BTreeMap<usize, T>, nth: usize) {
    if let Some(number) = requests.keys().nth(nth % requests.len().max(1)).copied() {
        requests.remove(&number);
    }
}

/// What is asked for, or what was got.
enum Real {
    Waiting(LocalBoxFuture<'static, Result<Box<dyn std::any::Any>>>),
    Holding(#[expect(dead_code, reason = "it is kept, to be dropped")] Box<dyn std::any::Any>),
    Ended(ErrorKind),
}

fn ask(client: Client, want: Want, timeout: Duration) -> Real {
    Real::Waiting(Box::pin(async move {
        Ok(match want {
            Want::Permit { key, weight, limit, priority } => {
                let lock = lock(&client, limit).weight(Weight::new(weight)?).priority(priority);
                let lock = if key == 0 { lock } else { lock.key(Key::new(key.to_string())?) };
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
            Step::DeclareLock { limit, suspend } => declare_lock(&client, limit, |spec| spec.suspend = suspend).await,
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
fn steps(threshold: u32) -> impl Strategy<Value = Vec<Step>> {
    let rarely = || prop::bool::weighted(0.25);
    let permit = (0..3_u8, 1..4_u32, 2..5_u32, -1..2).prop_map(|(key, weight, limit, priority)| Want::Permit {
        key,
        weight,
        limit,
        priority,
    });
    let want = prop_oneof![5 => permit, 2 => Just(Want::Guard), 1 => Just(Want::Drain)];
    let step = prop_oneof![
        10 => (want, rarely()).prop_map(|(want, once)| Step::Ask { want, may_queue: !once }),
        7 => (0..20_usize).prop_map(Step::Drop),
        2 => (1..5_u32, rarely()).prop_map(|(limit, suspend)| Step::DeclareLock { limit, suspend }),
        1 => Just(Step::UndeclareLock),
        1 => (rarely(), rarely()).prop_map(move |(blocked, suspend)| Step::DeclareTracker { threshold, blocked, suspend }),
    ];
    let first = Step::DeclareTracker { threshold, blocked: false, suspend: false };
    prop::collection::vec(step, 1..60).prop_map(move |steps| [vec![first], steps].concat())
}

#[test]
fn the_backends_agree_with_the_model() {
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
        let expected: Vec<_> = steps.iter().enumerate().map(|(number, step)| model.step(number, *step)).collect();
        let namespace = Namespace::new(runs.fetch_add(1, Ordering::Relaxed).to_string()).unwrap();
        for (client, backend) in clients.iter().zip(["memory", "Redis"]) {
            prop_assert_eq!(
                &runtime.block_on(replay(client.in_namespace(namespace.clone()), &steps)),
                &expected,
                "on {}",
                backend
            );
        }
        Ok(())
    };
    TestRunner::new(config).run(&prop_oneof![steps(1), steps(2)], agree).unwrap();
}
