//! Telling a new Redis from one that has lost its data.

use std::time::Duration;

use crate::{
    Client, Error, Finding, Result, Severity,
    proto::{
        GRACE, Op, View,
        verdict::{RESTARTED, why_held_back},
    },
};

/// A client whose link was left half-open probes it within a second, gives it up after two more, and reconnects.
const LONGEST_RETURN: Duration = Duration::from_secs(4);

impl Client {
    /// Says that this Redis is new, so that it grants at once. Nothing else tells a new Redis from one that has just
    /// lost its holders, so until then grants are held back while its uptime is under a lease and a second.
    ///
    /// It first gives clients that knew this Redis up to 4 seconds to reconnect and show otherwise. Call it once, by
    /// hand or where the Redis is made, and never when a program starts. Returns `false` if there was nothing
    /// to do.
    ///
    /// # Errors
    /// [`Unavailable`](crate::ErrorKind::Unavailable) if Redis is recovering from a loss, or cannot be reached.
    pub async fn init(&self) -> Result<bool> {
        let ask = async |op| self.session.ask_partitions(false, op).await;
        let mut views = ask(Op::Read { watch: false }).await?;
        if let Some(since_loss) = views.iter().filter(|view| view.found_empty).filter_map(|view| view.since_loss).min()
        {
            tokio::time::sleep(LONGEST_RETURN.saturating_sub(since_loss).max(GRACE)).await;
            views = ask(Op::Read { watch: false }).await?;
        }
        // One partition with a past shows that the others are not new either.
        let is_new = views.iter().all(|view| view.found_empty);
        if is_new {
            views = ask(Op::Init).await?;
        }
        match views.iter().filter_map(|view: &View| view.hold_back).max() {
            Some(left) => Err(Error::unavailable(format!(
                "Redis is not new, and grants are held back {RESTARTED}: they go on by themselves in {}s",
                left.as_secs() + 1
            ))),
            None => Ok(is_new),
        }
    }

    /// A warning while any partition holds grants back.
    pub(crate) async fn hold_back_finding(&self) -> Option<Finding> {
        let views = self.session.ask_partitions(false, Op::Read { watch: false }).await.ok()?;
        let left = views.iter().filter_map(|view| view.hold_back).max()?;
        let why = why_held_back(views.iter().all(|view| view.found_empty));
        let (message, fix) = (format!("grants are held back {why}"), format!("wait {}s", left.as_secs() + 1));
        Some(Finding { check: "hold-back", severity: Severity::Warning, message, fix: Some(fix) })
    }
}
