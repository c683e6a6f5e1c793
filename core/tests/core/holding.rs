//! Permits, drains and guards that are taken together.

use std::time::Duration;

use futures::FutureExt;
use penstock_core::{
    Client, ErrorKind, Holding, HoldingRequest, Lock, MaxLocks, Part, Rate, Rates, Result, Stage, Tracker,
};
use penstock_testkit::{Redis, eventually_async, within};
use tokio::{
    sync::mpsc::{UnboundedReceiver, unbounded_channel},
    task::JoinHandle,
};

use crate::conformance::{BRIEF, LONG, declare_lock, held_and_waiting, lock, name, tracker, until_empty};

/// A lock with one permit, and a tracker.
fn pair(client: &Client) -> (Lock, Tracker) {
    (lock(client, 1), tracker(client))
}

fn both(lock: &Lock, tracker: &Tracker) -> HoldingRequest {
    Holding::request().locks([lock.clone()]).track(tracker.clone())
}

fn start(request: HoldingRequest) -> (JoinHandle<Result<Holding>>, UnboundedReceiver<Stage>) {
    let (tell, stages) = unbounded_channel();
    (tokio::spawn(request.on_stage(move |stage| drop(tell.send(stage))).into_future()), stages)
}

async fn finish(taking: JoinHandle<Result<Holding>>) -> Result<Holding> {
    within("the request ends", taking).await.unwrap()
}

async fn until_one_waits_at(tracker: &Tracker) {
    eventually_async("one waits at the gate", async || tracker.status().await.unwrap().waiting == 1).await;
}

/// A lock whose rate allows one such permit in an hour, unless that is refunded.
async fn costly(client: &Client) -> Lock {
    declare_lock(client, 1, |spec| spec.rates = Rates::new(vec![Rate::new("tokens", 100, 3600).unwrap()]).unwrap())
        .await;
    client.lock(name()).unwrap().cost("tokens", 60).unwrap()
}

#[tokio::test]
async fn a_drainer_gets_the_permit_of_a_request_at_its_gate() {
    let redis = Redis::start();
    for client in [Client::memory(), Client::builder().connect(redis.config()).await.unwrap()] {
        let (lock, tracker) = pair(&client);
        let drain = tracker.drain().await.unwrap();
        let (taking, mut stages) = start(both(&lock, &tracker));
        until_one_waits_at(&tracker).await;
        let permit = within("the drainer's permit", lock.acquire()).await.unwrap();

        drop(drain);
        eventually_async("it queues again", async || held_and_waiting(&lock).await == (1, 1)).await;
        assert!(!tracker.is_blocked().await.unwrap(), "a request in a queue is not in flight");
        drop(permit);
        let holding = finish(taking).await.unwrap();
        assert_eq!((held_and_waiting(&lock).await, tracker.status().await.unwrap().count), ((1, 0), 1));

        let stages: Vec<_> = std::iter::from_fn(|| stages.try_recv().ok()).collect();
        let last = Stage::Granted(holding.tokens().next().unwrap());
        assert!(matches!(stages[..2], [Stage::Locks, Stage::Granted(_)]), "{stages:?}");
        assert_eq!(stages[2..], [Stage::Gate(name()), Stage::Locks, Stage::Locks, last]);
        holding.release().await.unwrap();
        assert_eq!((held_and_waiting(&lock).await, tracker.status().await.unwrap().count), ((0, 0), 0));
    }
}

#[tokio::test]
async fn a_request_keeps_its_turn_between_two_drains() {
    let (lock, tracker) = pair(&Client::memory());
    let first = tracker.drain().await.unwrap();
    let (taking, _) = start(both(&lock, &tracker));
    until_one_waits_at(&tracker).await;
    let mut second = tracker.drain();
    assert!((&mut second).now_or_never().is_none());
    drop(first);
    let _holding = finish(taking).await.unwrap();
    assert!((&mut second).now_or_never().is_none());
}

#[tokio::test]
async fn costs_are_refunded_at_a_gate_after_a_failed_drain_and_on_request() {
    let client = Client::memory();
    let (lock, tracker) = (costly(&client).await, tracker(&client));
    let drain = tracker.drain().await.unwrap();
    let error = both(&lock, &tracker).timeout(BRIEF).await.unwrap_err();
    assert!(error.to_string().contains("kept its gate closed"), "{error}");
    let error = Holding::request().locks([lock.clone()]).drain(tracker.clone()).timeout(BRIEF).await.unwrap_err();
    assert!(error.to_string().contains("was still busy"), "{error}");
    drop(drain);

    let take = || both(&lock, &tracker).timeout(Duration::ZERO);
    take().await.unwrap().refund().await.unwrap();
    drop(take().await.unwrap());
    let error = take().await.unwrap_err();
    assert!(error.to_string().contains("rate tokens is used up"), "{error}");
}

