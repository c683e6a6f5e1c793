//! A fleet in mid-flight, to be compared with itself after a fault.

use penstock_core::{Client, Guard, Lock, Note, Permit, RedisConfig, Token};
use penstock_testkit::eventually_async;

use crate::support::*;

const WAITERS: [&str; 3] = ["first", "second", "third"];

/// A declared lock with one holder and three waiters, and a tracker with one guard.
pub struct Scene {
    pub holder: Client,
    other: Client,
    lease_seconds: u64,
    permit: Permit,
    waiters: Vec<Waiter>,
    guard: Guard,
    /// The last token of a lock that nobody holds.
    spent: Token,
}

/// Its short lease makes for the shortest hold-back.
fn brief(client: &Client) -> Lock {
    mutex(client, "brief").lease(lease(3))
}

impl Scene {
    pub async fn set(config: RedisConfig, lease_seconds: u64) -> Self {
        let (holder, other) = (connect(config.clone(), lease_seconds).await, connect(config, lease_seconds).await);
        let spec = lock_spec(1, lease_seconds).into();
        holder.declare(&name("database"), spec, None).await.expect("declare");
        // Only the declaration stands between these requests and a limit of 5.
        let lock = |client| database(client).max_locks(limit(5));
        let permit = hold(&lock(&holder)).await;
        let mut waiters = Vec::new();
        for (note, client) in WAITERS.into_iter().zip([&other, &holder, &other]) {
            waiters.push(Waiter::join(&lock(client).note(Note::new(note).expect("a note"))).await);
        }
        let guard = http(&holder).increment().await.expect("a guard");
        let spent = hold(&brief(&other)).await.token();
        other.flush().await;
        Self { holder, other, lease_seconds, permit, waiters, guard, spent }
    }

    /// Waits until Redis shows the scene as it was set, and checks that nobody noticed anything.
    pub async fn assert_intact(&self) {
        let (lock, tracker) = (database(&self.other), http(&self.other));
        eventually_async("everything is back", async || {
            assert!(self.permit.is_valid() && self.guard.is_valid());
            assert!(self.waiters.iter().all(Waiter::is_waiting));
            let (Ok(lock), Ok(tracker)) = (lock.status().await, tracker.status().await) else {
                return false;
            };
            (lock.held, lock.waiting, tracker.count) == (1, 3, 1)
        })
        .await;
        let status = lock.status().await.expect("a status");
        assert_eq!(status.spec, Some(lock_spec(1, self.lease_seconds)));
        assert_eq!(status.holders[0].token, self.permit.token());
        let notes: Vec<_> = status.waiters.iter().filter_map(|waiter| waiter.note.as_ref()).map(Note::as_str).collect();
        assert_eq!(notes, WAITERS);
        assert!(hold(&brief(&self.other)).await.token() > self.spent);
    }

    pub async fn assert_served_in_order(self) {
        let mut permit = self.permit;
        for waiter in self.waiters {
            assert!(waiter.is_waiting());
            let token = permit.token();
            permit.release().await.expect("release");
            permit = waiter.granted().await;
            assert!(permit.token() > token);
        }
    }
}
