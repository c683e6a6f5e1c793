//! Takes what a command needs, in an order that cannot deadlock with other commands.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Result, bail};
use penstock_core::{Client, ErrorKind, Guard, Lock, Name, Note, Permit, Tracker, acquire_all};

use super::{
    Args,
    enclosing::{Enclosing, VARIABLE},
    holdings::{Held, Holdings},
};
use crate::{
    exit::Exit,
    status::blame,
    term::{self, Progress},
};

pub struct Claim<'a> {
    client: &'a Client,
    args: &'a Args,
    enclosing: &'a Enclosing,
    note: Option<Note>,
    started: Instant,
}

impl<'a> Claim<'a> {
    pub fn new(client: &'a Client, args: &'a Args, enclosing: &'a Enclosing) -> Result<Self> {
        if let Some(name) = &args.drain
            && enclosing.id(client.namespace(), name).is_some()
        {
            bail!(
                "--drain {name} would wait for the `penstock exec` that it runs inside\n\
                 Drain from outside that command, or unset {VARIABLE} if it has ended."
            );
        }
        Ok(Self { client, args, enclosing, note: args.note(), started: Instant::now() })
    }

    /// Locks first, then the drain, then the guard.
    ///
    /// A drainer thus closes no gate while it queues, and a queued command is not in flight. At a
    /// closed gate a command gives everything back, because the drainer may need those permits.
    pub async fn take(&self) -> Result<Holdings> {
        let progress = Arc::new(Progress::spinner());
        loop {
            let mut holdings = self.take_locks(&progress).await?;
            if let Some(name) = &self.args.drain {
                progress.say(&format!("draining tracker {name}"));
                let tracker = self.tracker(name)?;
                let drain = tokio::select! {
                    drain = tracker.drain().timeout(self.remaining()) => drain,
                    lost = holdings.lost() => return Err(Exit::LOST.because(lost.why)),
                };
                let drain = match drain {
                    Err(error) if error.kind() == ErrorKind::Timeout => {
                        let what = format!("could not drain tracker {name} {}", self.patience());
                        return Err(blame::tracker(&tracker, what).await);
                    }
                    drain => drain?,
                };
                holdings.add(name, Held::Drain(drain));
            }
            let Some(name) = &self.args.track else {
                return Ok(holdings);
            };
            let tracker = self.tracker(name)?;
            if let Some(guard) = self.enter(&tracker, name, Duration::ZERO).await? {
                holdings.add(name, Held::Guard(guard));
                return Ok(holdings);
            }
            drop(holdings);
            progress.say(&format!("waiting at the closed gate of tracker {name}"));
            let Some(guard) = self.enter(&tracker, name, self.remaining()).await? else {
                let what = format!("could not pass the gate of tracker {name} {}", self.patience());
                return Err(blame::tracker(&tracker, what).await);
            };
            // With its locks free it keeps this turn, which the next drain would otherwise take.
            if self.args.drain.is_none()
                && let Some(mut holdings) = self.try_locks().await?
            {
                holdings.add(name, Held::Guard(guard));
                return Ok(holdings);
            }
        }
    }

    async fn try_locks(&self) -> Result<Option<Holdings>> {
        match acquire_all(self.locks()?, Duration::ZERO).await {
            Err(error) if error.kind() == ErrorKind::Timeout => Ok(None),
            permits => Ok(Some(self.holdings_of(permits?))),
        }
    }

    /// `permits` are in the order of the `--lock` flags.
    fn holdings_of(&self, permits: Vec<Permit>) -> Holdings {
        let mut holdings = Holdings::default();
        for (name, permit) in self.args.locks.iter().zip(permits) {
            holdings.add(name, Held::Permit(permit));
        }
        holdings
    }

    async fn take_locks(&self, progress: &Arc<Progress>) -> Result<Holdings> {
        let names = &self.args.locks;
        let locks = self.locks()?;
        let listed = names.iter().map(Name::to_string).collect::<Vec<_>>().join(", ");
        let what = format!("{} {listed}", if names.len() == 1 { "lock" } else { "locks" });
        let permits = match &locks[..] {
            [] => return Ok(Holdings::default()),
            [lock] => {
                let visible = progress.is_visible();
                let (progress, what) = (Arc::clone(progress), what.clone());
                let show = move |place: u64| {
                    progress.say(&format!("waiting for {what}: number {place} in the queue"));
                };
                let mut acquire = lock.acquire().timeout(self.remaining());
                // Following the place costs Redis a call each second.
                if visible {
                    acquire = acquire.on_queue(show);
                }
                acquire.await.map(|permit| vec![permit])
            }
            _ => {
                progress.say(&format!("waiting for {what}"));
                acquire_all(locks.iter().cloned(), self.remaining()).await
            }
        };
        let permits = match permits {
            Err(error) if error.kind() == ErrorKind::Timeout => {
                let what = format!("could not get {what} {}", self.patience());
                return Err(blame::locks(&locks, self.args.key.as_ref(), what).await);
            }
            permits => permits?,
        };
        Ok(self.holdings_of(permits))
    }

    /// Counts the command in, or gives `None` if the gate stays closed for `timeout`.
    async fn enter(&self, tracker: &Tracker, name: &Name, timeout: Duration) -> Result<Option<Guard>> {
        let mut increment = tracker.increment().timeout(timeout);
        if let Some(parent) = self.enclosing.id(self.client.namespace(), name) {
            increment = increment.under(parent);
        }
        match increment.await {
            Err(error) if error.kind() == ErrorKind::Timeout => Ok(None),
            guard => Ok(Some(guard?)),
        }
    }

    fn locks(&self) -> Result<Vec<Lock>> {
        self.args.locks.iter().map(|name| self.lock(name)).collect()
    }

    fn lock(&self, name: &Name) -> Result<Lock> {
        let args = self.args;
        let mut lock = self.client.lock(name.as_str())?;
        lock = lock.max_locks(args.max_locks.unwrap_or_default());
        lock = lock.weight(args.weight.unwrap_or_default());
        lock = lock.priority(args.priority.unwrap_or_default());
        if let Some(key) = &args.key {
            lock = lock.key(key.clone());
        }
        if let Some(note) = &self.note {
            lock = lock.note(note.clone());
        }
        Ok(lock)
    }

    fn tracker(&self, name: &Name) -> Result<Tracker> {
        let tracker = self.client.tracker(name.as_str())?;
        Ok(match &self.note {
            Some(note) => tracker.note(note.clone()),
            None => tracker,
        })
    }

    fn remaining(&self) -> Duration {
        self.args.wait.saturating_sub(self.started.elapsed())
    }

    fn patience(&self) -> String {
        match self.args.wait {
            Duration::ZERO => "without waiting".to_owned(),
            wait => format!("within {}", term::duration(wait)),
        }
    }
}
