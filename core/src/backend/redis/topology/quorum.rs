//! Decides which primary to follow when Sentinels disagree.

use crate::backend::redis::config::Address;

/// What one Sentinel says.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Vote {
    /// Rises with each failover. It is 0 where the Sentinel will not tell.
    pub epoch: u64,
    pub primary: Address,
}

pub(super) struct Quorum {
    /// Each Sentinel's answer to the last question, if it gave one.
    votes: Vec<Option<Vote>>,
    followed: Option<Vote>,
}

impl Quorum {
    pub fn new(sentinels: usize) -> Self {
        Self { votes: vec![None; sentinels], followed: None }
    }

    pub fn primary(&self) -> Option<&Address> {
        self.followed.as_ref().map(|vote| &vote.primary)
    }

    /// A Sentinel that lags never leads us back.
    pub fn record(&mut self, sentinel: usize, vote: Option<Vote>) {
        self.votes[sentinel] = vote;
        let is_as_new = |best: &Vote| self.followed.as_ref().is_none_or(|followed| best.epoch >= followed.epoch);
        if let Some(best) = self.best().filter(is_as_new) {
            self.followed = Some(best);
        }
    }

    /// Sentinels that were set up anew count their epochs from 0 again. They are followed once the primary from
    /// before is of no use, and most Sentinels have answered.
    pub fn distrust(&mut self, primary: &Address) {
        if self.primary() == Some(primary) && self.votes.iter().flatten().count() > self.votes.len() / 2 {
            self.followed = self.best();
        }
    }

    /// The newest vote; of those, the commonest; of those, the one followed already.
    fn best(&self) -> Option<Vote> {
        let votes = || self.votes.iter().flatten();
        let count = |vote: &Vote| votes().filter(|other| *other == vote).count();
        votes().max_by_key(|vote| (vote.epoch, count(vote), self.followed.as_ref() == Some(*vote))).cloned()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(port: u16) -> Address {
        Address { host: "redis".to_owned(), port }
    }

    /// Records `(sentinel, epoch, port)` in turn. Port 0 is silence.
    fn hear(quorum: &mut Quorum, votes: &[(usize, u64, u16)]) -> u16 {
        for &(sentinel, epoch, port) in votes {
            quorum.record(sentinel, (port != 0).then(|| Vote { epoch, primary: at(port) }));
        }
        quorum.primary().unwrap().port
    }

    #[test]
    fn the_newest_vote_wins_over_a_majority_and_outlives_its_sentinel() {
        let mut quorum = Quorum::new(3);
        assert_eq!(hear(&mut quorum, &[(0, 1, 10), (1, 2, 20), (2, 1, 10)]), 20);
        assert_eq!(hear(&mut quorum, &[(1, 0, 0), (0, 1, 10)]), 20);
    }

    #[test]
    fn without_epochs_the_majority_wins_and_a_tie_changes_nothing() {
        let mut quorum = Quorum::new(3);
        assert_eq!(hear(&mut quorum, &[(0, 0, 10), (1, 0, 20)]), 10);
        assert_eq!(hear(&mut quorum, &[(2, 0, 20)]), 20);
    }

    #[test]
    fn an_older_epoch_is_followed_only_when_the_primary_fails_and_most_sentinels_answer() {
        let mut quorum = Quorum::new(3);
        hear(&mut quorum, &[(0, 5, 20), (0, 0, 10)]);
        quorum.distrust(&at(20));
        assert_eq!(hear(&mut quorum, &[(1, 0, 10)]), 20);
        quorum.distrust(&at(20));
        assert_eq!(hear(&mut quorum, &[]), 10);
    }
}
