//! Permits that belong to a named owner, such as a workflow, and not to a process.

use std::{pin::pin, time::Duration};

use super::{Lock, Permit};
use crate::{
    Error, ErrorKind, Key, Result, Token,
    hold::unreplicated,
    proto::{EntryId, Op, Outcome, Terms},
    session::{Resource, SharedSession},
    status::Snapshot,
};

const SHORTEST_TTL: Duration = Duration::from_secs(1);
const LONGEST_TTL: Duration = Duration::from_secs(30 * 24 * 3600);

/// A permit that belongs to a named owner.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Detached {
    /// Whose it is.
    pub owner: String,
    /// The key it holds under.
    pub key: Option<Key>,
    /// Its token.
    pub token: Token,
}

impl Permit {
    /// Makes it `owner`'s, as if from [`Lock::acquire_detached`]. If the owner has a permit already, that one lasts
    /// for at least `ttl` and its token is returned, while this one is released.
    ///
    /// Dropping the future may leave the permit with its owner.
    ///
    /// # Errors
    /// If `owner` or `ttl` is out of range, the permit was [`Lost`](ErrorKind::Lost), or Redis cannot be reached.
    pub async fn detach(self, owner: &str, ttl: Duration) -> Result<Token> {
        let hold = &self.hold;
        let to = detached_id(&hold.terms, owner)?;
        let token = detach(&hold.session, &hold.resource, hold.id(), &to, checked(ttl)?).await?;
        let lost = || format!("lost the permit of {} as it was granted", hold.resource.id);
        token.ok_or_else(|| Error::new(ErrorKind::Lost, lost()))
    }
}

impl Lock {
    /// Takes a permit that nobody renews: it lasts until [`Self::release_detached`] is called by any client,
    /// or for `ttl` (1 second to 30 days). While `owner` (up to 512 bytes) has one, asking again returns the
    /// same token, takes no second permit, and makes it last for at least `ttl` from then.
    ///
    /// Its owner is not told if it ends. If Redis loses data, only [`Self::reclaim_detached`] brings it back.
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
        let (to, ttl) = (detached_id(&self.terms, owner)?, checked(ttl)?);
        let mut acquire = pin!(self.acquire().timeout(timeout));
        let permit = loop {
            // Looked for again while waiting, since an earlier attempt may be ahead in the same queue.
            if let Some(token) = detach(&self.session, &self.resource, to.clone(), &to, ttl).await? {
                return Ok(token);
            }
            if let Ok(permit) = tokio::time::timeout(self.session.settings.retry_interval, &mut acquire).await {
                break permit?;
            }
        };
        still_wanted.await?;
        Ok(permit.detach(owner, ttl).await?)
    }

    /// Releases `owner`'s permit, and says whether it had one. With a token, a later permit of the same
    /// owner is spared.
    ///
    /// # Errors
    /// If `owner` is out of range, or Redis cannot be reached.
    pub async fn release_detached(&self, owner: &str, token: Option<Token>) -> Result<bool> {
        let id = detached_id(&self.terms, owner)?;
        let look = Op::Renew { id: id.clone(), weight: 0, place: false, replicas: 0 };
        match self.session.call(&self.resource, look).await?.0 {
            Outcome::Granted { token: held, .. } if token.is_none_or(|token| token.get() == held) => {
                self.session.call(&self.resource, Op::Remove { id, token: held }).await?;
                Ok(true)
            }
            _ => Ok(false),
        }
    }

    /// Counts work that is known to be running under `token`, with this handle's key and weight, for at least `ttl`
    /// from now. Says whether its permit had to be put back, as after Redis has lost data.
    ///
    /// Work that runs is a fact, so it is counted even where there is no room, and others wait until there is.
    ///
    /// # Errors
    /// If `owner`, `token` or `ttl` is out of range, or Redis cannot be reached.
    pub async fn reclaim_detached(&self, owner: &str, token: Token, ttl: Duration) -> Result<bool> {
        if !(1..1 << 53).contains(&token.get()) {
            return Err(Error::invalid(format!("{token} is no token that Penstock gave: those are from 1 to 2^53")));
        }
        let (id, terms) = (detached_id(&self.terms, owner)?, self.terms.clone());
        let adopt = Op::Adopt { id, terms, token: token.get(), ttl: checked(ttl)? };
        Ok(matches!(self.session.call(&self.resource, adopt).await?.0, Outcome::Missing))
    }

    /// The permits that belong to named owners, under all keys, oldest first.
    ///
    /// # Errors
    /// If Redis cannot be reached.
    pub async fn detached(&self) -> Result<Vec<Detached>> {
        let holders = Snapshot::take(&self.session, &self.resource).await?.holders;
        let detached = holders.into_iter().filter_map(|entry| {
            let EntryId::Detached(name) = &entry.id else { return None };
            let owner = name.strip_prefix(&prefix(entry.key.as_ref()))?.to_owned();
            Some(Detached { owner, key: entry.key, token: Token::new(entry.token) })
        });
        Ok(detached.collect())
    }
}

/// Gives `id` to the owner, or extends the permit that the owner has, and returns that one's token.
async fn detach(
    session: &SharedSession,
    resource: &Resource,
    id: EntryId,
    to: &EntryId,
    ttl: Duration,
) -> Result<Option<Token>> {
    let look = |replicas| session.call(resource, Op::Renew { id: to.clone(), weight: 0, place: false, replicas });
    session.call(resource, Op::Detach { id, to: to.clone(), ttl }).await?;
    let (mut outcome, view) = look(0).await?;
    if view.min_replicas() > 0 && matches!(outcome, Outcome::Granted { .. }) {
        (outcome, _) = look(view.min_replicas()).await?;
    }
    match outcome {
        Outcome::Granted { token, .. } => Ok(Some(Token::new(token))),
        Outcome::Unreplicated { wanted, confirmed } => Err(unreplicated(&resource.id, wanted, confirmed)),
        _ => Ok(None),
    }
}

fn checked(ttl: Duration) -> Result<Duration> {
    if (SHORTEST_TTL..=LONGEST_TTL).contains(&ttl) {
        return Ok(ttl);
    }
    let ttl = humantime::format_duration(ttl);
    Err(Error::invalid(format!("the time to live must be from 1 second to 30 days, not {ttl}")))
}

/// What comes before the owner in its entry's name.
fn prefix(key: Option<&Key>) -> String {
    let key = key.map_or("", Key::as_str);
    format!("{}:{key}", key.len())
}

fn detached_id(terms: &Terms, owner: &str) -> Result<EntryId> {
    if !(1..=Key::MAX_BYTES).contains(&owner.len()) {
        let message = format!("an owner must be 1 to {} bytes long, and this one has {}", Key::MAX_BYTES, owner.len());
        return Err(Error::invalid(message));
    }
    Ok(EntryId::Detached((prefix(terms.key.as_ref()) + owner).into()))
}
