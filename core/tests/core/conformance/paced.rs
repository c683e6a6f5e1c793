//! Totals, rates, costs and back-off. A rate of one an hour stands still while a case runs.

use std::time::Instant;

use penstock_core::{Burst, ErrorKind, Key, Kind, MaxTotal, Obstacle, Rate, RateName, Rates, Undeclare, Weight};

use super::*;

cases![
    a_total_bounds_all_keys_and_no_key_together,
    the_key_that_holds_least_goes_first_and_priority_before_that,
    of_keys_that_hold_alike_the_one_served_longest_ago_goes_first,
    a_heavy_waiter_that_was_passed_room_is_not_overtaken,
    a_total_declared_over_waiters_binds_them_and_its_removal_frees_them,
    a_rate_wakes_its_waiters_in_order_and_never_early,
    nobody_spends_rate_while_waiting_for_room_or_holds_room_while_waiting_for_rate,
    a_grant_takes_all_its_rates_or_none,
    a_rate_for_each_key_keeps_no_other_key_waiting,
    a_rate_that_is_removed_leaves_nothing_of_its_keys_but_their_back_offs,
    lowering_a_rate_never_lengthens_its_time_to_empty,
    lowering_a_rate_and_putting_it_back_forgives_nothing,
    status_says_when_refunds_overflow_a_burst,
    a_cost_that_can_never_fit_is_refused_at_once,
    a_settlement_refunds_once_and_wakes_the_waiter,
    a_settlement_charges_what_was_underestimated,
    a_back_off_only_extends_and_waiters_keep_their_places,
    a_back_off_ends_by_itself_and_leaves_nothing,
    a_keys_back_off_spares_other_keys,
];

const HOUR: Duration = Duration::from_secs(3600);

/// `burst` now, and hardly anything more.
fn frozen(name: &str, burst: u32) -> Rate {
    let mut rate = Rate::new(name, burst, 31 * 24 * 3600).unwrap();
    rate.burst = Burst::new(burst).unwrap();
    rate
}

async fn declare(client: &Client, limit: u32, total: Option<u32>, rates: Vec<Rate>) {
    declare_lock(client, limit, |spec| {
        (spec.max_total, spec.rates) = (total.map(|total| MaxTotal::new(total).unwrap()), Rates::new(rates).unwrap());
        spec.per_key = true;
    })
    .await;
}

fn keyed(client: &Client, key: &str) -> Lock {
    lock(client, 9).key(Key::new(key).unwrap())
}

async fn take(lock: &Lock) -> Permit {
    lock.try_acquire().await.unwrap().expect("a permit at once")
}

async fn is_refused(lock: &Lock) -> bool {
    lock.try_acquire().await.unwrap().is_none()
}

async fn obstacle(lock: &Lock) -> Option<Obstacle> {
    lock.status().await.unwrap().waiting_for
}

fn rate(name: &str) -> Option<Obstacle> {
    Some(Obstacle::Rate(RateName::new(name).unwrap()))
}

async fn a_total_bounds_all_keys_and_no_key_together(fleet: Fleet) {
    declare(&fleet.a, 3, Some(2), vec![]).await;
    let (plain, _x) = (take(&lock(&fleet.a, 9)).await, take(&keyed(&fleet.b, "x")).await);
    let y = keyed(&fleet.b, "y");
    assert!(is_refused(&y).await && !y.status().await.unwrap().available);
    let heavy = y.clone().weight(Weight::new(3).unwrap()).acquire().await.unwrap_err();
    assert_eq!(heavy.kind(), ErrorKind::Overweight);
    let waiter = enqueue(&y).await;
    assert_eq!(obstacle(&y).await, Some(Obstacle::Total));
    drop(plain);
    assert!(granted(waiter).await.is_valid());
}

async fn the_key_that_holds_least_goes_first_and_priority_before_that(fleet: Fleet) {
    declare(&fleet.a, 9, Some(3), vec![]).await;
    let (flood, trickle) = (keyed(&fleet.a, "flood"), keyed(&fleet.b, "trickle"));
    let mut held = vec![take(&flood).await, take(&flood).await, take(&flood).await];
    let (early, late) = (enqueue(&flood).await, enqueue(&trickle).await);
    held.pop();
    let late = granted(late).await;
    let (other, urgent) = (enqueue(&keyed(&fleet.b, "other")).await, enqueue(&flood.clone().priority(1)).await);
    drop(late);
    let _urgent = granted(urgent).await;
    held.pop();
    let _other = granted(other).await;
    assert!(!early.is_finished());
}

