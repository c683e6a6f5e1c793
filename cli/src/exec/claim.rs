//! Takes what a command needs, in an order that cannot deadlock with other commands.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Result, bail};
use penstock_core::{Client, Drain, ErrorKind, Guard, Lock, Name, Permit, Tracker, TrackerStatus, acquire_all};

use super::{
    args::Args,
    enclosing::{Enclosing, VARIABLE},
    holdings::{Held, Holdings},
};
use crate::{
    costs,
    exit::Exit,
    narrator::Narrator,
    status::blame::{self, Reasons},
    term, undeclared,
};

pub struct Claim<'a> {
    client: &'a Client,
    args: &'a Args,
    enclosing: &'a Enclosing,
    locks: Vec<Lock>,
    narrator: Narrator<'a>,
    started: Instant,
}

impl<'a> Claim<'a> {
    pub async fn new(client: &'a Client, args: &'a Args, enclosing: &'a Enclosing) -> Result<Self> {
        if let Some(name) = &args.drain
            && enclosing.id(client.namespace(), name).is_some()
        {
            bail!(
                "--drain {name} would wait for the `penstock exec` that it runs inside\n\
                 Drain from outside that command, or unset {VARIABLE} if it has ended."
            );
        }
        let started = Instant::now();
        if let Some(name) = &args.drain {
            undeclared::check_tracker(client, name, args.allow_undeclared, &args.locks).await?;
        }
        if let Some(name) = args.track.as_ref().filter(|_| !args.allow_undeclared) {
            undeclared::check_tracked(client, name).await?;
        }
        let locks = args.locks.iter().map(|name| lock(client, args, name)).collect::<Result<Vec<_>>>()?;
        let costs = costs::assign(&args.costs, &locks).await?;
        let priced = locks.into_iter().zip(&costs).map(|(lock, costs)| {
            costs.iter().try_fold(lock, |lock, cost| lock.cost(cost.rate().as_str(), cost.amount()))
        });
        let locks = priced.collect::<Result<_, _>>()?;
        Ok(Self { client, args, enclosing, locks, narrator: Narrator::new(client, args.quiet), started })
    }

    pub async fn take(self) -> Result<Holdings> {
        let holdings = self.take_in_order().await?;
        self.narrator.conclude("starting the command");
        Ok(holdings)
    }

    /// Locks first, then the drain, then the guard.
    ///
    /// A drainer thus closes no gate while it queues, and a queued command is not in flight. At a
    /// closed gate a command gives everything back, because the drainer may need those permits.
    async fn take_in_order(&self) -> Result<Holdings> {
        loop {
            let mut holdings = self.take_locks().await?;
            let name = match self.add_trackers(&mut holdings).await {
                Ok(None) => return Ok(holdings),
                Ok(Some(closed)) => {
                    holdings.give_back().await;
                    closed
                }
                Err(error) => {
                    holdings.give_back().await;
                    return Err(error);
                }
            };
            let tracker = self.tracker(name)?;
            let guard = self.pass_gate(&tracker, name).await?;
            // With its locks free it keeps this turn, which the next drain would otherwise take.
            if self.args.drain.is_none()
                && let Some(mut holdings) = self.try_locks().await?
            {
                holdings.add(name, Held::Guard(guard));
                return Ok(holdings);
            }
        }
    }

    /// Adds the drain and the guard. Gives the tracker's name if its gate is closed.
    async fn add_trackers(&self, holdings: &mut Holdings) -> Result<Option<&Name>> {
        if let Some(name) = &self.args.drain {
            let drain = tokio::select! {
                drain = self.drain(name) => drain?,
                lost = holdings.lost() => return Err(Exit::LOST.because(lost.why)),
            };
            holdings.add(name, Held::Drain(drain));
        }
        if let Some(name) = &self.args.track {
            match self.enter(&self.tracker(name)?, name, Duration::ZERO).await {
                Err(error) if error.kind() == ErrorKind::Timeout => return Ok(Some(name)),
                guard => holdings.add(name, Held::Guard(guard?)),
            }
        }
        Ok(None)
    }

