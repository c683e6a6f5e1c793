//! When a command must stop, by the leases that it runs under.

use std::time::{Duration, Instant};

use penstock_core::Holding;

use super::protocol::{Deadline, Moment};

const GRACE: Duration = Duration::from_secs(10);
/// A revocation waits one second for the holder, and then grants the permit to another.
const GRACE_WHEN_TAKEN: Duration = Duration::from_millis(500);

/// A lease as its latest renewal left it.
struct Term {
    expiry: Instant,
    length: Duration,
    deadline: Deadline,
}

pub struct Loss {
    pub why: String,
    /// The longest that the command may take to obey SIGTERM, if its lease lasts that long.
    pub grace: Duration,
}

pub struct Leases<'a> {
    holding: &'a Holding,
    /// One for each part.
    terms: Vec<Term>,
}

impl<'a> Leases<'a> {
    pub fn new(holding: &'a Holding) -> Self {
        Self { holding, terms: holding.parts().iter().map(|part| Term::until(part.expires_at())).collect() }
    }

    /// Waits until anything is lost, and says what and why.
    pub async fn lost(&self) -> Loss {
        let error = self.holding.lost().await;
        let lost = self.holding.parts().iter().zip(&self.terms).find(|(part, _)| !part.is_valid());
        if lost.is_some_and(|(_, term)| term.expiry <= Instant::now() + term.length / 4) {
            let why = format!("{error}\nThat happens while penstock is suspended, or cannot reach Redis.");
            return Loss { why, grace: GRACE };
        }
        Loss { why: error.to_string(), grace: GRACE_WHEN_TAKEN }
    }

    /// When the command must be gone if no lease is renewed again.
    pub fn deadline(&mut self) -> Option<Deadline> {
        for (part, term) in self.holding.parts().iter().zip(&mut self.terms) {
            if part.expires_at() != term.expiry {
                *term = Term::until(part.expires_at());
            }
        }
        let deadlines = self.terms.iter().map(|term| term.deadline);
        deadlines.reduce(|a, b| Deadline { terminate: a.terminate.min(b.terminate), kill: a.kill.min(b.kill) })
    }
}

impl Term {
    fn until(expiry: Instant) -> Self {
        // A declaration can set the lease, so its length is taken from what a renewal gave. The
        // client reports a loss with a fifth left; the warden steps in just after it should have.
        let length = expiry.saturating_duration_since(Instant::now());
        let end = Moment::at(expiry);
        let before = |share: u32| end.minus((length / share).max(Duration::from_millis(50)));
        Self { expiry, length, deadline: Deadline { terminate: before(6), kill: before(12) } }
    }
}
