//! Taking a permit, guard or drain away.

use std::time::{Duration, Instant};

use crate::{
    Result, Token,
    proto::{EntryId, Mode, Op, Outcome},
    session::{Resource, SharedSession},
    status::Snapshot,
};

/// How long a holder has to stop and let go by itself.
const GRACE: Duration = Duration::from_secs(1);

/// Says whether there was an entry with this token.
pub(crate) async fn revoke(session: &SharedSession, resource: &Resource, token: Token) -> Result<bool> {
    let Some(entry) = Snapshot::take(session, resource).await?.shown_as(token) else {
        return Ok(false);
    };
    // A drain goes whether it waits or has been granted since.
    let (id, token) = (entry.id, if entry.mode == Mode::Drain { 0 } else { entry.token });
    let warn = async || session.call(resource, Op::Warn { id: id.clone(), token }).await;
    let (started, listens) = (Instant::now(), matches!(id, EntryId::Leased { .. }));
    while listens && started.elapsed() < GRACE && matches!(warn().await?.0, Outcome::Done) {
        tokio::time::sleep(GRACE / 50).await;
    }
    session.call(resource, Op::Remove { id, token }).await?;
    Ok(true)
}
