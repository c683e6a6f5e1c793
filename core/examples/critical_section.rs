//! Six tasks pass through a critical section, two at a time.

use std::time::Duration;

use futures::future::try_join_all;
use penstock_core::{Client, MaxLocks, Result};

#[tokio::main]
async fn main() -> Result<()> {
    // With `Client::connect("redis://…")` the limit holds across every process that runs this.
    let lock = Client::memory().lock("database")?.max_locks(MaxLocks::new(2)?);

    let task = async |number| {
        let permit = lock.acquire().timeout(Duration::from_secs(5)).await?;
        println!("task {number} is in, with token {}", permit.token());
        tokio::select! {
            () = tokio::time::sleep(Duration::from_millis(100)) => println!("task {number} is done"),
            lost = permit.lost() => return Err(lost),
        }
        permit.release().await
    };
    try_join_all((1..=6).map(task)).await.map(drop)
}
