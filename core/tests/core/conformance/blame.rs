use penstock_core::{ErrorKind, Key, Kind, MaxTotal, Note, Obstacle, Rate, RateName, Rates, Token};

use super::*;

cases![
    a_timeout_names_the_holders_of_its_key,
    a_timeout_at_the_total_names_the_holders_of_other_keys,
    a_timeout_keeps_its_cause_once_the_waiter_has_left,
    a_keys_back_off_is_blamed_for_that_key_alone,
    each_waiter_has_its_own_cause,
    a_keys_back_off_shows_while_nobody_waits,
    a_drain_says_whether_it_waits_for_work_a_block_or_another_drain,
    a_line_names_three_holders_and_counts_the_rest,
    a_drainer_is_named_and_can_be_revoked,
    a_drainer_that_still_waits_is_named_and_can_be_revoked,
    a_guard_is_named_and_can_be_revoked,
    the_status_shows_limits_that_disagree_under_one_key,
    a_lock_is_told_from_a_tracker,
    resources_are_listed_across_namespaces,
];

fn note(text: &str) -> Note {
    Note::new(text).unwrap()
}

fn under(client: &Client, limit: u32, key: &str) -> Lock {
    lock(client, limit).key(Key::new(key).unwrap())
}

fn assert_names(message: &str, client: &Client, note: &str, token: Token) {
    let who = format!("{} ({note})", client.instance());
    assert!(message.contains(&who) && message.contains(&format!("token {token}")), "{message}");
}

async fn a_timeout_names_the_holders_of_its_key(fleet: Fleet) {
    let _other = under(&fleet.a, 1, "y").note(note("import")).acquire().await.unwrap();
    let permit = under(&fleet.a, 1, "x").note(note("ex\u{1b}port\n")).acquire().await.unwrap();
    let error = timed_out(async || under(&fleet.b, 1, "x").acquire().timeout(BRIEF).await).await;
    assert_eq!((error.kind(), error.obstacle()), (ErrorKind::Timeout, Some(&Obstacle::Full)));
    assert_names(&error.to_string(), &fleet.a, "ex\\u{1b}port\\n", permit.token());
    assert!(!error.to_string().contains("import") && !error.is_held_back(), "{error}");
    assert_eq!(lock(&fleet.b, 1).status().await.unwrap().why_waiting(None), None);
}

async fn a_timeout_at_the_total_names_the_holders_of_other_keys(fleet: Fleet) {
    declare_lock(&fleet.a, 1, |spec| spec.max_total = Some(MaxTotal::new(1).unwrap())).await;
    let permit = under(&fleet.a, 1, "y").note(note("import")).acquire().await.unwrap();
    let error = timed_out(async || under(&fleet.b, 1, "x").acquire().timeout(BRIEF).await).await;
    assert_names(&error.to_string(), &fleet.a, "import", permit.token());
}

async fn a_timeout_keeps_its_cause_once_the_waiter_has_left(fleet: Fleet) {
    let hourly = Rates::new(vec![Rate::new("requests", 1, 3600).unwrap()]).unwrap();
    declare_lock(&fleet.a, 9, |spec| spec.rates = hourly).await;
    let lock = lock(&fleet.b, 9);
    lock.acquire().await.unwrap().release().await.unwrap();
    let mut waiter = lock.acquire().timeout(Duration::from_secs(3));
    assert!(futures::poll!(&mut waiter).is_pending());
    eventually_async("it waits", async || held_and_waiting(&lock).await == (0, 1)).await;
    // It is not polled again until its client has given up its place.
    until_empty(&lock).await;
    let error = waiter.await.unwrap_err();
    assert_eq!(error.obstacle(), Some(&Obstacle::Rate(RateName::new("requests").unwrap())));
    assert!(error.to_string().contains("its rate requests is used up"), "{error}");
}

async fn a_keys_back_off_is_blamed_for_that_key_alone(fleet: Fleet) {
    let (paused, full) = (under(&fleet.b, 1, "x"), under(&fleet.b, 1, "y"));
    paused.back_off(Lock::LONGEST_BACK_OFF).await.unwrap();
    let _held = full.acquire().await.unwrap();
    let _waiters = [enqueue(&full).await, enqueue(&paused).await];
    let status = full.status().await.unwrap();
    let why = |key| status.why_waiting(Some(&Key::new(key).unwrap())).unwrap();
    assert!(why("x").starts_with("its key is in a back-off for "), "{}", why("x"));
    assert!(why("y").starts_with("held by"), "{}", why("y"));

    let refusal = async |lock: &Lock| lock.acquire().timeout(Duration::ZERO).await.unwrap_err();
    assert_eq!(refusal(&paused).await.obstacle(), Some(&Obstacle::BackOff));
    let error = refusal(&full).await;
    assert!(error.obstacle() == Some(&Obstacle::Full) && !error.to_string().contains("back-off"), "{error}");
}

