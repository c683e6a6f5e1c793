//! Takes what a command needs, and tells of the wait.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Result, bail};
use futures::future::try_join_all;
use penstock_core::{Client, Holding, HoldingRequest, Lock, Name, Stage, Tracker};
use tokio::sync::watch;

use super::{
    args::Args,
    enclosing::{Enclosing, VARIABLE},
};
use crate::{
    costs,
    narrator::Narrator,
    status::blame::{self, Failed, Reasons},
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
        let locks = args.locks.iter().map(|name| lock(client, args, name)).collect::<Result<Vec<_>>>()?;
        let check_drain = |name| undeclared::check_tracker(client, name, args.allow_undeclared, &args.locks);
        let tracked = args.track.iter().filter(|_| !args.allow_undeclared);
        // All at once, which takes one round trip. Of several refusals, it is always the first here that is told.
        let (drained, tracked, costs) = tokio::join!(
            try_join_all(args.drain.iter().map(check_drain)),
            try_join_all(tracked.map(|name| undeclared::check_tracked(client, name))),
            costs::assign(&args.costs, &locks),
        );
        let costs = drained.and(tracked).and(costs)?;
        let priced = locks.into_iter().zip(&costs).map(|(lock, costs)| {
            costs.iter().try_fold(lock, |lock, cost| lock.cost(cost.rate().as_str(), cost.amount()))
        });
        let locks = priced.collect::<Result<_, _>>()?;
        Ok(Self { client, args, enclosing, locks, narrator: Narrator::new(client, args.quiet), started })
    }

    pub async fn take(self) -> Result<Holding> {
        let (tell, stage) = watch::channel(Stage::Locks);
        let request = self.request()?.on_stage(move |stage| drop(tell.send_replace(stage)));
        let taken = tokio::select! {
            biased;
            taken = request.into_future() => taken,
            Some(never) = self.narrate(stage.clone()) => never,
        };
        let last = stage.borrow().clone();
        match (taken, self.words(&last)) {
            (Err(error), Some((_, goal))) => {
                let what = format!("could not {goal} {}", self.patience());
                let has_several = last == Stage::Locks && self.locks.len() > 1;
                let failed = Failed { what, has_several, was_a_try: self.args.wait.is_zero() };
                Err(failed.explain(error, async || self.reasons(&last).await).await)
            }
            (taken, _) => Ok(taken.inspect(|_| self.narrator.conclude("starting the command"))?),
        }
    }

    fn request(&self) -> Result<HoldingRequest> {
        let remaining = self.args.wait.saturating_sub(self.started.elapsed());
        let mut request = Holding::request().locks(self.locks.clone()).timeout(remaining);
        if let Some(name) = &self.args.drain {
            let tracker = self.tracker(name)?;
            request = request.drain(if self.args.allow_undeclared { tracker } else { tracker.require_declared() });
        }
        if let Some(name) = &self.args.track {
            let parent = self.enclosing.id(self.client.namespace(), name);
            request = request.track_under(self.tracker(name)?, parent.map(str::to_owned));
        }
        // Following the place costs Redis a call each second.
        let progress = Arc::clone(&self.narrator.progress);
        if let Some((doing, _)) = self.words(&Stage::Locks).filter(|_| progress.is_visible()) {
            request = request.on_queue(move |place| progress.say(&format!("{doing}: number {place} in the queue")));
        }
        Ok(request)
    }

    /// Tells of each stage while it lasts. It gives `None` once the request has ended.
    async fn narrate<T>(&self, mut stages: watch::Receiver<Stage>) -> Option<T> {
        loop {
            let stage = stages.borrow_and_update().clone();
            let Some((doing, _)) = self.words(&stage) else {
                stages.changed().await.ok()?;
                continue;
            };
            // One lock is shown only once there is a place in its queue.
            if stage != Stage::Locks || self.locks.len() > 1 {
                self.narrator.progress.say(&doing);
            }
            self.narrator.during(&doing, async || self.reasons(&stage).await, stages.changed()).await.ok()?;
        }
    }

    /// What a stage is called while it lasts, and after "could not". `None` if it is no wait.
    fn words(&self, stage: &Stage) -> Option<(String, String)> {
        Some(match stage {
            Stage::Locks if !self.locks.is_empty() => {
                let listed = self.args.locks.iter().map(Name::to_string).collect::<Vec<_>>().join(", ");
                let locks = format!("{} {listed}", if self.locks.len() == 1 { "lock" } else { "locks" });
                (format!("waiting for {locks}"), format!("get {locks}"))
            }
            Stage::Drain(name) => (format!("draining tracker {name}"), format!("drain tracker {name}")),
            Stage::Gate(name) => {
                (format!("waiting at the closed gate of tracker {name}"), format!("pass the gate of tracker {name}"))
            }
            _ => return None,
        })
    }

    async fn reasons(&self, stage: &Stage) -> Reasons {
        let (Stage::Drain(name) | Stage::Gate(name)) = stage else {
            return blame::locks(&self.locks, self.args.key.as_ref()).await;
        };
        match (self.tracker(name), stage) {
            (Ok(tracker), Stage::Drain(_)) => blame::busy(&tracker).await,
            (Ok(tracker), _) => blame::gate(&tracker).await,
            (Err(_), _) => Reasons::default(),
        }
    }

    fn tracker(&self, name: &Name) -> Result<Tracker> {
        let tracker = self.client.tracker(name.as_str())?;
        Ok(match self.args.note() {
            Some(note) => tracker.note(note),
            None => tracker,
        })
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
