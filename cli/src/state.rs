//! `penstock state`.

use std::path::Path;

use anyhow::{Context, Result, bail};
use penstock_core::printable;
use penstock_host::store::{State, StateType, Store};
use serde::de::IgnoredAny;

use crate::{
    exit::{Exit, Outcome},
    term, text,
};

pub const EXAMPLES: &str = "\
Examples:
  penstock state set nightly batch_size 500
  penstock state get nightly";

const GET_EXAMPLES: &str = "\
Examples:
  penstock state get nightly
  penstock state get nightly batch_size
  penstock state get warehouse --type credentials --state-store s3://bucket/prefix";

const SET_EXAMPLES: &str = "\
Examples:
  penstock state set nightly batch_size 500
  penstock state set nightly region '\"eu-west-1\"'
  penstock state set nightly --object '{\"batch_size\": 500, \"dry_run\": false}'
  penstock state set warehouse --type credentials --object @secret.json";

const MAX_MIB: usize = 16;

/// Which state store to use.
#[derive(clap::Args)]
pub struct StoreArgs {
    /// A folder, or s3://BUCKET/PREFIX [env: PENSTOCK_STATE_STORE]
    #[arg(long, value_name = "URL", help_heading = "State")]
    state_store: Option<String>,

    /// The application whose state it is [env: APPLICATION_NAME] [default: default]
    #[arg(long, value_name = "NAME", help_heading = "State")]
    application: Option<String>,
}

impl StoreArgs {
    pub fn open(&self) -> Result<Store> {
        Ok(Store::from_env(self.state_store.as_deref(), self.application.as_deref())?)
    }
}

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print a state as JSON, or one value of it. What is not there is {} or null
    #[command(after_help = GET_EXAMPLES)]
    Get {
        #[command(flatten)]
        which: Which,

        /// Print only this key's value
        key: Option<String>,
    },

    /// Merge a value or an object into a state, keeping its other keys
    #[command(after_help = SET_EXAMPLES)]
    Set {
        #[command(flatten)]
        which: Which,

        /// The key to set
        #[arg(required_unless_present = "object", requires = "value")]
        key: Option<String>,

        /// Its value as JSON, or @FILE, or @- for stdin
        #[arg(allow_negative_numbers = true)]
        value: Option<String>,

        /// An object whose keys to set, or @FILE, or @- for stdin
        #[arg(long, value_name = "JSON", conflicts_with = "key")]
        object: Option<String>,
    },
}

#[derive(clap::Args)]
pub struct Which {
    /// The workflow's or the credential's id
    id: String,

    /// workflows or credentials
    #[arg(long = "type", value_name = "TYPE", default_value = "workflows")]
    kind: StateType,

    #[command(flatten)]
    store: StoreArgs,
}

pub async fn run(command: Command) -> Outcome {
    match command {
        Command::Get { which, key } => {
            let state = which.store.open()?.get_state(&which.id, which.kind).await?;
            let json = match key {
                Some(key) => state.get(&key).unwrap_or("null").to_owned(),
                None => state.to_string(),
            };
            term::out(&(term::json_line(&json) + "\n"))?;
        }
        Command::Set { which, key, value, object } => {
            let mut changes = State::default();
            if let Some(object) = object {
                changes = json(&object, "--object")?.parse().context("--object")?;
            }
            if let Some((key, value)) = key.zip(value) {
                changes.set(&key, &json(&value, &format!("the value of {}", printable(&key)))?)?;
            }
            let merged = which.store.open()?.save_state_object(&which.id, &changes, which.kind).await?;
            // Credentials are printed only when `get` asks for them.
            if which.kind != StateType::Credentials {
                term::out(&(term::json_line(&merged.to_string()) + "\n"))?;
            }
        }
    }
    Ok(Exit::DONE)
}

/// The JSON in an argument or in its `@FILE`. It may be a secret, so no message quotes it.
fn json(argument: &str, what: &str) -> Result<String> {
    let json = match argument.strip_prefix('@') {
        Some(path) => text::read(Path::new(path), MAX_MIB)?,
        None => argument.to_owned(),
    };
    if let Err(error) = serde_json::from_str::<IgnoredAny>(&json) {
        bail!("{what} is not JSON: {error}\nText needs double quotes, which the shell must keep: '\"text\"'");
    }
    Ok(json)
}