async fn of_keys_that_hold_alike_the_one_served_longest_ago_goes_first(fleet: Fleet) {
    declare(&fleet.a, 9, Some(1), vec![]).await;
    let (x, y) = (keyed(&fleet.a, "x"), keyed(&fleet.b, "y"));
    let holder = take(&x).await;
    let (x1, x2, y1, y2) = (enqueue(&x).await, enqueue(&x).await, enqueue(&y).await, enqueue(&y).await);
    drop(holder);
    for waiter in [y1, x1, y2, x2] {
        drop(granted(waiter).await);
    }
}

async fn a_heavy_waiter_that_was_passed_room_is_not_overtaken(fleet: Fleet) {
    declare(&fleet.a, 9, Some(4), vec![]).await;
    let (heavy, light) = (keyed(&fleet.a, "heavy"), keyed(&fleet.b, "light"));
    let _own = take(&heavy).await;
    let lights = [take(&light).await, take(&light).await, take(&light).await];
    let (waiter, rival) = (enqueue(&heavy.clone().weight(Weight::new(3).unwrap())).await, enqueue(&light).await);
    // After the last of these, the light key holds less than the heavy one.
    for permit in lights {
        permit.release().await.unwrap();
    }
    let _permit = granted(waiter).await;
    assert!(!rival.is_finished());
}

async fn a_total_declared_over_waiters_binds_them_and_its_removal_frees_them(fleet: Fleet) {
    declare(&fleet.a, 1, None, vec![]).await;
    let (x, y) = (keyed(&fleet.a, "x"), keyed(&fleet.b, "y"));
    let (holder, _other) = (take(&x).await, take(&y).await);
    let waiter = enqueue(&x).await;
    assert_eq!(obstacle(&x).await, Some(Obstacle::Full));
    declare(&fleet.b, 1, Some(1), vec![]).await;
    holder.release().await.unwrap();
    assert_eq!((held_and_waiting(&x).await, obstacle(&x).await), ((1, 1), Some(Obstacle::Total)));
    assert!(fleet.b.undeclare(Kind::Lock, &name(), Undeclare::Unowned).await.unwrap());
    assert!(granted(waiter).await.is_valid());
}

async fn a_rate_wakes_its_waiters_in_order_and_never_early(fleet: Fleet) {
    declare(&fleet.a, 9, None, vec![Rate::new("requests", 20, 1).unwrap()]).await;
    lock(&fleet.a, 9).back_off(HOUR).await.unwrap();
    let mut waiters = Vec::new();
    for (client, key) in [(&fleet.a, "x"), (&fleet.b, "y"), (&fleet.b, "x"), (&fleet.a, "z"), (&fleet.b, "y")] {
        waiters.push(enqueue(&keyed(client, key)).await);
    }
    lock(&fleet.b, 9).clear_back_off().await.unwrap();
    let mut permits = Vec::new();
    for waiter in waiters {
        permits.push(granted(waiter).await);
    }
    // Tokens are the backend's microseconds, and run ahead of them by a few when several are given at once.
    let gaps: Vec<_> =
        permits.windows(2).map(|pair| pair[1].token().get() as i64 - pair[0].token().get() as i64).collect();
    assert!(gaps.iter().all(|gap| *gap > 0) && gaps.iter().sum::<i64>() > 150_000, "{gaps:?}");
}

async fn nobody_spends_rate_while_waiting_for_room_or_holds_room_while_waiting_for_rate(fleet: Fleet) {
    declare(&fleet.a, 1, None, vec![frozen("requests", 2)]).await;
    let (x, y) = (keyed(&fleet.a, "x"), keyed(&fleet.b, "y"));
    let holder = take(&x).await;
    let _waiter = enqueue(&x).await;
    assert_eq!(obstacle(&x).await, Some(Obstacle::Full));
    drop(take(&y).await);
    holder.release().await.unwrap();
    eventually_async("both are back", async || held_and_waiting(&x).await == (0, 1)).await;
    assert_eq!(obstacle(&x).await, rate("requests"));
}

