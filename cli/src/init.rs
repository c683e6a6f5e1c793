//! `penstock init`.

use std::{future::pending, time::Duration};

use penstock_core::{Client, ClientBuilder, ErrorKind, RedisConfig};
use tokio::time::{Instant, sleep};

use crate::{
    exit::{Exit, Outcome},
    globals::Globals,
    term,
};

pub const EXAMPLES: &str = "\
Examples:
  penstock init --redis redis://localhost:6379
  penstock init --upgrade    # shut out the clients of Penstock 0.1 that are still connected

An empty Redis may be new, or may just have lost its holders, so it holds grants back for up to
a lease. Run this once, where the Redis is made, and never when a job starts. It waits up to 4
seconds for clients that knew this Redis, and exits with 69 if Redis is recovering from a loss.";

/// It usually follows the command that starts Redis, which may not listen yet.
const START_TIMEOUT: Duration = Duration::from_secs(2);
const RETRY_INTERVAL: Duration = Duration::from_millis(50);
/// Where there is nothing to do, it is done by then.
const EXPLAIN_AFTER: Duration = Duration::from_millis(250);

#[derive(clap::Args)]
pub struct Args {
    /// Migrate what Penstock 0.1 stored even while its clients are connected, which shuts them out
    #[arg(long)]
    upgrade: bool,
}

pub async fn run(globals: Globals, Args { upgrade }: Args) -> Outcome {
    let (config, builder) = (globals.named_redis("init")?, globals.builder()?);
    if config.is_memory() {
        term::out("nothing to do: memory:// starts anew in each process, and grants at once\n")?;
        return Ok(Exit::DONE);
    }
    let client = match connect(&builder, &config).await {
        Err(error) if upgrade && error.kind() == ErrorKind::Rejected => {
            let client = connect(&builder, &config.upgrade()).await?;
            term::out("Redis is upgraded, and the clients of Penstock 0.1 are shut out\n")?;
            client
        }
        // Another partition of a Cluster may still have such clients.
        Ok(_) if upgrade => connect(&builder, &config.upgrade()).await?,
        client => client?,
    };
    let explain = async {
        sleep(EXPLAIN_AFTER).await;
        term::note("waiting up to 4 seconds, in which any client that knew this Redis can show that it has lost data");
        pending().await
    };
    let was_new = tokio::select! {
        was_new = client.init() => was_new?,
        never = explain => never,
    };
    term::out(match was_new {
        true => "Redis is marked as new, and grants at once\n",
        false => "nothing to do: Redis is already set up for this version\n",
    })?;
    Ok(Exit::DONE)
}

async fn connect(builder: &ClientBuilder, config: &RedisConfig) -> penstock_core::Result<Client> {
    let deadline = Instant::now() + START_TIMEOUT;
    loop {
        match builder.clone().connect(config.clone()).await {
            Err(error) if error.is_transient() && Instant::now() < deadline => sleep(RETRY_INTERVAL).await,
            connected => return connected,
        }
    }
}
