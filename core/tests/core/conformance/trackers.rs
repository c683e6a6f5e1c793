use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU32, Ordering},
    },
    time::Duration,
};

use futures::{FutureExt, StreamExt, future::join_all};
use penstock_core::{ErrorKind, Threshold, TrackerState};

use super::*;

cases![
    is_busy_from_the_first_increment_to_the_last_decrement,
    a_wait_that_starts_after_an_increment_never_sees_idle,
    the_count_catches_up_and_names_its_instances,
    a_surplus_decrement_cancels_nobody_elses_work,
    a_higher_threshold_counts_exactly,
    raising_the_threshold_under_a_share_gives_no_false_idle,
    can_be_blocked_by_hand,
    streams_changes_and_runs_handlers,
    a_drain_completes_under_overlapping_traffic_and_overlaps_none,
    drainers_take_turns_with_waiting_work_between_them,
    nested_increments_pass_a_closed_gate,
    an_abandoned_drain_reopens_the_gate,
    suspending_closes_the_gate,
];

async fn until_gate_closed(tracker: &Tracker) {
    eventually_async("the gate closes", async || tracker.status().await.unwrap().gate_closed).await;
}

async fn is_busy_from_the_first_increment_to_the_last_decrement(fleet: Fleet) {
    let (a, b) = (tracker(&fleet.a), tracker(&fleet.b));
    assert!(!b.is_blocked().await.unwrap());
    let mut guards = vec![a.increment().await.unwrap(), a.increment().await.unwrap(), b.increment().await.unwrap()];
    let mut waiting = Box::pin(b.wait_if_blocked(LONG));
    while let Some(guard) = guards.pop() {
        assert!(a.is_blocked().await.unwrap() && b.is_blocked().await.unwrap());
        assert!((&mut waiting).now_or_never().is_none());
        assert_eq!(b.wait_if_blocked(Duration::ZERO).await.unwrap_err().kind(), ErrorKind::Timeout);
        drop(guard);
    }
    waiting.await.unwrap();
    assert_eq!(fleet.a.list().await.unwrap(), []);
}

async fn a_wait_that_starts_after_an_increment_never_sees_idle(fleet: Fleet) {
    let (a, b) = (tracker(&fleet.a), tracker(&fleet.b));
    // It keeps idle views coming, any of which a careless wait might take for its own.
    let mut changes = b.changes();
    changes.next().await;
    for _ in 0..50 {
        let _guard = a.increment().await.unwrap();
        assert!(b.wait_if_blocked(Duration::from_millis(2)).await.is_err());
    }
}

async fn the_count_catches_up_and_names_its_instances(fleet: Fleet) {
    let a = tracker(&fleet.a).note("importing".parse().unwrap());
    let mut guards = join_all((0..5).map(|_| a.increment())).await;
    let ids: std::collections::HashSet<_> = guards.iter().map(|guard| guard.as_ref().unwrap().id()).collect();
    assert_eq!(ids.len(), 1, "increments that start together share one entry");
    for count in [5, 2] {
        guards.truncate(count);
        eventually_async("the count", async || tracker(&fleet.b).status().await.unwrap().count == count as u64).await;
    }
    let instances = tracker(&fleet.b).status().await.unwrap().instances;
    let [only] = instances.as_slice() else { panic!("{instances:?}") };
    assert_eq!((only.instance.as_str(), only.count, only.note.as_ref().unwrap().as_str()), ("a", 2, "importing"));
}

async fn a_surplus_decrement_cancels_nobody_elses_work(fleet: Fleet) {
    let a = tracker(&fleet.a);
    let guard = a.increment().await.unwrap();
    a.increment_plain().await.unwrap();
    assert_eq!([tracker(&fleet.a).decrement(), a.decrement(), a.decrement()], [true, false, false]);
    assert!(a.is_blocked().await.unwrap());
    drop(guard);
    assert!(!a.is_blocked().await.unwrap());
    a.increment_plain().await.unwrap();
    assert!(tracker(&fleet.b).is_blocked().await.unwrap(), "the count did not go below zero");
    a.decrement();
}

