use futures::{StreamExt, future::join_all};
use penstock_core::{Applied, ErrorKind, EventsFrom, Key, Kind, Owner, ResourceId, Undeclare, Update, Weight};

use super::*;

cases![
    a_declaration_wins_until_it_is_removed,
    growing_admits_waiters_under_every_key,
    growing_admits_more_waiters_than_one_step_does,
    shrinking_revokes_nothing_and_refuses_the_overweight,
    suspending_admits_nobody,
    declaring_the_same_again_changes_nothing,
    an_old_generation_never_overwrites_a_newer_one,
    owners_leave_each_others_declarations_alone,
    a_status_asks_for_one_update,
    events_arrive_in_order_and_once,
    a_batch_of_events_arrives_in_order_and_once_or_is_refused_whole,
];

fn limit(limit: u32) -> penstock_core::Spec {
    let mut spec = LockSpec::default();
    spec.max_locks = MaxLocks::new(limit).unwrap();
    spec.into()
}

async fn a_declaration_wins_until_it_is_removed(fleet: Fleet) {
    declare_lock(&fleet.b, 1, |_| {}).await;
    let holder = lock(&fleet.a, 5).acquire().await.unwrap();
    let waiter = enqueue(&lock(&fleet.a, 5)).await;
    assert!(fleet.b.undeclare(Kind::Lock, &name(), Undeclare::Unowned).await.unwrap());
    assert!(granted(waiter).await.is_valid() && holder.is_valid());
    assert!(!fleet.b.undeclare(Kind::Lock, &name(), Undeclare::Unowned).await.unwrap());
}

async fn growing_admits_waiters_under_every_key(fleet: Fleet) {
    declare_lock(&fleet.a, 1, |spec| spec.per_key = true).await;
    let (mut holders, mut waiters) = (Vec::new(), Vec::new());
    for key in ["x", "y", "z"] {
        let lock = lock(&fleet.b, 9).key(Key::new(key).unwrap());
        holders.push(lock.acquire().await.unwrap());
        waiters.extend([enqueue(&lock).await, enqueue(&lock).await]);
    }
    declare_lock(&fleet.a, 2, |spec| spec.per_key = true).await;
    assert_eq!(held_and_waiting(&lock(&fleet.a, 9)).await, (6, 3));
    assert!(granted(waiters.remove(4)).await.is_valid());
}

async fn growing_admits_more_waiters_than_one_step_does(fleet: Fleet) {
    declare_lock(&fleet.a, 1, |spec| spec.suspend = true).await;
    let lock = lock(&fleet.b, 1);
    let waiters: Vec<_> = (0..2500).map(|_| tokio::spawn(lock.acquire())).collect();
    eventually_async("all wait", async || held_and_waiting(&lock).await == (0, 2500)).await;
    declare_lock(&fleet.a, 2500, |_| {}).await;
    let permits = join_all(waiters.into_iter().map(granted)).await;
    assert_eq!(held_and_waiting(&lock).await, (permits.len() as u64, 0));
}

async fn shrinking_revokes_nothing_and_refuses_the_overweight(fleet: Fleet) {
    declare_lock(&fleet.a, 3, |_| {}).await;
    let lock = lock(&fleet.b, 9);
    let mut holders = join_all((0..3).map(|_| async { lock.acquire().await.unwrap() })).await;
    let light = enqueue(&lock).await;
    let heavy = enqueue(&lock.clone().weight(Weight::new(3).unwrap())).await;
    declare_lock(&fleet.a, 2, |_| {}).await;
    assert_eq!(heavy.await.unwrap().unwrap_err().kind(), ErrorKind::Overweight);
    assert!(holders.iter().all(Permit::is_valid));
    holders.pop();
    assert_eq!(held_and_waiting(&lock).await, (2, 1));
    holders.pop();
    assert!(granted(light).await.is_valid());
}

async fn suspending_admits_nobody(fleet: Fleet) {
    let lock = lock(&fleet.b, 5);
    let holder = lock.acquire().await.unwrap();
    declare_lock(&fleet.a, 5, |spec| spec.suspend = true).await;
    assert!(!lock.status().await.unwrap().available);
    let waiter = enqueue(&lock).await;
    holder.release().await.unwrap();
    assert_eq!(held_and_waiting(&lock).await, (0, 1));
    declare_lock(&fleet.a, 5, |_| {}).await;
    assert!(granted(waiter).await.is_valid());
    assert!(lock.status().await.unwrap().available);
}

async fn declaring_the_same_again_changes_nothing(fleet: Fleet) {
    assert_eq!(fleet.a.declare(&name(), limit(1), None).await.unwrap(), Applied::Created);
    let holder = lock(&fleet.a, 5).acquire().await.unwrap();
    let _waiter = enqueue(&lock(&fleet.b, 5)).await;
    assert_eq!(fleet.b.declare(&name(), limit(1), None).await.unwrap(), Applied::Unchanged);
    let status = lock(&fleet.a, 5).status().await.unwrap();
    assert_eq!((status.held, status.waiting, status.holders[0].token), (1, 1, holder.token()));
    assert_eq!(fleet.b.declare(&name(), limit(2), None).await.unwrap(), Applied::Configured);
}