async fn each_waiter_has_its_own_cause(fleet: Fleet) {
    let mut hourly = Rate::new("requests", 2, 7200).unwrap();
    hourly.per_key = true;
    let rates = Rates::new(vec![hourly]).unwrap();
    declare_lock(&fleet.a, 1, |spec| (spec.rates, spec.max_total) = (rates, MaxTotal::new(1).ok())).await;
    let [spent, paused, full, other] = ["spent", "paused", "full", "other"].map(|key| under(&fleet.b, 1, key));
    spent.acquire().await.unwrap().release().await.unwrap();
    paused.back_off(Lock::LONGEST_BACK_OFF).await.unwrap();
    let _held = full.acquire().await.unwrap();
    let _waiters = [enqueue(&full).await, enqueue(&spent).await, enqueue(&paused).await, enqueue(&other).await];

    let (status, rate) = (full.status().await.unwrap(), Obstacle::Rate(RateName::new("requests").unwrap()));
    let causes = [
        (&full, Obstacle::Full, Some("full")),
        (&spent, rate, Some("spent")),
        (&paused, Obstacle::BackOff, Some("paused")),
        (&other, Obstacle::Total, None),
    ];
    assert_eq!((status.waiters.len(), status.waiting_for), (4, Some(Obstacle::Total)));
    for (waiter, (lock, obstacle, key)) in status.waiters.iter().zip(causes) {
        let verdict = waiter.verdict.as_ref().unwrap();
        assert_eq!((&verdict.waiting_for, verdict.blocked_key.as_ref().map(Key::as_str)), (&obstacle, key));
        assert_eq!(timed_out(async || lock.acquire().timeout(BRIEF).await).await.obstacle(), Some(&obstacle));
    }
}

async fn a_keys_back_off_shows_while_nobody_waits(fleet: Fleet) {
    let paused = under(&fleet.a, 1, "x");
    paused.back_off(Lock::LONGEST_BACK_OFF).await.unwrap();
    let status = paused.status().await.unwrap();
    let [back_off] = &status.key_back_offs[..] else { panic!("{status:?}") };
    assert!(back_off.key.as_str() == "x" && (3_000_000..=3_600_000).contains(&back_off.left_ms), "{back_off:?}");
    assert!(status.why_waiting(Some(&back_off.key)).unwrap().contains("back-off") && status.available);
    paused.clear_back_off().await.unwrap();
    assert!(paused.status().await.unwrap().key_back_offs.is_empty());
}

async fn a_drain_says_whether_it_waits_for_work_a_block_or_another_drain(fleet: Fleet) {
    let b = tracker(&fleet.b);
    let cause = async || b.drain().timeout(Duration::ZERO).await.unwrap_err().obstacle().cloned();
    let guard = b.increment().await.unwrap();
    assert_eq!(cause().await, Some(Obstacle::Work));
    drop(guard);
    let drain = b.drain().await.unwrap();
    assert_eq!(cause().await, Some(Obstacle::Drain));
    drop(drain);
    b.set_blocked().await.unwrap();
    let _draining = tokio::spawn(b.drain());
    eventually_async("the gate closes", async || b.status().await.unwrap().gate_closed).await;
    let verdict = b.status().await.unwrap().drainers.remove(0).verdict.unwrap();
    assert_eq!((verdict.waiting_for, cause().await), (Obstacle::Blocked, Some(Obstacle::Blocked)));
}

async fn a_line_names_three_holders_and_counts_the_rest(fleet: Fleet) {
    let lock = lock(&fleet.a, 5);
    let _permits = futures::future::try_join_all((0..5).map(|_| lock.acquire())).await.unwrap();
    let line = lock.status().await.unwrap().why_waiting(None).unwrap();
    assert!(line.matches("held by").count() == 3 && line.ends_with("and 2 more"), "{line}");
}

