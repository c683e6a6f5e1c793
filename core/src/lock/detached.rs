//! Permits that belong to a named owner, such as a workflow, and not to a process.

use std::{pin::pin, time::Duration};

use super::Lock;
use crate::{
    Error, ErrorKind, Key, Result, Token,
    backend::{EntryId, Op, Outcome},
};

const SHORTEST_TTL: Duration = Duration::from_secs(1);
const LONGEST_TTL: Duration = Duration::from_secs(30 * 24 * 3600);

impl Lock {
    /// Takes a permit that nobody renews: it lasts until [`Self::release_detached`] is called by any client,
    /// or for `ttl` (1 second to 30 days). While `owner` (up to 512 bytes) has one, asking again returns the
    /// same token, takes no second permit, and makes it last for at least `ttl` from then.
    ///
    /// Its owner is not told if it ends, and nobody reclaims it if Redis loses data.
    ///
    /// # Errors
    /// As [`Self::acquire`], or if `owner` or `ttl` is out of range.
    pub async fn acquire_detached(&self, owner: &str, ttl: Duration, timeout: Duration) -> Result<Token> {
        self.acquire_detached_if(owner, ttl, timeout, async { Ok(()) }).await
    }

    /// Like [`Self::acquire_detached`], for an owner that may have gone away during the wait. `still_wanted` is
    /// awaited when a new permit is granted; if it fails, the permit goes to the next waiter.
    ///
    /// Once it has succeeded, dropping the future may leave the permit with its owner.
    ///
    /// # Errors
    /// As [`Self::acquire_detached`], or that of `still_wanted`.
    pub async fn acquire_detached_if<E: From<Error>>(
        &self,
        owner: &str,
        ttl: Duration,
        timeout: Duration,
        still_wanted: impl Future<Output = Result<(), E>>,
    ) -> Result<Token, E> {
        let to = self.detached_id(owner)?;
        if !(SHORTEST_TTL..=LONGEST_TTL).contains(&ttl) {
            let ttl = humantime::format_duration(ttl);
            return Err(Error::invalid(format!("the time to live must be from 1 second to 30 days, not {ttl}")).into());
        }
        let mut acquire = pin!(self.acquire().timeout(timeout));
        let permit = loop {
            // Looked for again while waiting, since an earlier attempt may be ahead in the same queue.
            if let Some(token) = self.detach(to.clone(), &to, ttl).await? {
                return Ok(token);
            }
            if let Ok(permit) = tokio::time::timeout(self.session.settings.retry_interval, &mut acquire).await {
                break permit?;
            }
        };
        still_wanted.await?;
        let lost = || Error::new(ErrorKind::Lost, format!("lost the permit of {} as it was granted", self.resource.id));
        Ok(self.detach(permit.hold.claim.id(), &to, ttl).await?.ok_or_else(lost)?)
    }

    /// Releases `owner`'s permit, and says whether it had one. With a token, a later permit of the same
    /// owner is spared.
    ///
    /// # Errors
    /// If `owner` is out of range, or Redis cannot be reached.
    pub async fn release_detached(&self, owner: &str, token: Option<Token>) -> Result<bool> {
        let id = self.detached_id(owner)?;
        let look = Op::Renew { id: id.clone(), weight: 0, place: false, replicas: 0 };
        match self.session.call(&self.resource, look).await?.0 {
            Outcome::Granted { token: held, .. } if token.is_none_or(|token| token.get() == held) => {
                self.session.call(&self.resource, Op::Release { id, token: held, only_warn: false }).await?;
                Ok(true)
            }
            _ => Ok(false),
        }
    }

    /// Gives `id` to the owner, or extends the permit that the owner has, and returns that one's token.
    async fn detach(&self, id: EntryId, to: &EntryId, ttl: Duration) -> Result<Option<Token>> {
        self.session.call(&self.resource, Op::Detach { id, to: to.clone(), ttl }).await?;
        let look = |replicas| Op::Renew { id: to.clone(), weight: 0, place: false, replicas };
        let (mut outcome, view) = self.session.call(&self.resource, look(0)).await?;
        if view.min_replicas() > 0 && matches!(outcome, Outcome::Granted { .. }) {
            (outcome, _) = self.session.call(&self.resource, look(view.min_replicas())).await?;
        }
        match outcome {
            Outcome::Granted { token, .. } => Ok(Some(Token::new(token))),
            Outcome::Unreplicated { wanted, confirmed } => {
                Err(Error::unreplicated(&self.resource.id, wanted, confirmed))
            }
            _ => Ok(None),
        }
    }

    fn detached_id(&self, owner: &str) -> Result<EntryId> {
        if !(1..=Key::MAX_BYTES).contains(&owner.len()) {
            let message =
                format!("an owner must be 1 to {} bytes long, and this one has {}", Key::MAX_BYTES, owner.len());
            return Err(Error::invalid(message));
        }
        let key = self.terms.key.as_ref().map_or("", Key::as_str);
        Ok(EntryId::Detached(format!("{}:{key}{owner}", key.len()).into()))
    }
}