async fn a_higher_threshold_counts_exactly(fleet: Fleet) {
    let three = Threshold::new(3).unwrap();
    for declared in [false, true] {
        let (mut a, mut b) = (tracker(&fleet.a), tracker(&fleet.b));
        if declared {
            declare_tracker(&fleet.b, |spec| spec.busy_threshold = three).await;
        } else {
            (a, b) = (a.threshold(three), b.threshold(three));
        }
        let mut guards = Vec::new();
        for count in 1..=4 {
            guards.push(a.increment().await.unwrap());
            let status = b.status().await.unwrap();
            assert_eq!((status.count, status.idle), (count, count < 3));
        }
        guards.truncate(2);
        b.wait_if_blocked(LONG).await.unwrap();
        drop(guards);
        fleet.a.flush().await;
    }
}

async fn raising_the_threshold_under_a_share_gives_no_false_idle(fleet: Fleet) {
    let (a, b) = (tracker(&fleet.a), tracker(&fleet.b));
    let shared = join_all((0..5).map(|_| a.increment())).await;
    declare_tracker(&fleet.b, |spec| spec.busy_threshold = Threshold::new(3).unwrap()).await;
    assert!(b.is_blocked().await.unwrap() && a.is_blocked().await.unwrap());
    let _counted_alone = a.increment().await.unwrap();
    drop(shared);
    b.wait_if_blocked(LONG).await.unwrap();
}

async fn can_be_blocked_by_hand(fleet: Fleet) {
    let (a, b) = (tracker(&fleet.a), tracker(&fleet.b));
    a.set_blocked().await.unwrap();
    declare_tracker(&fleet.a, |spec| spec.blocked = true).await;
    assert_eq!(b.drain().timeout(Duration::ZERO).await.unwrap_err().kind(), ErrorKind::Timeout);
    b.set_unblocked().await.unwrap();
    assert!(b.is_blocked().await.unwrap(), "the declaration still blocks it");
    a.set_blocked().await.unwrap();
    declare_tracker(&fleet.a, |_| {}).await;
    assert!(b.is_blocked().await.unwrap(), "a declaration does not undo set_blocked");
    let (waited, unblocked) = tokio::join!(b.wait_if_blocked(LONG), a.set_unblocked());
    waited.and(unblocked).unwrap();
}

async fn streams_changes_and_runs_handlers(fleet: Fleet) {
    let (a, b) = (tracker(&fleet.a), tracker(&fleet.b));
    let (calls, mut called) = tokio::sync::mpsc::unbounded_channel();
    let handler = |state| {
        let calls = calls.clone();
        move || {
            calls.send(state).unwrap();
            async {}
        }
    };
    let handlers = (b.on_blocked(handler(TrackerState::Busy)).await, b.on_unblocked(handler(TrackerState::Idle)).await);
    let mut changes = b.changes().map(Result::unwrap);
    assert_eq!(changes.next().await, Some(TrackerState::Idle));
    for _ in 0..3 {
        let guard = a.increment().await.unwrap();
        assert_eq!((changes.next().await, called.recv().await), (Some(TrackerState::Busy), Some(TrackerState::Busy)));
        drop(guard);
        assert_eq!((changes.next().await, called.recv().await), (Some(TrackerState::Idle), Some(TrackerState::Idle)));
    }
    drop((handlers, calls));
    assert_eq!(called.recv().await, None, "dropping a subscription drops its handler");
}

