use std::{
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering},
    },
    time::Duration,
};

use futures::{FutureExt, future::join_all};
use penstock_core::{ErrorKind, Key, Lease, Lock, Namespace, Token, Weight, acquire_all};

use super::*;

cases![
    never_exceeds_the_limit,
    serves_by_priority_then_arrival,
    a_heavy_waiter_is_not_overtaken_by_light_ones,
    a_cancelled_head_lets_those_behind_it_in,
    refuses_a_weight_above_the_limit,
    keys_have_their_own_limits_and_never_collide,
    names_never_collide,
    a_timeout_leaves_nothing_queued,
    reports_the_place_in_the_queue,
    holders_and_waiters_outlive_many_leases,
    dropping_a_future_at_any_point_leaves_nothing,
    several_locks_in_any_order_do_not_deadlock,
    failing_to_get_several_locks_keeps_none,
    a_revoked_holder_is_told,
    a_detached_permit_is_taken_once_and_released_by_anyone,
    a_detached_permit_ends_with_its_time_to_live,
    asking_again_for_a_detached_permit_restarts_its_time_to_live,
    a_detached_permit_that_is_no_longer_wanted_is_not_kept,
    status_counts_all_and_lists_the_first,
];

fn weighing(lock: Lock, weight: u32) -> Lock {
    lock.weight(Weight::new(weight).unwrap())
}

fn keyed(lock: Lock, key: &str) -> Lock {
    lock.key(Key::new(key).unwrap())
}

async fn never_exceeds_the_limit(fleet: Fleet) {
    let (inside, most) = (Arc::new(AtomicU32::new(0)), Arc::new(AtomicU32::new(0)));
    let workers = (0..24).map(|number| {
        let weight = 1 + number % 3;
        let lock = weighing(lock(if number % 2 == 0 { &fleet.a } else { &fleet.b }, 4), weight);
        let (inside, most) = (inside.clone(), most.clone());
        tokio::spawn(async move {
            let mut last = Token::new(0);
            for _ in 0..10 {
                let permit = lock.acquire().await.unwrap();
                assert!(std::mem::replace(&mut last, permit.token()) < permit.token());
                most.fetch_max(inside.fetch_add(weight, Ordering::SeqCst) + weight, Ordering::SeqCst);
                tokio::time::sleep(Duration::from_millis(1)).await;
                inside.fetch_sub(weight, Ordering::SeqCst);
            }
        })
    });
    join_all(workers).await.into_iter().for_each(|worker| worker.unwrap());
    assert_eq!(most.load(Ordering::SeqCst), 4);
    until_empty(&lock(&fleet.a, 4)).await;
    assert_eq!(fleet.a.list().await.unwrap(), []);
}

async fn serves_by_priority_then_arrival(fleet: Fleet) {
    let mut holder = lock(&fleet.a, 1).acquire().await.unwrap();
    let mut waiters = Vec::new();
    for (number, priority) in [0, i32::MIN, 5, 0, i32::MAX, -1, 5].into_iter().enumerate() {
        let client = if number % 2 == 0 { &fleet.a } else { &fleet.b };
        waiters.push(Some(enqueue(&lock(client, 1).priority(priority)).await));
    }
    let listed: Vec<_> =
        lock(&fleet.a, 1).status().await.unwrap().waiters.iter().map(|waiter| waiter.priority).collect();
    assert_eq!(listed, [i32::MAX, 5, 5, 0, 0, -1, i32::MIN]);
    for next in [4, 2, 6, 0, 3, 5, 1] {
        let token = holder.token();
        drop(holder);
        holder = granted(waiters[next].take().unwrap()).await;
        assert!(holder.token() > token);
    }
}

