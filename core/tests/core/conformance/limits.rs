//! No misspelt name, other limit or key gets round a limit.

use penstock_core::{ErrorKind, Key, Kind, MaxTotal, Rate, Rates, Undeclare, Weight};

use super::*;

cases![
    an_undeclared_lock_with_no_limit_is_refused_and_leaves_nothing,
    a_waiter_with_no_limit_is_refused_when_the_declaration_goes,
    the_lowest_limit_applies_until_the_line_empties,
    a_waiter_with_a_lower_limit_binds_those_before_it,
    a_try_that_is_refused_lowers_no_limit,
    a_key_is_refused_unless_the_declaration_has_a_place_for_it,
    keys_from_before_a_declaration_count_against_its_limit,
];

fn without_limit(client: &Client) -> Lock {
    client.lock(name()).unwrap()
}

fn keyed(client: &Client, key: &str) -> Lock {
    lock(client, 5).key(Key::new(key).unwrap())
}

async fn an_undeclared_lock_with_no_limit_is_refused_and_leaves_nothing(fleet: Fleet) {
    let unlimited = without_limit(&fleet.a);
    for error in [
        unlimited.acquire().await.unwrap_err(),
        unlimited.try_acquire().await.unwrap_err(),
        unlimited.acquire_detached("owner", LONG, LONG).await.unwrap_err(),
    ] {
        assert!(error.kind() == ErrorKind::Invalid && error.is_undeclared(), "{error}");
    }
    let status = unlimited.status().await.unwrap();
    assert_eq!((status.max_locks, status.available), (0, false));
    assert_eq!(fleet.a.list().await.unwrap(), []);

    let _holder = lock(&fleet.b, 5).acquire().await.unwrap();
    assert!(unlimited.acquire().await.unwrap_err().is_undeclared());
}

async fn a_waiter_with_no_limit_is_refused_when_the_declaration_goes(fleet: Fleet) {
    declare_lock(&fleet.a, 1, |_| {}).await;
    let holder = without_limit(&fleet.a).acquire().await.unwrap();
    let waiter = enqueue(&without_limit(&fleet.b)).await;
    assert!(fleet.a.undeclare(Kind::Lock, &name(), Undeclare::Any).await.unwrap());
    assert!(waiter.await.unwrap().unwrap_err().is_undeclared());
    assert!(holder.is_valid());
}

async fn the_lowest_limit_applies_until_the_line_empties(fleet: Fleet) {
    let (narrow, wide) = (lock(&fleet.a, 1), lock(&fleet.b, 5));
    let holder = narrow.acquire().await.unwrap();
    assert!(wide.try_acquire().await.unwrap().is_none());
    assert_eq!(wide.status().await.unwrap().max_locks, 1);
    let _under_a_key = keyed(&fleet.b, "other").acquire().await.unwrap();

    let (first, second) = (enqueue(&wide).await, enqueue(&wide).await);
    drop(holder);
    let first = granted(first).await;
    assert_eq!(held_and_waiting(&wide).await, (2, 1));
    drop(first);
    granted(second).await.release().await.unwrap();
    let _both = (wide.try_acquire().await.unwrap().unwrap(), wide.try_acquire().await.unwrap().unwrap());
}

async fn a_waiter_with_a_lower_limit_binds_those_before_it(fleet: Fleet) {
    let wide = lock(&fleet.a, 3);
    let holder = wide.clone().weight(Weight::new(3).unwrap()).acquire().await.unwrap();
    let (light, heavy) = (enqueue(&wide).await, enqueue(&wide.clone().weight(Weight::new(2).unwrap())).await);
    let (_other, _narrow) = (enqueue(&wide).await, enqueue(&lock(&fleet.b, 1)).await);
    assert_eq!(heavy.await.unwrap().unwrap_err().kind(), ErrorKind::Overweight);
    drop(holder);
    let _permit = granted(light).await;
    assert_eq!(held_and_waiting(&wide).await, (1, 2));
}

async fn a_try_that_is_refused_lowers_no_limit(fleet: Fleet) {
    let _holder = lock(&fleet.a, 2).acquire().await.unwrap();
    assert!(lock(&fleet.b, 1).try_acquire().await.unwrap().is_none());
    assert!(lock(&fleet.a, 2).try_acquire().await.unwrap().is_some());
}

async fn a_key_is_refused_unless_the_declaration_has_a_place_for_it(fleet: Fleet) {
    let rates = |per_key| {
        let mut rate = Rate::new("calls", 1000, 1).unwrap();
        rate.per_key = per_key;
        Rates::new(vec![rate]).unwrap()
    };
    let x = keyed(&fleet.b, "x");
    for rates in [Rates::default(), rates(false)] {
        declare_lock(&fleet.a, 1, |spec| spec.rates = rates).await;
        for error in [x.acquire().await.unwrap_err(), x.back_off(LONG).await.unwrap_err()] {
            assert!(error.kind() == ErrorKind::Invalid && error.to_string().contains("perKey: true"), "{error}");
        }
    }
    let places: [&dyn Fn(&mut LockSpec); 3] =
        [&|spec| spec.per_key = true, &|spec| spec.max_total = MaxTotal::new(2).ok(), &|spec| spec.rates = rates(true)];
    for place in places {
        declare_lock(&fleet.a, 1, place).await;
        x.acquire().await.unwrap().release().await.unwrap();
    }
}

async fn keys_from_before_a_declaration_count_against_its_limit(fleet: Fleet) {
    declare_lock(&fleet.a, 1, |spec| spec.per_key = true).await;
    let holder = keyed(&fleet.a, "x").acquire().await.unwrap();
    let under_the_key = enqueue(&keyed(&fleet.b, "x")).await;
    declare_lock(&fleet.a, 1, |_| {}).await;
    assert_eq!(under_the_key.await.unwrap().unwrap_err().kind(), ErrorKind::Invalid);
    let waiter = enqueue(&without_limit(&fleet.b)).await;
    drop(holder);
    assert!(granted(waiter).await.is_valid());
}
