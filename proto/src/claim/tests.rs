use std::time::{Duration, Instant};

use super::*;
use crate::{Ask, Error, Handover, Mode, Notice, Outcome};

const LEASE: Duration = Duration::from_secs(1);
const RENEW: Option<Message> = Some(Message::Renew { weight: 1, replicas: 0 });
const GRANTED: Outcome = Outcome::Granted { token: 9, lease: LEASE, shared: false };
const QUEUED: Outcome = Outcome::Queued { stamp: 5, lease: LEASE, place: 0 };
const HANDOVER: Event = Event::Noticed(Notice::Granted(Handover { epoch: 1, stamp: 5, token: 9, shared: false }));
const TICK: Event = Event::Tick { guards: None };

/// A claim that waits for 25 seconds, stepped at times in milliseconds.
struct Run(Claim, Instant);

impl Run {
    fn start() -> Self {
        let now = Instant::now();
        let plan = Plan::new(&Ask::new(Mode::Permit, true), now, Duration::from_secs(25), Duration::from_secs(5));
        Self(Claim::start(plan, now).0, now)
    }

    fn handed_over() -> Self {
        let mut run = Self::start();
        run.at(1, answer(QUEUED, 1));
        run.at(2, HANDOVER);
        assert!(run.0.is_held());
        run
    }

    fn at(&mut self, millis: u64, event: Event) -> Option<Message> {
        self.0.step(event, self.1 + Duration::from_millis(millis)).send
    }
}

fn answer(outcome: Outcome, epoch: u64) -> Event {
    Event::Answered(Ok(Answer { outcome, epoch, min_replicas: 0, held_back: false }))
}

#[test]
fn a_holder_that_is_listed_as_a_waiter_reclaims_and_is_told_if_refused() {
    let mut run = Run::handed_over();
    assert_eq!(run.at(250, TICK), RENEW);
    assert_eq!(run.at(251, answer(QUEUED, 1)), Some(Message::Acquire { stamp: 5, token: 9 }));
    assert_eq!(run.0.valid_until(), run.1 + LEASE * 4 / 5);
    assert_eq!(run.at(252, answer(Outcome::Refused(Box::default()), 1)), None);
    assert!(matches!(run.0.phase(), Phase::Over(Ending::Lost(Loss::Forgotten))));
    assert_eq!(run.at(253, Event::Abandon), Some(Message::GiveBack { was_held: true }));
}

#[test]
fn an_answer_that_a_hand_over_overtook_extends_nothing() {
    let mut run = Run::start();
    run.at(1, answer(QUEUED, 1));
    assert_eq!(run.at(250, TICK), RENEW);
    run.at(251, HANDOVER);
    assert_eq!(run.at(252, answer(QUEUED, 1)), RENEW);
    assert!(run.0.is_held() && run.0.valid_until() == run.1 + LEASE * 4 / 5);
}

#[test]
fn a_hand_over_that_overtakes_the_first_answer_costs_no_round_trip() {
    let mut run = Run::start();
    assert_eq!(run.at(1, HANDOVER), None);
    assert!(!run.0.is_held());
    assert_eq!(run.at(2, answer(QUEUED, 1)), None);
    assert!(run.0.is_held());
}

#[test]
fn a_hand_over_from_another_epoch_is_only_a_reason_to_ask() {
    let mut run = Run::start();
    run.at(1, answer(QUEUED, 2));
    assert_eq!(run.at(2, HANDOVER), RENEW);
    assert!(!run.0.is_held());
}

#[test]
fn a_holder_that_is_granted_anew_has_lost_its_permit() {
    let mut run = Run::handed_over();
    run.at(250, TICK);
    run.at(251, answer(Outcome::Granted { token: 12, lease: LEASE, shared: false }, 1));
    assert!(matches!(run.0.phase(), Phase::Over(Ending::Lost(Loss::Forgotten))));
}

#[test]
fn grants_that_keep_coming_too_late_end_the_wait_and_are_given_back() {
    let mut run = Run::start();
    assert_eq!(run.at(550, answer(GRANTED, 1)), RENEW);
    assert_eq!(run.at(1100, answer(GRANTED, 1)), RENEW);
    assert_eq!(run.at(1650, answer(GRANTED, 1)), Some(Message::GiveBack { was_held: false }));
    assert!(matches!(run.0.phase(), Phase::Over(Ending::TooSlow { .. })) && run.0.is_finished());
}

#[test]
fn a_wait_ends_at_its_deadline_unanswered_and_removes_what_is_made_later() {
    let mut run = Run::start();
    assert_eq!(run.0.next_tick(), Some(run.1 + Duration::from_millis(25_500)));
    assert_eq!(run.at(25_000, TICK), None);
    assert_eq!(run.at(25_500, TICK), Some(Message::GiveBack { was_held: false }));
    assert!(matches!(run.0.phase(), Phase::Over(Ending::TimedOut)) && !run.0.is_finished());
    assert_eq!(run.at(25_501, answer(GRANTED, 1)), Some(Message::Remove));
    assert_eq!(run.at(25_502, Event::Abandon), None);
    assert!(run.0.is_finished());
}

#[test]
fn a_holder_outlasts_errors_until_four_fifths_of_its_lease_and_no_answer_revives_it() {
    let mut run = Run::handed_over();
    run.at(250, TICK);
    assert_eq!(run.at(600, Event::Answered(Err(Error::unavailable("down")))), None);
    assert_eq!(run.at(700, TICK), RENEW);
    assert!(run.0.is_held());
    assert_eq!(run.at(800, answer(GRANTED, 1)), None);
    assert!(matches!(run.0.phase(), Phase::Over(Ending::Lost(Loss::Unrenewed))));
}

#[test]
fn a_waiter_keeps_a_grant_that_was_made_before_it_could_leave_the_queue() {
    for (outcome, is_held) in [(GRANTED, true), (Outcome::Refused(Box::default()), false)] {
        let mut run = Run::start();
        run.at(1, answer(QUEUED, 1));
        assert_eq!(run.at(25_000, TICK), Some(Message::LastTry { stamp: 5 }));
        assert_eq!(run.at(25_030, answer(outcome, 1)), None);
        assert_eq!((run.0.is_held(), run.0.is_finished()), (is_held, !is_held));
    }
}
