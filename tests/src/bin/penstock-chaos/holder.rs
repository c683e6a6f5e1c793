//! A process that takes the one permit of the lock `database`, and prints each thing that befalls it.

use std::process::ExitCode;
use std::time::{Duration, SystemTime};

use penstock_core::{Client, Lease, MaxLocks, RedisConfig, Result};

use crate::client::stdin_closed;

pub async fn run(lease: Lease) -> ExitCode {
    match hold(lease).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            println!("failed {:?}: {error}", error.kind());
            ExitCode::FAILURE
        }
    }
}

async fn hold(lease: Lease) -> Result<()> {
    let Some(config) = RedisConfig::from_env(None)? else {
        println!("unconfigured");
        return Ok(());
    };
    let builder = Client::builder().lease(lease).retry_interval(Duration::from_secs(3600));
    let lock = builder.connect(config).await?.lock("database")?.max_locks(MaxLocks::new(1)?);
    let permit = lock.acquire().await?;
    let wall_clock = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
    println!("granted {} {wall_clock}", permit.token());
    tokio::select! {
        error = permit.lost() => Err(error),
        () = stdin_closed() => permit.release().await,
    }
}