async fn a_grant_takes_all_its_rates_or_none(fleet: Fleet) {
    declare(&fleet.a, 9, None, vec![frozen("requests", 2), frozen("tokens", 100)]).await;
    let costing = |tokens| lock(&fleet.b, 9).cost("tokens", tokens).unwrap();
    let _first = take(&costing(60)).await;
    assert!(is_refused(&costing(60)).await);
    let _second = take(&costing(30)).await;
    assert!(is_refused(&costing(1)).await && !costing(1).status().await.unwrap().available);
    let late = timed_out(async || costing(1).acquire().timeout(BRIEF).await).await;
    assert!(late.kind() == ErrorKind::Timeout && late.to_string().contains("rate requests"), "{late}");
}

async fn a_rate_for_each_key_keeps_no_other_key_waiting(fleet: Fleet) {
    let mut each = frozen("calls", 1);
    each.per_key = true;
    declare(&fleet.a, 9, Some(9), vec![each]).await;
    let (x, y) = (keyed(&fleet.a, "x"), keyed(&fleet.b, "y"));
    take(&x).await.release().await.unwrap();
    let waiter = enqueue(&x).await;
    let _other = take(&y).await;
    assert!(obstacle(&x).await == rate("calls") && !waiter.is_finished());
}

async fn a_rate_that_is_removed_leaves_nothing_of_its_keys_but_their_back_offs(fleet: Fleet) {
    let mut each = frozen("calls", 1);
    each.per_key = true;
    declare(&fleet.a, 9, None, vec![each]).await;
    let (x, y) = (keyed(&fleet.a, "x"), keyed(&fleet.a, "y"));
    for lock in [&x, &y] {
        take(lock).await.release().await.unwrap();
    }
    y.back_off(HOUR).await.unwrap();
    assert!(fleet.a.undeclare(Kind::Lock, &name(), Undeclare::Unowned).await.unwrap());
    assert!(is_refused(&y).await);
    y.clear_back_off().await.unwrap();
    assert_eq!(fleet.a.list().await.unwrap(), []);
}

async fn lowering_a_rate_never_lengthens_its_time_to_empty(fleet: Fleet) {
    let each_second = |limit| {
        let mut rate = Rate::new("tokens", limit, 1).unwrap();
        rate.burst = Burst::new(limit).unwrap();
        vec![rate]
    };
    declare(&fleet.a, 9, None, each_second(90_000)).await;
    drop(take(&lock(&fleet.a, 9).cost("tokens", 90_000).unwrap()).await);
    declare(&fleet.a, 9, None, each_second(9)).await;
    // At the new rate, what was spent would take hours.
    assert!(lock(&fleet.b, 9).acquire().timeout(Duration::from_secs(10)).await.is_ok());
}

async fn lowering_a_rate_and_putting_it_back_forgives_nothing(fleet: Fleet) {
    let costing = |tokens| lock(&fleet.b, 9).cost("tokens", tokens).unwrap();
    declare(&fleet.a, 9, None, vec![frozen("tokens", 90_000)]).await;
    drop(take(&costing(45_000)).await);
    declare(&fleet.a, 9, None, vec![frozen("tokens", 900)]).await;
    drop(take(&costing(400)).await);
    declare(&fleet.a, 9, None, vec![frozen("tokens", 90_000)]).await;
    assert!(is_refused(&costing(44_700)).await);
    drop(take(&costing(44_500)).await);
}

async fn status_says_when_refunds_overflow_a_burst(fleet: Fleet) {
    let mut rate = Rate::new("tokens", 5000, 5).unwrap();
    rate.burst = Burst::new(5000).unwrap();
    declare(&fleet.a, 9, None, vec![rate]).await;
    let estimate = lock(&fleet.b, 9).cost("tokens", 4096).unwrap();
    let (first, second, _third) = (take(&estimate).await, enqueue(&estimate).await, enqueue(&estimate).await);
    assert!(!estimate.status().await.unwrap().burst_too_small);
    // By now most of the first estimate has drained, so the two refunds are more than the level can take.
    let second = granted(second).await;
    first.settle("tokens", 2000).await.unwrap();
    second.settle("tokens", 0).await.unwrap();
    let _fourth = enqueue(&estimate).await;
    let status = estimate.status().await.unwrap();
    assert!(status.burst_too_small && status.why_waiting(None).unwrap().contains("burst"), "{status:?}");
}