    async fn drain(&self, name: &Name) -> Result<Drain> {
        let (tracker, what) = (self.tracker(name)?, format!("draining tracker {name}"));
        let tracker = if self.args.allow_undeclared { tracker } else { tracker.require_declared() };
        self.narrator.progress.say(&what);
        let reasons = async || blame::tracker(&tracker, TrackerStatus::why_busy).await;
        self.wait(&what, &format!("drain tracker {name}"), reasons, tracker.drain().timeout(self.remaining())).await
    }

    async fn pass_gate(&self, tracker: &Tracker, name: &Name) -> Result<Guard> {
        let what = format!("waiting at the closed gate of tracker {name}");
        self.narrator.progress.say(&what);
        let reasons = async || blame::tracker(tracker, TrackerStatus::why_closed).await;
        let enter = self.enter(tracker, name, self.remaining());
        self.wait(&what, &format!("pass the gate of tracker {name}"), reasons, enter).await
    }

    /// Tells of `what` it is doing while that lasts, and of the `goal` if it is missed.
    async fn wait<T>(
        &self,
        what: &str,
        goal: &str,
        reasons: impl AsyncFn() -> Reasons,
        wait: impl IntoFuture<Output = penstock_core::Result<T>>,
    ) -> Result<T> {
        match self.narrator.during(what, &reasons, wait).await {
            Ok(granted) => Ok(granted),
            Err(error) => Err(blame::explain(error, format!("could not {goal} {}", self.patience()), reasons).await),
        }
    }

    async fn try_locks(&self) -> Result<Option<Holdings>> {
        match acquire_all(self.locks.clone(), Duration::ZERO).await {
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

    async fn take_locks(&self) -> Result<Holdings> {
        let names = &self.args.locks;
        let listed = names.iter().map(Name::to_string).collect::<Vec<_>>().join(", ");
        let locks = format!("{} {listed}", if names.len() == 1 { "lock" } else { "locks" });
        let what = format!("waiting for {locks}");
        let key = self.args.key.as_ref();
        let reasons = async || blame::locks(&self.locks, key).await;
        Ok(self.holdings_of(self.wait(&what, &format!("get {locks}"), reasons, self.acquire(&what)).await?))
    }

    async fn acquire(&self, what: &str) -> penstock_core::Result<Vec<Permit>> {
        let progress = Arc::clone(&self.narrator.progress);
        match &self.locks[..] {
            [] => Ok(Vec::new()),
            [lock] => {
                let mut acquire = lock.acquire().timeout(self.remaining());
                // Following the place costs Redis a call each second.
                if progress.is_visible() {
                    let what = what.to_owned();
                    acquire =
                        acquire.on_queue(move |place| progress.say(&format!("{what}: number {place} in the queue")));
                }
                Ok(vec![acquire.await?])
            }
            locks => {
                progress.say(what);
                acquire_all(locks.to_vec(), self.remaining()).await
            }
        }
    }

    /// Counts the command in.
    async fn enter(&self, tracker: &Tracker, name: &Name, timeout: Duration) -> penstock_core::Result<Guard> {
        let mut increment = tracker.increment().timeout(timeout);
        if let Some(parent) = self.enclosing.id(self.client.namespace(), name) {
            increment = increment.under(parent);
        }
        increment.await
    }

    fn tracker(&self, name: &Name) -> Result<Tracker> {
        let tracker = self.client.tracker(name.as_str())?;
        Ok(match self.args.note() {
            Some(note) => tracker.note(note),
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

fn lock(client: &Client, args: &Args, name: &Name) -> Result<Lock> {
    let mut lock = client.lock(name.as_str())?;
    if let Some(max_locks) = args.max_locks {
        lock = lock.max_locks(max_locks);
    }
    lock = lock.weight(args.weight.unwrap_or_default());
    lock = lock.priority(args.priority.unwrap_or_default());
    if let Some(key) = &args.key {
        lock = lock.key(key.clone());
    }
    if let Some(note) = args.note() {
        lock = lock.note(note);
    }
    Ok(lock)
}
