//! Three tasks wait on a blocked tracker, and proceed when it is unblocked.

use std::time::Duration;

use futures::future::try_join_all;
use penstock_core::{Client, Result};

#[tokio::main]
async fn main() -> Result<()> {
    let tracker = Client::memory().tracker("maintenance")?;
    tracker.set_blocked().await?;

    let task = async |number| {
        println!("task {number} waits");
        tracker.wait_if_blocked(Duration::from_secs(5)).await?;
        println!("task {number} proceeds");
        Ok(())
    };
    let unblock = async {
        tokio::time::sleep(Duration::from_millis(200)).await;
        println!("unblocking");
        tracker.set_unblocked().await
    };
    tokio::try_join!(try_join_all((1..=3).map(task)), unblock).map(drop)
}