async fn an_old_generation_never_overwrites_a_newer_one(fleet: Fleet) {
    let declare = async |client: &Client, uid, created, generation: u32| {
        let owner = Owner::new("cluster", uid, created, generation.into());
        client.declare(&name(), limit(generation), Some(owner)).await.unwrap()
    };
    join_all(
        (1..=6).map(|generation| declare(if generation % 2 == 0 { &fleet.a } else { &fleet.b }, "old", 10, generation)),
    )
    .await;
    assert_eq!(lock(&fleet.a, 1).status().await.unwrap().max_locks, 6);
    assert_eq!(declare(&fleet.a, "old", 10, 5).await, Applied::Superseded);
    assert_eq!(declare(&fleet.a, "recreated", 11, 1).await, Applied::Configured);
    assert_eq!(declare(&fleet.b, "old", 10, 7).await, Applied::Superseded);
}

async fn owners_leave_each_others_declarations_alone(fleet: Fleet) {
    let (client, name) = (&fleet.a, name());
    let owner = |id| Some(Owner::new(id, "uid", 1, 1));
    let undeclare = async |id: &str, uid: Option<&str>| {
        client.undeclare(Kind::Lock, &name, Undeclare::Owned { id: id.into(), uid: uid.map(Into::into) }).await.unwrap()
    };
    client.declare(&name, limit(1), None).await.unwrap();
    assert!(!undeclare("east", None).await);
    client.declare(&name, limit(2), owner("east")).await.unwrap();
    for other in [None, owner("west")] {
        assert_eq!(client.declare(&name, limit(3), other).await.unwrap_err().kind(), ErrorKind::Conflict);
    }
    assert_eq!(client.undeclare(Kind::Lock, &name, Undeclare::Unowned).await.unwrap_err().kind(), ErrorKind::Conflict);
    assert!(!undeclare("west", None).await && !undeclare("east", Some("another")).await);
    assert_eq!(lock(&fleet.b, 1).status().await.unwrap().owner, owner("east"));
    assert!(undeclare("east", Some("uid")).await);
    assert_eq!(client.list().await.unwrap(), []);
}

async fn a_status_asks_for_one_update(fleet: Fleet) {
    let namespace = fleet.a.namespace().clone();
    let updates = fleet.a.updates().await.unwrap().filter_map(async |update| match update {
        Update::Changed(id) if id.namespace == namespace => Some(id),
        _ => None,
    });
    let mut updates = std::pin::pin!(updates);
    declare_lock(&fleet.a, 2, |_| {}).await;
    declare_tracker(&fleet.a, |_| {}).await;
    lock(&fleet.a, 1).status().await.unwrap();
    tracker(&fleet.a).status().await.unwrap();
    for _ in 0..3 {
        lock(&fleet.b, 1).acquire().await.unwrap().release().await.unwrap();
    }
    assert_eq!(updates.next().await, Some(ResourceId::new(Kind::Lock, namespace.clone(), name())));
    let _guard = tracker(&fleet.b).increment().await.unwrap();
    assert_eq!(updates.next().await, Some(ResourceId::new(Kind::Tracker, namespace.clone(), name())));
}

async fn events_arrive_in_order_and_once(fleet: Fleet) {
    fleet.a.publish_event("1", "early").await.unwrap();
    let from_now = fleet.b.events(EventsFrom::Now).await.unwrap();
    for (id, event) in [("2", "first"), ("2", "repeat"), ("3", "second")] {
        fleet.a.publish_event(id, event).await.unwrap();
    }
    assert_eq!(from_now.take(2).map(Result::unwrap).collect::<Vec<_>>().await, ["first", "second"]);
    let all = fleet.b.events(EventsFrom::Oldest).await.unwrap();
    assert_eq!(all.take(3).map(Result::unwrap).collect::<Vec<_>>().await, ["early", "first", "second"]);
    assert_eq!(fleet.a.publish_event("4", &"x".repeat(70_000)).await.unwrap_err().kind(), ErrorKind::Invalid);
}

async fn a_batch_of_events_arrives_in_order_and_once_or_is_refused_whole(fleet: Fleet) {
    let (small, large) = (vec![("small", "small"); 200], "x".repeat(70_000));
    let refused = fleet.a.publish_events(&[small, vec![("large", large.as_str())]].concat()).await;
    assert_eq!(refused.unwrap_err().kind(), ErrorKind::Invalid);
    let numbers: Vec<_> = (0..200).map(|number| number.to_string()).collect();
    let each_twice: Vec<_> =
        numbers.iter().flat_map(|number| [(number.as_str(), number.as_str()), (number.as_str(), "repeat")]).collect();
    fleet.a.publish_events(&each_twice).await.unwrap();
    let all = fleet.b.events(EventsFrom::Oldest).await.unwrap();
    assert_eq!(all.take(numbers.len()).map(Result::unwrap).collect::<Vec<_>>().await, numbers);
}