#[tokio::test]
async fn the_loss_of_any_part_is_told() {
    for (index, part) in ["permit", "drain", "guard"].into_iter().enumerate() {
        let client = Client::memory();
        let ((lock, tracked), drained) = (pair(&client), client.tracker("drained").unwrap());
        let holding = both(&lock, &tracked).drain(drained.clone()).await.unwrap();
        assert!(holding.is_valid() && holding.lost().now_or_never().is_none());
        let tokens: Vec<_> = holding.tokens().collect();
        let revoke = async {
            match part {
                "permit" => lock.revoke(tokens[0]).await,
                "drain" => drained.revoke(tokens[1]).await,
                _ => tracked.revoke(tracked.status().await.unwrap().guards[0].token).await,
            }
        };
        let notice = async move {
            let lost = holding.lost().await;
            assert!(lost.to_string().starts_with(&format!("lost the {part} of")), "{lost}");
            assert!(!holding.is_valid());
            assert_eq!(holding.parts().iter().position(|part| !part.is_valid()), Some(index));
        };
        assert!(within(part, async { tokio::join!(revoke, notice) }).await.0.unwrap());
    }
}

#[tokio::test]
async fn a_permit_that_is_lost_during_the_drain_ends_the_request() {
    let (lock, tracker) = pair(&Client::memory());
    let _work = tracker.increment().await.unwrap();
    let (taking, mut stages) = start(Holding::request().locks([lock.clone()]).drain(tracker.clone()));
    stages.recv().await;
    let Some(Stage::Granted(token)) = stages.recv().await else { panic!("it was not granted") };
    assert_eq!(stages.recv().await, Some(Stage::Drain(name())));
    lock.revoke(token).await.unwrap();
    assert_eq!(finish(taking).await.unwrap_err().kind(), ErrorKind::Lost);
    assert!(!tracker.status().await.unwrap().gate_closed);
}

#[tokio::test]
async fn one_timeout_covers_all_the_waits() {
    let (lock, tracker) = pair(&Client::memory());
    let _drain = tracker.drain().await.unwrap();
    // The stage before the gate takes all the time there is, which leaves the gate a try.
    let dawdle = |stage| {
        if matches!(stage, Stage::Granted(_)) {
            std::thread::sleep(BRIEF);
        }
    };
    let request = both(&lock, &tracker).timeout(BRIEF).on_stage(dawdle);
    let ended = request.into_future().now_or_never().expect("the gate got a timeout of its own");
    assert_eq!(ended.unwrap_err().kind(), ErrorKind::Timeout);
}

#[tokio::test]
async fn dropping_a_request_at_any_stage_leaves_nothing_behind() {
    let client = Client::memory();
    let ((lock, tracked), drained) = (pair(&client), client.tracker("drained").unwrap());
    let obstacles = [
        (Stage::Locks, Part::Permit(lock.acquire().await.unwrap())),
        (Stage::Drain(drained.name().clone()), Part::Guard(name(), drained.increment().await.unwrap())),
        (Stage::Gate(name()), Part::Drain(name(), tracked.drain().await.unwrap())),
    ];
    for (stage, obstacle) in obstacles {
        let (taking, mut stages) = start(both(&lock, &tracked).drain(drained.clone()).timeout(LONG));
        while within("the next stage", stages.recv()).await.unwrap() != stage {}
        taking.abort();
        assert!(taking.await.unwrap_err().is_cancelled());
        assert_eq!((lock.status().await.unwrap().waiting, tracked.status().await.unwrap().waiting), (0, 0));
        drop(obstacle);
        until_empty(&lock).await;
        assert!(!drained.status().await.unwrap().gate_closed, "after {stage:?}");
    }
    assert!(!tracked.is_blocked().await.unwrap());
}

#[tokio::test]
async fn a_guard_passes_the_gate_of_its_parent_or_of_its_own_request() {
    let (lock, tracker) = pair(&Client::memory());
    let outer = Holding::request().drain(tracker.clone()).track(tracker.clone()).timeout(Duration::ZERO).await.unwrap();
    let parent = outer.gate_passes().next().map(|(_, id)| id);
    let nested = Holding::request().locks([lock]).track_under(tracker.clone(), parent).timeout(Duration::ZERO);
    let _inner = nested.await.unwrap();
    assert_eq!(tracker.status().await.unwrap().count, 2);
}

#[tokio::test]
async fn permits_come_in_the_order_asked_for_and_one_lock_tells_its_place() {
    let client = Client::memory();
    let [a, b] = ["a", "b"].map(|name| client.lock(name).unwrap().max_locks(MaxLocks::new(1).unwrap()));
    let holding = Holding::request().locks([b.clone(), a.clone()]).await.unwrap();
    assert!(format!("{:?}", holding.permits().next().unwrap()).contains("\"b\""), "{holding:?}");

    let (tell, mut places) = unbounded_channel();
    let (taking, _) = start(Holding::request().locks([a]).on_queue(move |place| tell.send(place).unwrap()));
    assert_eq!(within("its place", places.recv()).await, Some(1));
    drop(holding);
    assert_eq!(finish(taking).await.unwrap().permits().count(), 1);
}

#[tokio::test]
async fn at_the_gate_of_one_tracker_it_is_not_in_flight_in_another() {
    let client = Client::memory();
    let [a, b] = ["a", "b"].map(|name| client.tracker(name).unwrap());
    let drain = b.drain().await.unwrap();
    let taking = tokio::spawn(Holding::request().track(a.clone()).track(b.clone()).into_future());
    until_one_waits_at(&b).await;
    assert!(!a.is_blocked().await.unwrap());
    drop(drain);
    assert_eq!(finish(taking).await.unwrap().parts().len(), 2);
}