async fn a_drainer_is_named_and_can_be_revoked(fleet: Fleet) {
    let (drain, b) = (tracker(&fleet.a).note(note("deploy v2")).drain().await.unwrap(), tracker(&fleet.b));
    let status = b.status().await.unwrap();
    let [drainer] = &status.drainers[..] else { panic!("{status:?}") };
    assert!(drainer.holds && drainer.token == drain.token() && status.guards.is_empty(), "{status:?}");
    let increment = timed_out(async || b.increment().timeout(BRIEF).await).await;
    for error in [increment, timed_out(async || b.drain().timeout(BRIEF).await).await] {
        assert_names(&error.to_string(), &fleet.a, "deploy v2", drain.token());
    }

    let revoke = async {
        eventually_async("one waits", async || b.status().await.unwrap().waiters.len() == 1).await;
        b.revoke(drain.token()).await.unwrap()
    };
    let (guard, revoked) = tokio::join!(b.increment(), revoke);
    assert!(revoked && guard.is_ok());
    assert!(drain.lost().await.to_string().contains("revoked"));
    assert!(!b.revoke(drain.token()).await.unwrap());
}

async fn a_drainer_that_still_waits_is_named_and_can_be_revoked(fleet: Fleet) {
    let b = tracker(&fleet.b);
    let guard = b.increment().await.unwrap();
    let draining = tokio::spawn(tracker(&fleet.a).note(note("deploy v2")).drain());
    eventually_async("the gate closes", async || b.status().await.unwrap().gate_closed).await;
    let status = b.status().await.unwrap();
    let [drainer] = &status.drainers[..] else { panic!("{status:?}") };
    assert!(!drainer.holds && status.waiters.is_empty(), "{status:?}");
    assert_names(&status.why_closed().unwrap(), &fleet.a, "deploy v2", drainer.token);

    assert!(!b.revoke(Token::new(0)).await.unwrap());
    assert!(b.revoke(drainer.token).await.unwrap());
    assert_eq!(draining.await.unwrap().unwrap_err().kind(), ErrorKind::Lost);
    assert_eq!(b.status().await.unwrap().why_closed(), None);
    assert!(guard.is_valid());
}

async fn a_guard_is_named_and_can_be_revoked(fleet: Fleet) {
    let (a, b) = (tracker(&fleet.a).note(note("upload")), tracker(&fleet.b));
    let guard = a.increment().await.unwrap();
    let token = b.status().await.unwrap().guards[0].token;
    let idle = timed_out(async || b.wait_if_blocked(BRIEF).await).await;
    for error in [idle, timed_out(async || b.drain().timeout(BRIEF).await).await] {
        assert_names(&error.to_string(), &fleet.a, "upload", token);
    }
    assert!(b.revoke(token).await.unwrap());
    assert!(guard.lost().await.to_string().contains("revoked") && !b.is_blocked().await.unwrap());

    // Later work must not hide behind the revoked guard.
    let _later = a.increment().await.unwrap();
    assert!(b.is_blocked().await.unwrap());
}

async fn the_status_shows_limits_that_disagree_under_one_key(fleet: Fleet) {
    let status = async || lock(&fleet.a, 1).status().await.unwrap();
    let _first = under(&fleet.a, 2, "x").acquire().await.unwrap();
    let _elsewhere = under(&fleet.b, 3, "y").acquire().await.unwrap();
    assert!(status().await.disputed_limits.is_empty() && status().await.holders[0].max_locks.is_none());

    let _second = under(&fleet.b, 5, "x").acquire().await.unwrap();
    let disputed = status().await;
    assert_eq!(disputed.disputed_limits, [2, 5]);
    assert_eq!(disputed.holders.iter().map(|holder| holder.max_locks).collect::<Vec<_>>(), [2, 3, 5].map(Some));

    declare_lock(&fleet.a, 2, |_| {}).await;
    assert!(status().await.disputed_limits.is_empty());
}

async fn a_lock_is_told_from_a_tracker(fleet: Fleet) {
    let kinds = async || fleet.b.kinds_of(&name()).await.unwrap();
    assert_eq!(kinds().await, []);
    let permit = lock(&fleet.a, 1).acquire().await.unwrap();
    assert_eq!(kinds().await, [Kind::Lock]);
    declare_tracker(&fleet.a, |_| {}).await;
    assert_eq!(kinds().await, [Kind::Lock, Kind::Tracker]);
    permit.release().await.unwrap();
    assert_eq!(kinds().await, [Kind::Tracker]);
}

async fn resources_are_listed_across_namespaces(fleet: Fleet) {
    let prefix = format!("{}/", fleet.a.namespace());
    for number in 0..12 {
        declare_lock(&fleet.a.in_namespace(format!("{prefix}{number}").parse().unwrap()), 1, |_| {}).await;
    }
    let all = fleet.b.list_all().await.unwrap();
    assert_eq!(all.iter().filter(|id| id.namespace.as_str().starts_with(&prefix)).count(), 12);
}
