//! What a release stored in Redis opens whole in every later one. fixtures/README.md says what the snapshots hold.

use std::time::{SystemTime, UNIX_EPOCH};

use futures::StreamExt;
use penstock_core::{Client, ErrorKind, EventsFrom, Key, Lock, LockStatus, Obstacle, Owner, RateName, Token};
use penstock_testkit::{Clock, Proxy, Redis, eventually_async};

use crate::conformance::{LONG, held_and_waiting};

struct Fixture {
    rdb: &'static [u8],
    saved_at: i64,
    clock: u64,
    /// Of the holders of `plain`.
    tokens: [u64; 2],
}

const FIRST: Fixture = Fixture {
    rdb: include_bytes!("../fixtures/8ed50be.rdb"),
    saved_at: 1_798_907_832,
    clock: 1_798_907_831_725_665,
    tokens: [1_798_907_829_261_081, 1_798_907_829_261_404],
};

const PACED: Fixture = Fixture {
    rdb: include_bytes!("../fixtures/f35cc3e.rdb"),
    saved_at: 1_798_907_851,
    clock: 1_798_907_851_008_025,
    tokens: [1_798_907_847_904_298, 1_798_907_847_904_704],
};

const OLD_CHANNEL: &str = "penstock:{0}:v1:db0:all";

impl Fixture {
    /// A server that has just restarted from it.
    fn restarted(&self) -> (Redis, Clock) {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() as i64;
        let clock = Clock::ahead_by(self.saved_at + 1 - now);
        (Redis::builder().clock(&clock).snapshot(self.rdb.to_vec()).start(), clock)
    }

    /// As if the server that wrote it were still running.
    fn running(&self) -> (Redis, Clock) {
        let (redis, clock) = self.restarted();
        redis.run(&["SETRANGE", "penstock:{0}:root", "27", &redis.info("run_id").unwrap()]);
        (redis, clock)
    }
}

fn keyed(lock: &Lock, key: &str) -> Lock {
    lock.clone().key(Key::new(key).unwrap())
}

async fn status(client: &Client, name: &str) -> LockStatus {
    client.lock(name).unwrap().status().await.unwrap()
}

/// The limit, then each holder and each waiter as `instance*weight/key(note)`.
async fn summary(client: &Client, name: &str) -> String {
    let status = status(client, name).await;
    let holders = status.holders.iter().map(|it| (&it.instance, it.weight, &it.key, &it.note));
    let waiters = status.waiters.iter().map(|it| (&it.instance, it.weight, &it.key, &it.note));
    let [holders, waiters] = [holders.collect::<Vec<_>>(), waiters.collect()].map(|entries| {
        let entries = entries.into_iter().map(|(instance, weight, key, note)| {
            let weight = if weight == 1 { String::new() } else { format!("*{weight}") };
            let key = key.iter().map(|key| format!("/{key}")).collect::<String>();
            format!("{instance}{weight}{key}{}", note.iter().map(|note| format!("({note})")).collect::<String>())
        });
        entries.collect::<Vec<_>>().join(" ")
    });
    format!("{}: {holders} | {waiters}", status.max_locks).trim_end().to_owned()
}

async fn assert_whole(client: &Client, fixture: &Fixture) {
    let crowd: Vec<_> = (1..=20).map(|number| format!("b(w{number})")).collect();
    for (name, expected) in [
        ("plain", "3: a*2(nightly export) b | c(urgent) a(first) b*2(second)"),
        ("owned", "2: a |"),
        ("suspended", "2: a | b"),
        ("undeclared", "5: a b/other |"),
        ("detached", "3: a(workflow) a*2/acme |"),
        ("crowded", &format!("1: a | {}", crowd.join(" "))),
    ] {
        assert_eq!(summary(client, name).await, expected, "{name}");
    }
    let other = client.in_namespace("team-b".parse().unwrap());
    assert_eq!(summary(&other, "my db/é:{x}*%").await, "2: a(naïve ✓) |");
    assert_eq!(summary(client, "keyed").await, "1: a/acme b/globex | c/acme");
    for (name, per_key) in [("keyed", true), ("plain", false)] {
        assert_eq!(status(client, name).await.spec.unwrap().per_key, per_key, "{name}");
    }

    let plain = status(client, "plain").await;
    assert_eq!(plain.holders.iter().map(|holder| holder.token.get()).collect::<Vec<_>>(), fixture.tokens);
    assert_eq!(plain.spec.unwrap().lease_seconds.get().as_secs(), 3600);
    assert_eq!(status(client, "owned").await.owner, Some(Owner::new("east", "uid-1", 1_700_000_000, 4)));
    assert!(status(client, "suspended").await.spec.unwrap().suspend);

    let http = client.tracker("http").unwrap().status().await.unwrap();
    assert_eq!((http.busy_threshold, http.count, http.drainers.len(), http.gate_closed), (2, 3, 1, true));
    assert!(client.tracker("blocked").unwrap().status().await.unwrap().blocked);
    for (client, numbers) in [(client, 1..4), (&other, 4..5)] {
        let events = client.events(EventsFrom::Oldest).await.unwrap().take(numbers.len()).map(Result::unwrap);
        let expected: Vec<_> = numbers.map(|number| format!("{{\"n\":{number}}}")).collect();
        assert_eq!(events.collect::<Vec<_>>().await, expected);
    }
}

