//! `penstock state`.

use std::path::Path;

use anyhow::{Context, Result, bail};
use penstock_core::printable;
use penstock_data::store::{State, StateType, Store};
use serde::de::IgnoredAny;

use crate::{
    exit::{Exit, Outcome},
    term, text,
};

pub const EXAMPLES: &str = "\
Examples:
  penstock state set nightly batch_size 500
  penstock state get nightly
  penstock state list
  penstock state delete nightly batch_size";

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

const LIST_EXAMPLES: &str = "\
Examples:
  penstock state list
  penstock state list daily/ --json
  penstock state list --type credentials";

const DELETE_EXAMPLES: &str = "\
Examples:
  penstock state delete nightly batch_size
  penstock state delete nightly
  penstock state delete warehouse --type credentials";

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

    /// Print the ids that have a state, one on each line
    #[command(after_help = LIST_EXAMPLES)]
    List {
        /// Only the ids that start with this
        prefix: Option<String>,

        /// Print one JSON array, which is exact for ids with control characters too
        #[arg(long)]
        json: bool,

        #[command(flatten)]
        among: Among,
    },

    /// Remove a state, or one key of it. What is not there is no error
    #[command(after_help = DELETE_EXAMPLES)]
    Delete {
        #[command(flatten)]
        which: Which,

        /// Remove only this key
        key: Option<String>,
    },
}

#[derive(clap::Args)]
pub struct Which {
    /// The workflow's or the credential's id
    id: String,

    #[command(flatten)]
    among: Among,
}

#[derive(clap::Args)]
pub struct Among {
    /// workflows or credentials
    #[arg(long = "type", value_name = "TYPE", default_value = "workflows")]
    kind: StateType,

    #[command(flatten)]
    store: StoreArgs,
}

pub async fn run(command: Command) -> Outcome {
    match command {
        Command::Get { which, key } => {
            let state = which.among.store.open()?.get_state(&which.id, which.among.kind).await?;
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
            let merged = which.among.store.open()?.save_state_object(&which.id, &changes, which.among.kind).await?;
            // Credentials are printed only when `get` asks for them.
            if which.among.kind != StateType::Credentials {
                term::out(&(term::json_line(&merged.to_string()) + "\n"))?;
            }
        }
        Command::List { prefix, json, among } => {
            let ids = among.store.open()?.list_states(&prefix.unwrap_or_default(), among.kind).await?;
            let lines: String = match json {
                true => term::json_line(&serde_json::to_string(&ids)?) + "\n",
                false => ids.iter().map(|id| printable(id).into_owned() + "\n").collect(),
            };
            term::out(&lines)?;
        }
        Command::Delete { which, key } => delete(&which, key.as_deref()).await?,
    }
    Ok(Exit::DONE)
}

async fn delete(Which { id, among }: &Which, key: Option<&str>) -> Result<()> {
    let (store, kind) = (among.store.open()?, among.kind);
    let (deleted, what) = match key {
        Some(key) => (store.delete_state_key(key, id, kind).await?, format!("key {key:?} of {id:?}")),
        None => (store.delete_state(id, kind).await?, format!("state {id:?}")),
    };
    match deleted {
        true => term::note(format_args!("deleted the {what}")),
        false => term::note(format_args!("there is no {what} among the {kind} of {:?}", store.application())),
    }
    Ok(())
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