async fn a_heavy_waiter_is_not_overtaken_by_light_ones(fleet: Fleet) {
    let light = lock(&fleet.a, 2);
    let holder = light.acquire().await.unwrap();
    let heavy = enqueue(&weighing(lock(&fleet.b, 2), 2)).await;
    assert!(light.try_acquire().await.unwrap().is_none(), "there is room, but it would jump the queue");
    let behind = enqueue(&light).await;
    let urgent = light.clone().priority(1).try_acquire().await.unwrap().expect("a higher priority is ahead anyway");
    drop((holder, urgent));
    let heavy = granted(heavy).await;
    assert_eq!(held_and_waiting(&light).await, (2, 1));
    drop(heavy);
    assert!(granted(behind).await.is_valid());
}

async fn a_cancelled_head_lets_those_behind_it_in(fleet: Fleet) {
    let _holder = lock(&fleet.a, 2).acquire().await.unwrap();
    let heavy = enqueue(&weighing(lock(&fleet.a, 2), 2)).await;
    let light = enqueue(&lock(&fleet.b, 2)).await;
    heavy.abort();
    assert!(granted(light).await.is_valid());
}

async fn refuses_a_weight_above_the_limit(fleet: Fleet) {
    let error = weighing(lock(&fleet.a, 2), 3).acquire().await.unwrap_err();
    assert_eq!((error.kind(), error.is_transient()), (ErrorKind::Overweight, false));
    assert!(error.to_string().contains("limit is 2"), "{error}");
}

async fn keys_have_their_own_limits_and_never_collide(fleet: Fleet) {
    let keys = ["a", "a ", "A", "a:b", "a\0", "{a}", "é", "e\u{301}", ".m", "drains", "a\u{1b}[2J", &"k".repeat(512)];
    let mut permits = vec![lock(&fleet.a, 1).try_acquire().await.unwrap().unwrap()];
    let mut waiters = Vec::new();
    for key in keys {
        permits.push(keyed(lock(&fleet.a, 1), key).try_acquire().await.unwrap().expect(key));
        waiters.push(enqueue(&keyed(lock(&fleet.b, 1), key)).await);
    }
    assert_eq!(held_and_waiting(&lock(&fleet.a, 1)).await, (13, 12));
    while let Some(waiter) = waiters.pop() {
        permits.pop().unwrap().release().await.unwrap();
        granted(waiter).await.release().await.unwrap();
        assert_eq!(held_and_waiting(&lock(&fleet.a, 1)).await, (permits.len() as u64, waiters.len() as u64));
    }
    permits.pop().unwrap().release().await.unwrap();
    assert_eq!(fleet.a.list().await.unwrap(), []);
}

async fn names_never_collide(fleet: Fleet) {
    let base = fleet.a.namespace().as_str().to_owned();
    let pairs = [
        ("", "x/y"),
        ("/x", "y"),
        ("", "x%2Fy"),
        ("", "x"),
        ("", "x:queue"),
        ("*", "x"),
        ("{1}", "{2}"),
        ("", "日本 語"),
    ];
    let mut permits = Vec::new();
    for (suffix, name) in pairs {
        let client = fleet.a.in_namespace(Namespace::new(format!("{base}{suffix}")).unwrap());
        let lock = client.lock(name).unwrap().max_locks(MaxLocks::new(1).unwrap());
        permits.push(lock.try_acquire().await.unwrap().expect(name));
    }
    let listed = fleet.b.list().await.unwrap();
    let listed: Vec<_> = listed.iter().map(|id| id.name.as_str()).collect();
    assert_eq!(listed, ["x", "x%2Fy", "x/y", "x:queue", "日本 語"]);
    assert_eq!(fleet.b.in_namespace(Namespace::new(format!("{base}*")).unwrap()).list().await.unwrap().len(), 1);
}

async fn a_timeout_leaves_nothing_queued(fleet: Fleet) {
    let _holder = lock(&fleet.a, 1).acquire().await.unwrap();
    let other = lock(&fleet.b, 1);
    for timeout in [Duration::ZERO, Duration::from_millis(50)] {
        let error = other.acquire().timeout(timeout).await.unwrap_err();
        assert_eq!((error.kind(), error.is_transient()), (ErrorKind::Timeout, true));
        assert_eq!(held_and_waiting(&other).await, (1, 0));
    }
}

