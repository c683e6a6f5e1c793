//! Makes Redis count exactly the pods that may be at work.

use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use penstock_core::Result;
use tokio::time::Instant;

use super::{Done, Line};
use crate::gate::member::Step;
use crate::gate::permits::Held;
use crate::gate::pod::{Stage, Uid};

/// A safety net. It also keeps permits from running out, and finds those that another leader left.
const RECOUNT_EVERY: Duration = Duration::from_secs(10);
const RECLAIMS_AT_ONCE: usize = 256;

impl Line {
    /// Compares the pods with Redis, in both directions.
    pub(super) async fn recount(&mut self) -> Result<()> {
        self.reclaim().await?;
        if self.leading {
            let held = self.permits.held().await?;
            self.has_strangers = false;
            for held in held {
                self.account_for(held);
            }
            self.check_declaration().await?;
            self.reconsider();
        }
        self.counted = true;
        self.recount_at = self.leading.then(|| Instant::now() + RECOUNT_EVERY);
        Ok(())
    }

    async fn reclaim(&mut self) -> Result<()> {
        let (permits, leading) = (&self.permits, self.leading);
        let reclaims = self.members.values_mut().filter_map(|member| {
            let token = member.token()?;
            Some(async move {
                let was_missing = permits.reclaim(&member.pod, token).await?;
                // A standby frees only what it has put back itself.
                if leading || was_missing {
                    member.permit = Some(token);
                }
                Ok::<_, penstock_core::Error>(was_missing.then(|| member.pod.uid.clone()))
            })
        });
        let outcomes: Vec<_> = stream::iter(reclaims).buffer_unordered(RECLAIMS_AT_ONCE).try_collect().await?;
        let missing: Vec<Uid> = outcomes.into_iter().flatten().collect();
        if missing.is_empty() {
            return Ok(());
        }
        tracing::warn!(lock = %self.id, pods = missing.len(), "counted pods that Redis did not know of");
        if self.permits.status().await?.recovering {
            return Ok(());
        }
        // Nothing held grants back meanwhile, so any that is not used yet may be one too many.
        self.leave_queue();
        for uid in missing {
            if let Some(member) = self.members.get_mut(&uid).filter(|member| member.pod.stage == Stage::Gated) {
                (member.permit, member.step) = (None, Step::Idle);
                self.permits.release(&member.pod).await?;
            }
        }
        Ok(())
    }

    /// Puts back the newest permit of a started pod, and says whether it was missing. A loss takes the latest writes,
    /// so this shows one whose news has not arrived yet.
    pub(super) async fn has_lost_a_pod(&self) -> Result<bool> {
        let started = self.members.values().filter_map(|member| match member.pod.stage {
            Stage::Started(token) => Some((token, &member.pod)),
            Stage::Gated | Stage::Ended => None,
        });
        match started.max_by_key(|(token, _)| token.get()) {
            Some((token, pod)) => self.permits.reclaim(pod, token).await,
            None => Ok(false),
        }
    }

    fn account_for(&mut self, held: Held) {
        if self.members.contains_key(&held.uid) {
            // A gated pod must not queue behind the permit that an earlier leader got for it.
            return self.lift(&held.uid, held.token);
        }
        self.has_strangers = true;
        let (shared, namespace) = (self.shared.clone(), self.id.namespace.clone());
        self.calls.spawn(async move {
            let ended = shared.pods.has_ended(&namespace, &held.name, &held.uid).await;
            Some(Done::Asked(held, ended))
        });
    }

    pub(super) fn invalidate(&mut self, pause: Duration) {
        self.counted = false;
        self.recount_within(pause);
    }

    pub(super) fn recount_within(&mut self, pause: Duration) {
        let at = Instant::now() + pause;
        self.recount_at = Some(self.recount_at.map_or(at, |planned| planned.min(at)));
    }
}
