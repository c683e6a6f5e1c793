//! Takes gated pods through the queue, up to the patch that lifts their gate.

use std::time::Duration;

use futures::FutureExt;
use penstock_core::{ErrorKind, Permit, Result, Token};
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::{Done, Line};
use crate::gate::member::{Reason, Running, Step};
use crate::gate::pod::{Stage, Uid};

/// How often the declaration is read, and what each pod waits for.
const CHECK_EVERY: Duration = Duration::from_secs(1);

impl Line {
    /// Queues the oldest arrival, and waits until Redis has it, so that the next stands behind it.
    pub(super) async fn queue_next(&mut self) -> Result<()> {
        let Some((_, uid)) = self.arrivals.pop_first() else { return Ok(()) };
        let Some(member) = self.members.get_mut(&uid).filter(|member| member.needs_queueing()) else { return Ok(()) };
        let lock = &self.id.name;
        if let Some(flaw) = member.pod.terms.flaw.clone() {
            self.refuse(&uid, Reason::RequestRefused, flaw);
            return Ok(());
        }
        if self.declaration.is_none() {
            let note = format!("waits for a Lock named {lock} to be declared in the namespace {}", self.id.namespace);
            self.refuse(&uid, Reason::LockNotDeclared, note);
            return Ok(());
        }

        let (report, queued) = oneshot::channel();
        let mut report = Some(report);
        let mut acquire = match self.permits.ask(&member.pod) {
            Ok(acquire) => acquire.on_queue(move |place| _ = report.take().map(|report| report.send(place))),
            Err(error) => return self.on_answer(&uid, Err(error)).await,
        };
        let place = tokio::select! {
            outcome = &mut acquire => return self.on_answer(&uid, outcome).await,
            Ok(place) = queued => place,
        };
        let waiter = uid.clone();
        let (running, wait) = Running::of(acquire.map(|outcome| (waiter, outcome)));
        member.step = Step::Queued(running);
        self.waits.push(wait.boxed());
        let note = format!("waits for a permit of Lock {lock}, and joined its queue as number {place}");
        self.tell(&uid, Reason::WaitingForPermit, note);
        Ok(())
    }

    pub(super) async fn on_answer(&mut self, uid: &Uid, outcome: Result<Permit>) -> Result<()> {
        let used = match outcome {
            Ok(permit) => self.use_grant(uid, permit).await,
            Err(error) if error.is_undeclared() => {
                // Every pod is then told, and they queue in their order once the Lock is back.
                self.declaration = None;
                self.leave_queue();
                Ok(())
            }
            Err(error) if matches!(error.kind(), ErrorKind::Overweight | ErrorKind::Invalid) => {
                self.refuse(uid, Reason::RequestRefused, error.to_string());
                Ok(())
            }
            Err(error) => Err(error),
        };
        // This pod has lost its place, and those behind it must not get ahead.
        used.inspect_err(|_| self.leave_queue())
    }

    async fn use_grant(&mut self, uid: &Uid, permit: Permit) -> Result<()> {
        // Without the pods that run, this was no grant under the limit.
        if self.has_lost_a_pod().await? {
            self.leave_queue();
            self.invalidate(Duration::ZERO);
        } else if let Some(member) = self.members.get(uid) {
            let token = self.permits.hand_over(&member.pod, permit).await?;
            self.lift(uid, token);
        }
        Ok(())
    }

    /// Starts the patch for a gated pod whose permit Redis has just confirmed.
    pub(super) fn lift(&mut self, uid: &Uid, token: Token) {
        let Some(member) = self.members.get_mut(uid) else { return };
        if member.pod.stage != Stage::Gated || matches!(member.step, Step::Lifting(_)) {
            return;
        }
        let (shared, namespace, pod) = (self.shared.clone(), self.id.namespace.clone(), member.pod.clone());
        let (running, call) = Running::of(async move {
            let outcome = shared.pods.lift(&namespace, &pod, token).await;
            Done::Lifted(pod.uid, outcome)
        });
        (member.permit, member.step) = (Some(token), Step::Lifting(running));
        self.calls.spawn(call);
    }

    pub(super) async fn check(&mut self) -> Result<()> {
        self.check_declaration().await?;
        if !self.waits.is_empty() {
            let status = self.permits.status().await?;
            for member in self.members.values_mut() {
                member.explain(&self.shared.events, &status);
            }
        }
        Ok(())
    }

    pub(super) async fn check_declaration(&mut self) -> Result<()> {
        let declaration = self.permits.declaration().await?;
        self.check_at = Instant::now() + CHECK_EVERY;
        if declaration != self.declaration {
            if declaration.is_none() {
                self.leave_queue();
            }
            self.declaration = declaration;
            self.reconsider();
        }
        Ok(())
    }

    pub(super) fn leave_queue(&mut self) {
        self.waits.clear();
        for member in self.members.values_mut().filter(|member| matches!(member.step, Step::Queued(_))) {
            member.step = Step::Idle;
        }
        self.reconsider();
    }

    /// Has every gated pod with neither a place nor a permit ask again.
    pub(super) fn reconsider(&mut self) {
        for member in self.members.values_mut() {
            if matches!(member.step, Step::Refused) {
                member.step = Step::Idle;
            }
            if member.needs_queueing() {
                self.arrivals.insert((member.arrival, member.pod.uid.clone()));
            }
        }
    }

    fn refuse(&mut self, uid: &Uid, reason: Reason, note: String) {
        if let Some(member) = self.members.get_mut(uid) {
            member.step = Step::Refused;
        }
        self.tell(uid, reason, note);
    }
}