async fn reports_the_place_in_the_queue(fleet: Fleet) {
    let _holder = lock(&fleet.a, 1).acquire().await.unwrap();
    let ahead = enqueue(&lock(&fleet.a, 1)).await;
    let (places, mut told) = tokio::sync::mpsc::unbounded_channel();
    let waiter = tokio::spawn(lock(&fleet.b, 1).acquire().on_queue(move |place| places.send(place).unwrap()));
    assert_eq!(told.recv().await, Some(2));
    ahead.abort();
    assert_eq!(told.recv().await, Some(1));
    waiter.abort();
}

async fn holders_and_waiters_outlive_many_leases(fleet: Fleet) {
    let lease = Duration::from_secs(2);
    let short = |client| lock(client, 1).lease(Lease::new(lease).unwrap());
    let holder = short(&fleet.a).acquire().await.unwrap();
    let first = enqueue(&short(&fleet.b)).await;
    // With its long lease, this one would move ahead if the first ever lost its place.
    let second = enqueue(&lock(&fleet.a, 1)).await;
    assert!(tokio::time::timeout(lease * 3, holder.lost()).await.is_err());
    drop(holder);
    let first = granted(first).await;
    assert_eq!(held_and_waiting(&short(&fleet.a)).await, (1, 1));
    drop(first);
    assert!(granted(second).await.is_valid());
}

async fn dropping_a_future_at_any_point_leaves_nothing(fleet: Fleet) {
    let lock = lock(&fleet.a, 1);
    for contended in [false, true] {
        for polls in 0..4 {
            for let_the_answer_arrive in [false, true] {
                let holder = if contended { Some(lock.acquire().await.unwrap()) } else { None };
                let mut cycle = Box::pin(async { lock.acquire().await.unwrap().release().await });
                for poll in 0..polls {
                    if (&mut cycle).now_or_never().is_some() {
                        break;
                    }
                    if let_the_answer_arrive || poll + 1 < polls {
                        fleet.a.flush().await;
                    }
                }
                // Where it is contended, this grants the permit to a future that will never see it.
                drop((holder, cycle));
                assert_eq!(held_and_waiting(&lock).await, (0, 0), "after {polls} polls");
            }
        }
    }
}

async fn several_locks_in_any_order_do_not_deadlock(fleet: Fleet) {
    let one = |client: &Client, name| client.lock(name).unwrap().max_locks(MaxLocks::new(1).unwrap());
    let take = async |client, names: [&'static str; 3]| {
        for _ in 0..20 {
            let permits = acquire_all(names.map(|name| one(client, name)), LONG).await.unwrap();
            let first = one(client, names[0]).status().await.unwrap();
            assert_eq!(first.holders[0].token, permits[0].token(), "permits come in the order given");
        }
    };
    tokio::join!(take(&fleet.a, ["x", "y", "z"]), take(&fleet.b, ["z", "y", "x"]), take(&fleet.b, ["y", "z", "x"]));
    let twice = acquire_all([one(&fleet.a, "x"), one(&fleet.a, "x")], LONG).await;
    assert_eq!(twice.unwrap_err().kind(), ErrorKind::Invalid);
}

async fn failing_to_get_several_locks_keeps_none(fleet: Fleet) {
    let _holder = lock(&fleet.a, 1).acquire().await.unwrap();
    let earlier = fleet.b.lock("earlier").unwrap().max_locks(MaxLocks::default());
    let error = acquire_all([lock(&fleet.b, 1), earlier.clone()], Duration::from_millis(200)).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Timeout);
    assert_eq!(held_and_waiting(&earlier).await, (0, 0));
}

