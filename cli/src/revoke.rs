//! `penstock revoke`.

use anyhow::bail;
use penstock_core::{Name, Token};

use crate::{
    exit::{Exit, Outcome},
    globals::Globals,
    term,
};

pub const EXAMPLES: &str = "\
Examples:
  penstock status database    # shows each holder's token
  penstock revoke database --token 1797730000123456";

#[derive(clap::Args)]
pub struct Args {
    /// The lock's name
    lock: Name,

    /// The holder's token, as `penstock status` shows it
    #[arg(long, value_name = "N")]
    token: Token,
}

pub async fn run(globals: Globals, Args { lock: name, token }: Args) -> Outcome {
    let client = globals.connect("revoke").await?;
    if !client.lock(name.as_str())?.revoke(token).await? {
        bail!(
            "lock {name} in the namespace {} has no holder with token {token}\n\
             It may have finished. `penstock status {name}` lists the holders.",
            client.namespace()
        );
    }
    term::out(&format!("lock/{name} token {token} revoked\n"))?;
    Ok(Exit::DONE)
}