#[tokio::test]
async fn format_1_opens_whole_and_goes_on_with_rising_tokens() {
    for fixture in [FIRST, PACED] {
        let (redis, _clock) = fixture.running();
        let client = Client::connect(redis.url()).await.unwrap();
        assert_whole(&client, &fixture).await;

        let permit = client.lock("owned").unwrap().try_acquire().await.unwrap().expect("no hold-back");
        assert!(permit.token() > Token::new(fixture.clock));
        let undeclared = client.lock("undeclared").unwrap().max_locks("5".parse().unwrap());
        assert!(undeclared.try_acquire().await.unwrap().is_none(), "its holder brought a limit of 1");
        assert!(client.lock("detached").unwrap().release_detached("run 7", None).await.unwrap());

        let plain = client.lock("plain").unwrap();
        assert!(plain.revoke(Token::new(fixture.tokens[0])).await.unwrap());
        assert_eq!(summary(&client, "plain").await, "3: b c(urgent) a(first) | b*2(second)");
    }
}

#[tokio::test]
async fn format_1_opens_whole_after_a_restart_and_is_held_back() {
    for fixture in [FIRST, PACED] {
        let (redis, _clock) = fixture.restarted();
        let client = Client::connect(redis.url()).await.unwrap();
        assert_whole(&client, &fixture).await;
        assert!(status(&client, "owned").await.held_back_ms > Some(3_500_000));
    }
}

#[tokio::test]
async fn format_1_keeps_totals_rates_back_offs_and_pods() {
    let (redis, _clock) = PACED.running();
    let client = Client::connect(redis.url()).await.unwrap();
    for (name, expected, obstacle) in [
        ("pods", "3: job-2*2 job-1 |", None),
        ("total", "2: a/acme a/acme b/globex | a/acme b/globex c/initech", Some(Obstacle::Total)),
        ("rated", "10: a/acme | c/globex", Some(Obstacle::Rate(RateName::new("tokens").unwrap()))),
        ("paused", "2: a | b", Some(Obstacle::BackOff)),
    ] {
        assert_eq!(summary(&client, name).await, expected, "{name}");
        let status = status(&client, name).await;
        assert_eq!((status.waiting_for, status.spec.unwrap().suspend), (obstacle, false), "{name}");
    }
    let paused = status(&client, "paused-undeclared").await;
    assert!(paused.spec.is_none() && paused.back_off_ms > Some(3_500_000));
    assert!(client.lock("pods").unwrap().release_detached("pod:east/uid-p1/job-1", None).await.unwrap());

    let (paused_key, total) = (client.lock("paused-key").unwrap(), client.lock("total").unwrap());
    let _globex = keyed(&paused_key, "globex").try_acquire().await.unwrap().expect("room under that key");
    assert!(keyed(&paused_key, "acme").try_acquire().await.unwrap().is_none());
    assert!(total.revoke(Token::new(1_798_907_850_485_506)).await.unwrap());
    assert_eq!(summary(&client, "total").await, "2: a/acme b/globex c/initech | a/acme b/globex");

    // 1,000 tokens were spent, of which this refunds 300.
    let rated = client.lock("rated").unwrap();
    assert!(rated.settle(Token::new(1_798_907_850_796_659), "tokens", 0).await.unwrap());
    let take = async |key, tokens| keyed(&rated, key).priority(1).cost("tokens", tokens).unwrap().try_acquire().await;
    assert!(take("new", 302).await.unwrap().is_none());
    assert!(take("acme", 1).await.unwrap().is_none(), "both its calls are spent");
    assert!(take("new", 300).await.unwrap().is_some());
}

#[tokio::test]
async fn a_migration_that_is_interrupted_goes_on() {
    let (redis, _clock) = PACED.running();
    let proxy = Proxy::to(redis.port());
    let first = Client::builder().connect(proxy.config()).await.unwrap();
    proxy.drop_reply_to("plain");
    let lock = first.lock("plain").unwrap();
    eventually_async("a replay is answered", async || lock.status().await.is_ok()).await;
    assert_eq!((proxy.dropped_replies(), held_and_waiting(&lock).await), (1, (3, 3)));
    drop((lock, first));

    // The root and one lock are in format 2, and the rest in format 1.
    redis.restart_with_data();
    assert_whole(&Client::connect(redis.url()).await.unwrap(), &PACED).await;
}

#[tokio::test]
async fn nothing_is_migrated_under_a_client_of_format_1_unless_it_is_asked_for() {
    let (redis, _clock) = FIRST.running();
    let mut connection = redis.connection().unwrap();
    connection.set_read_timeout(Some(LONG)).unwrap();
    redis::cmd("SSUBSCRIBE").arg(OLD_CHANNEL).exec(&mut connection).unwrap();
    let format = || redis.query::<Vec<u8>>(&["GET", "penstock:{0}:root"])[0];

    let refusal = Client::connect(redis.url()).await.unwrap_err();
    assert!(refusal.kind() == ErrorKind::Rejected && refusal.to_string().contains("init --upgrade"), "{refusal}");
    assert_eq!(format(), 1);

    let client = Client::builder().connect(redis.config().upgrade()).await.unwrap();
    assert_eq!(format(), 2);
    assert_whole(&client, &FIRST).await;
}
