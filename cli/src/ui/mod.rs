//! `penstock ui`: a read-only web page. One sampler reads Redis onto a board, and every viewer is answered from that.

mod assets;
mod board;
mod clock;
mod history;
mod record;
mod routes;
mod sampler;
mod status;

use std::sync::Arc;

use parking_lot::Mutex;
use penstock_http::{Access, Drain, TOKEN_VARIABLE, accept, bind, resolve};

use self::board::Board;
use crate::{
    exit::{Exit, Outcome},
    globals::Globals,
    interrupt::Interrupts,
    secret, term,
};

pub const EXAMPLES: &str = "\
Examples:
  penstock ui            # every namespace, at http://127.0.0.1:7070/
  penstock ui -n shop    # one namespace
  PENSTOCK_HTTP_TOKEN_FILE=token penstock ui --listen 0.0.0.0:7070";

#[derive(clap::Args)]
pub struct Args {
    /// Where to serve the page
    ///
    /// An address that other machines can reach needs a token, in PENSTOCK_HTTP_TOKEN or in the file
    /// that PENSTOCK_HTTP_TOKEN_FILE names. The page asks for it.
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7070")]
    listen: String,
}

pub async fn run(globals: Globals, args: Args) -> Outcome {
    let (redis, builder) = (globals.shared_redis("ui")?, globals.builder()?);
    let addresses = resolve("--listen", &args.listen).await?;
    let access = Access::new(secret::from_env(TOKEN_VARIABLE)?.as_deref(), &addresses)?;
    let listener = bind(&addresses)?;
    let mut interrupts = Interrupts::catch()?;
    term::out(&format!("http://{}/\n", listener.local_addr()?))?;

    let board = Arc::new(Mutex::new(Board::default()));
    tokio::select! {
        () = accept(listener, routes::new(board.clone(), access), Drain::default()) => {}
        () = sampler::run(builder, redis, globals.namespace, &board) => {}
        _ = interrupts.next() => {}
    }
    Ok(Exit::DONE)
}
