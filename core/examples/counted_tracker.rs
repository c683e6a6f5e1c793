//! Three tasks wait while work is in flight, and proceed after its last decrement.

use std::time::Duration;

use futures::future::try_join_all;
use penstock_core::{Client, Result};

#[tokio::main]
async fn main() -> Result<()> {
    let tracker = Client::memory().tracker("uploads")?;
    // A guard decrements when it is dropped. Where none can be kept, there are plain calls.
    let guard = tracker.increment().await?;
    tracker.increment_plain().await?;

    let task = async |number| {
        println!("task {number} waits");
        tracker.wait_if_blocked(Duration::from_secs(5)).await?;
        println!("task {number} proceeds");
        Ok(())
    };
    let work = async {
        tokio::time::sleep(Duration::from_millis(100)).await;
        println!("one upload is done");
        drop(guard);
        tokio::time::sleep(Duration::from_millis(100)).await;
        println!("the other is done");
        tracker.decrement();
        Ok(())
    };
    tokio::try_join!(try_join_all((1..=3).map(task)), work).map(drop)
}