async fn a_cost_that_can_never_fit_is_refused_at_once(fleet: Fleet) {
    let refusal = async |rate, amount| {
        let error = lock(&fleet.b, 9).cost(rate, amount).unwrap().acquire().await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Invalid);
        error.to_string()
    };
    assert!(refusal("tokens", 1).await.contains("no rate named tokens, nor any other"));
    declare(&fleet.a, 9, None, vec![frozen("tokens", 100)]).await;
    assert!(refusal("tokns", 1).await.contains("its rates are tokens"));
    assert!(refusal("tokens", 101).await.contains("allows 100 tokens"));
    let permit = take(&lock(&fleet.b, 9).cost("tokens", 100).unwrap()).await;
    assert_eq!(permit.settle("tokns", 1).await.unwrap_err().kind(), ErrorKind::Invalid);
}

async fn a_settlement_refunds_once_and_wakes_the_waiter(fleet: Fleet) {
    declare(&fleet.a, 9, None, vec![frozen("tokens", 100)]).await;
    let costing = |client, tokens| lock(client, 9).cost("tokens", tokens).unwrap();
    let permit = take(&costing(&fleet.a, 100)).await;
    let waiter = enqueue(&costing(&fleet.b, 40)).await;
    permit.settle("tokens", 50).await.unwrap();
    let _second = granted(waiter).await;
    permit.settle("tokens", 50).await.unwrap();
    assert!(costing(&fleet.b, 1).settle(permit.token(), "tokens", 0).await.unwrap());
    assert!(is_refused(&costing(&fleet.a, 11)).await);
    let _rest = take(&costing(&fleet.a, 10)).await;
}

async fn a_settlement_charges_what_was_underestimated(fleet: Fleet) {
    declare(&fleet.a, 9, None, vec![frozen("tokens", 100)]).await;
    let lock = lock(&fleet.a, 9);
    let permit = take(&lock).await;
    permit.settle("tokens", 500).await.unwrap();
    assert!(is_refused(&lock.clone().cost("tokens", 0).unwrap()).await);
    let token = permit.token();
    permit.release().await.unwrap();
    assert!(!lock.settle(token, "tokens", 0).await.unwrap());
}

async fn a_back_off_only_extends_and_waiters_keep_their_places(fleet: Fleet) {
    let (ours, theirs) = (lock(&fleet.a, 1), lock(&fleet.b, 1));
    let holder = take(&ours).await;
    let first = enqueue(&theirs).await;
    ours.back_off(3 * HOUR).await.unwrap();
    theirs.back_off(Duration::from_millis(1)).await.unwrap();
    let second = enqueue(&ours).await;
    assert!(holder.is_valid());
    holder.release().await.unwrap();
    let status = ours.status().await.unwrap();
    assert_eq!((status.held, status.waiting, status.waiting_for), (0, 2, Some(Obstacle::BackOff)));
    assert!((3_000_000..=3_600_000).contains(&status.back_off_ms.unwrap()) && status.spec.is_none());
    assert!(is_refused(&keyed(&fleet.b, "any")).await);
    theirs.clear_back_off().await.unwrap();
    drop(granted(first).await);
    assert!(granted(second).await.is_valid());
}

async fn a_back_off_ends_by_itself_and_leaves_nothing(fleet: Fleet) {
    let (pause, started) = (Duration::from_millis(300), Instant::now());
    lock(&fleet.a, 1).back_off(pause).await.unwrap();
    let permit = lock(&fleet.b, 1).acquire().await.unwrap();
    assert!(started.elapsed() >= pause * 99 / 100);
    permit.release().await.unwrap();
    assert_eq!(fleet.a.list().await.unwrap(), []);
}

async fn a_keys_back_off_spares_other_keys(fleet: Fleet) {
    declare(&fleet.a, 9, None, vec![]).await;
    let (x, y) = (keyed(&fleet.a, "x"), keyed(&fleet.b, "y"));
    x.back_off(HOUR).await.unwrap();
    let waiter = enqueue(&keyed(&fleet.b, "x")).await;
    let _others = (take(&y).await, take(&lock(&fleet.b, 9)).await);
    assert_eq!(obstacle(&y).await, Some(Obstacle::BackOff));
    declare(&fleet.b, 5, None, vec![]).await;
    y.clear_back_off().await.unwrap();
    assert_eq!(held_and_waiting(&y).await, (2, 1));
    x.clear_back_off().await.unwrap();
    assert!(granted(waiter).await.is_valid());
    assert_eq!(y.declaration().await.unwrap().unwrap().max_locks.get(), 5);
}
