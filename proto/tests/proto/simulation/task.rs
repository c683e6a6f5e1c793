//! What a client's tasks ask for.

use std::{sync::Arc, time::Duration};

use fastrand::Rng;
use penstock_testkit::history::{
    Subject,
    plan::{LockName, TOKENS, TrackerName},
};

use super::plan::{MS, SECOND, lease};
use penstock_proto::{Ask, Cost, Key, MaxLocks, Mode, Name, Terms, Weight};

/// What one task does, again and again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Job {
    Use(LockName),
    /// Uses the lock with a total under a key of its own, where the others flood one key.
    Trickle,
    Work(TrackerName),
    Drain(TrackerName),
    AskIfIdle(TrackerName),
    BackOff,
}

impl Job {
    pub fn tenants() -> Vec<Self> {
        [vec![Self::Use(LockName::Totalled); 4], vec![Self::Trickle, Self::BackOff]].concat()
    }

    /// A run has three themes, so that each is busy enough to matter.
    pub fn themes() -> Vec<Vec<Self>> {
        let lock = |lock, tasks| vec![Self::Use(lock); tasks];
        let tracker = |name| vec![Self::Work(name), Self::Work(name), Self::Drain(name), Self::AskIfIdle(name)];
        vec![
            lock(LockName::Mutex, 2),
            lock(LockName::Weighted, 2),
            lock(LockName::Keyed, 5),
            lock(LockName::Roomy, 2),
            lock(LockName::Resized, 2),
            Self::tenants(),
            [lock(LockName::Rated, 2), vec![Self::BackOff]].concat(),
            tracker(TrackerName::Shared),
            tracker(TrackerName::Exact),
        ]
    }
}

/// One request.
pub(super) struct Wish {
    pub subject: Subject,
    pub terms: Arc<Terms>,
    pub ask: Ask,
    pub timeout: Duration,
    /// How long it then works.
    pub work: u64,
}

pub(super) fn terms(key: u8) -> Terms {
    Terms { key: Key::new(key.to_string()).ok().filter(|_| key != 0), ..Terms::new(Name::new("s").unwrap(), lease()) }
}

impl Wish {
    pub fn draw(job: Job, process: u32, is_leisurely: bool, rng: &mut Rng) -> Option<Self> {
        let subject = match job {
            Job::Use(lock @ LockName::Totalled) => Subject::Permit(lock, LockName::FLOOD),
            Job::Use(lock) => Subject::Permit(lock, rng.u8(lock.keys().min(1)..=lock.keys())),
            Job::Trickle => Subject::Permit(LockName::Totalled, LockName::own_key(process)),
            Job::Work(tracker) => Subject::Guard(tracker),
            Job::Drain(tracker) => Subject::Drain(tracker),
            Job::AskIfIdle(_) | Job::BackOff => return None,
        };
        let timeout = match rng.u8(..10) {
            0 => 0,
            1 => rng.u64(1..200 * MS),
            _ => rng.u64(SECOND..4 * SECOND),
        };
        let is_long = !matches!(subject, Subject::Permit(LockName::Totalled | LockName::Rated, _))
            && rng.u8(..if is_leisurely { 2 } else { 25 }) == 0;
        let work = if is_long { rng.u64(..if is_leisurely { 5 } else { 3 } * SECOND) } else { rng.u64(..40 * MS) };
        let mut wish = Self::of(subject, timeout, work);
        let terms = Arc::make_mut(&mut wish.terms);
        match subject {
            Subject::Permit(LockName::Totalled, _) | Subject::Guard(_) | Subject::Drain(_) => {}
            Subject::Permit(LockName::Rated, _) => {
                terms.costs.extend(Cost::new(TOKENS.name, rng.u64(..=u64::from(TOKENS.burst))))
            }
            Subject::Permit(lock, _) => {
                (terms.weight, terms.priority) =
                    (Weight::new(rng.u32(1..=lock.heaviest())).unwrap(), rng.i32(..) % 4 / 3);
            }
        }
        Some(wish)
    }

    pub fn of(subject: Subject, timeout: u64, work: u64) -> Self {
        let (mode, terms) = match subject {
            Subject::Permit(lock, key) => {
                (Mode::Permit, Terms { max_locks: Some(MaxLocks::new(lock.limit()).unwrap()), ..terms(key) })
            }
            Subject::Guard(TrackerName::Shared) => (Mode::Share, terms(0)),
            Subject::Guard(TrackerName::Exact) => (Mode::Guard, terms(0)),
            Subject::Drain(_) => (Mode::Drain, terms(0)),
        };
        Self {
            subject,
            terms: Arc::new(terms),
            ask: Ask::new(mode, timeout > 0),
            timeout: Duration::from_nanos(timeout),
            work,
        }
    }
}