async fn a_revoked_holder_is_told(fleet: Fleet) {
    let holder = keyed(lock(&fleet.a, 1), "k").acquire().await.unwrap();
    let waiter = enqueue(&keyed(lock(&fleet.b, 1), "k")).await;
    assert!(!lock(&fleet.b, 1).revoke(Token::new(1)).await.unwrap());
    assert!(lock(&fleet.b, 1).revoke(holder.token()).await.unwrap());
    let error = holder.lost().await;
    assert!(error.kind() == ErrorKind::Lost && error.to_string().contains("revoked") && !holder.is_valid());
    let _next = granted(waiter).await;
    holder.release().await.unwrap();
    assert_eq!(held_and_waiting(&lock(&fleet.a, 1)).await, (1, 0), "the old holder's release spares the new one");
}

async fn a_detached_permit_is_taken_once_and_released_by_anyone(fleet: Fleet) {
    let (a, b) = (lock(&fleet.a, 2), lock(&fleet.b, 2));
    let (one, other) = tokio::join!(a.acquire_detached("run", LONG, LONG), b.acquire_detached("run", LONG, LONG));
    let token = one.unwrap();
    assert_eq!(token, other.unwrap());
    fleet.b.flush().await;
    assert_eq!(held_and_waiting(&a).await, (1, 0));
    assert!(b.release_detached("run", Some(token)).await.unwrap());
    assert!(!b.release_detached("run", None).await.unwrap());
    assert!(a.acquire_detached("run", LONG, LONG).await.unwrap() > token);
    assert!(!b.release_detached("run", Some(token)).await.unwrap(), "a late release spares the newer permit");
    assert_eq!(held_and_waiting(&a).await, (1, 0));
}

async fn a_detached_permit_ends_with_its_time_to_live(fleet: Fleet) {
    let (started, ttl) = (std::time::Instant::now(), Duration::from_secs(1));
    let token = lock(&fleet.a, 1).acquire_detached("run", ttl, LONG).await.unwrap();
    assert!(lock(&fleet.b, 1).acquire().await.unwrap().token() > token);
    assert!(started.elapsed() >= ttl);
}

async fn asking_again_for_a_detached_permit_restarts_its_time_to_live(fleet: Fleet) {
    let ask = async |seconds| lock(&fleet.a, 1).acquire_detached("run", Duration::from_secs(seconds), LONG).await;
    ask(2).await.unwrap();
    let asked_again = std::time::Instant::now();
    ask(3).await.unwrap();
    ask(1).await.unwrap();
    drop(lock(&fleet.b, 1).acquire().await.unwrap());
    assert!(asked_again.elapsed() >= Duration::from_secs(3));
}

async fn a_detached_permit_that_is_no_longer_wanted_is_not_kept(fleet: Fleet) {
    let lock = lock(&fleet.a, 1);
    let gone = async { Err::<(), Box<dyn std::error::Error>>("gone".into()) };
    assert_eq!(lock.acquire_detached_if("run", LONG, LONG, gone).await.unwrap_err().to_string(), "gone");
    assert_eq!(held_and_waiting(&lock).await, (0, 0));
}

async fn status_counts_all_and_lists_the_first(fleet: Fleet) {
    let lock = lock(&fleet.a, 1100).note("copying".parse().unwrap());
    let permits = join_all((0..1100).map(|_| lock.acquire())).await;
    let waiter = enqueue(&weighing(lock.clone(), 7)).await;
    let status = fleet.b.lock(name()).unwrap().status().await.unwrap();
    assert_eq!((status.max_locks, status.held, status.waiting, status.available), (1100, 1100, 1, false));
    let mut tokens: Vec<_> = permits.iter().map(|permit| permit.as_ref().unwrap().token()).collect();
    tokens.sort();
    assert_eq!(status.holders.iter().map(|holder| holder.token).collect::<Vec<_>>(), tokens[..100]);
    let holder = &status.holders[0];
    assert_eq!((holder.instance.as_str(), holder.note.as_ref().unwrap().as_str()), ("a", "copying"));
    assert_eq!(status.waiters[0].weight, 7);
    waiter.abort();
}
