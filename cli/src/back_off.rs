//! `penstock back-off`.

use std::time::Duration;

use penstock_core::{Key, Lock, Name, parse_duration};

use crate::{
    exit::{Exit, Outcome},
    globals::Globals,
    term, undeclared,
};

pub const EXAMPLES: &str = "\
Examples:
  penstock back-off llm 30s
  penstock back-off llm \"$retry_after\" --key tenant-42
  penstock back-off llm --clear

A back-off only ever extends a pause. Holders keep their permits, and waiters their places.";

#[derive(clap::Args)]
pub struct Args {
    /// The lock's name
    lock: Name,

    /// How long to grant nothing, up to 1h; a bare number is seconds
    #[arg(value_parser = parse_duration, required_unless_present = "clear")]
    duration: Option<Duration>,

    /// Pause only the requests under this key
    #[arg(long, allow_negative_numbers = true)]
    key: Option<Key>,

    /// End the pause of the whole lock, or with --key that of the key
    #[arg(long, conflicts_with = "duration")]
    clear: bool,

    /// Pause a lock that is neither declared nor in use
    #[arg(long, conflicts_with = "clear")]
    allow_undeclared: bool,
}

pub async fn run(globals: Globals, Args { lock: name, duration, key, allow_undeclared, .. }: Args) -> Outcome {
    let client = globals.connect("back-off").await?;
    let lock = client.lock(name.as_str())?;
    let has_key = key.is_some();
    let (lock, what) = match key {
        Some(key) => (lock.key(key.clone()), format!("lock/{name} key {key}")),
        None => (lock, format!("lock/{name}")),
    };
    let done = match duration {
        Some(asked) => {
            if !allow_undeclared {
                undeclared::check_lock(&client, &name).await?;
            }
            let pause = asked.min(Lock::LONGEST_BACK_OFF);
            lock.back_off(pause).await?;
            if pause < asked {
                term::note("a back-off lasts an hour at most; to pause for longer, declare `suspend: true`");
            }
            format!("backs off for {}", term::duration(pause))
        }
        None => {
            let whole_locks_pause = client.lock(name.as_str())?.status().await?.back_off_ms;
            lock.clear_back_off().await?;
            cleared(has_key, whole_locks_pause).to_owned()
        }
    };
    client.flush().await;
    term::out(&format!("{what} {done}\n"))?;
    Ok(Exit::DONE)
}

/// Clearing succeeds under any name and key, which must not pass for the end of a pause that goes on.
fn cleared(has_key: bool, whole_locks_pause: Option<u64>) -> &'static str {
    match (has_key, whole_locks_pause) {
        (false, None) => {
            term::note("if work is still paused, check the name and the namespace; a key's own back-off needs --key");
            return "had no back-off";
        }
        (true, Some(left)) => {
            let left = term::duration(Duration::from_millis(left));
            term::warn(format_args!("the whole lock backs off for another {left}; to end that, leave --key out"));
        }
        _ => {}
    }
    "back-off cleared"
}