async fn a_drain_completes_under_overlapping_traffic_and_overlaps_none(fleet: Fleet) {
    let (working, stop) = (Arc::new(AtomicU32::new(0)), Arc::new(AtomicBool::new(false)));
    let traffic: Vec<_> = (0..8_u64)
        .map(|number| {
            let tracker = tracker(if number % 2 == 0 { &fleet.a } else { &fleet.b });
            let (working, stop) = (working.clone(), stop.clone());
            tokio::spawn(async move {
                while !stop.load(Ordering::SeqCst) {
                    let _guard = tracker.increment().await.unwrap();
                    working.fetch_add(1, Ordering::SeqCst);
                    tokio::time::sleep(Duration::from_millis(3 + number)).await;
                    working.fetch_sub(1, Ordering::SeqCst);
                }
            })
        })
        .collect();
    for client in [&fleet.a, &fleet.b].repeat(3) {
        eventually_async("traffic flows", async || working.load(Ordering::SeqCst) >= 4).await;
        let drain = tracker(client).drain().await.unwrap();
        for _ in 0..10 {
            assert_eq!(working.load(Ordering::SeqCst), 0);
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
        drain.release().await.unwrap();
    }
    stop.store(true, Ordering::SeqCst);
    join_all(traffic).await.into_iter().for_each(|task| task.unwrap());
}

async fn drainers_take_turns_with_waiting_work_between_them(fleet: Fleet) {
    let (a, b) = (tracker(&fleet.a), tracker(&fleet.b));
    let first = a.drain().await.unwrap();
    let mut work = b.increment();
    assert!((&mut work).now_or_never().is_none());
    let mut second = b.drain();
    assert!((&mut second).now_or_never().is_none());
    assert_eq!(b.status().await.unwrap().waiting, 1);
    let token = first.token();
    first.release().await.unwrap();
    let work = work.await.unwrap();
    assert_eq!(b.increment().timeout(Duration::ZERO).await.unwrap_err().kind(), ErrorKind::Timeout);
    assert!((&mut second).now_or_never().is_none());
    drop(work);
    assert!(second.await.unwrap().token() > token);
}

async fn nested_increments_pass_a_closed_gate(fleet: Fleet) {
    let (a, b) = (tracker(&fleet.a), tracker(&fleet.b));
    let outer = a.increment().await.unwrap();
    let mut draining = tokio::spawn(b.drain());
    until_gate_closed(&a).await;
    let (now, gone) = (Duration::ZERO, outer.id());
    let in_scope = outer.scope(a.increment().timeout(now)).await.unwrap();
    let by_id = b.increment().under(&outer.id()).timeout(now).await.unwrap();
    assert!(a.increment().timeout(now).await.is_err() && b.increment().timeout(now).await.is_err());
    drop((outer, in_scope));
    fleet.a.flush().await;
    assert!(b.increment().under(&gone).timeout(now).await.is_err());
    assert!((&mut draining).now_or_never().is_none(), "nested work counts");
    drop(by_id);
    let drain = draining.await.unwrap().unwrap();
    assert!(drain.scope(b.increment().timeout(now)).await.is_ok());
}

async fn an_abandoned_drain_reopens_the_gate(fleet: Fleet) {
    let (a, b) = (tracker(&fleet.a), tracker(&fleet.b));
    let _guard = a.increment().await.unwrap();
    let draining = tokio::spawn(b.drain());
    until_gate_closed(&a).await;
    let mut work = a.increment();
    assert!((&mut work).now_or_never().is_none());
    draining.abort();
    assert!(work.await.unwrap().is_valid());
    assert_eq!(b.drain().timeout(Duration::from_millis(50)).await.unwrap_err().kind(), ErrorKind::Timeout);
    assert!(!b.status().await.unwrap().gate_closed);
}

async fn suspending_closes_the_gate(fleet: Fleet) {
    let (a, b) = (tracker(&fleet.a), tracker(&fleet.b));
    let guard = a.increment().await.unwrap();
    declare_tracker(&fleet.b, |spec| spec.suspend = true).await;
    until_gate_closed(&a).await;
    let mut work = a.increment();
    assert!((&mut work).now_or_never().is_none());
    drop(guard);
    b.wait_if_blocked(LONG).await.unwrap();
    b.drain().await.unwrap().release().await.unwrap();
    assert!((&mut work).now_or_never().is_none());
    declare_tracker(&fleet.b, |_| {}).await;
    assert!(work.await.unwrap().is_valid());
}
