//! Sizes a lane's batches.
//!
//! Redis works on one batch while the client handles another's answers, but only if the two are of a size. So
//! each takes half of the requests that have lately been outstanding at once.

use super::batch::MAX_OPS;

/// After this many batches, an earlier and larger crowd is forgotten.
const MEMORY: u32 = 32;

#[derive(Default)]
pub(super) struct Crowd {
    size: usize,
    /// The largest of the last `batches` batches.
    recent: usize,
    batches: u32,
}

impl Crowd {
    pub fn see(&mut self, outstanding: usize) {
        self.recent = self.recent.max(outstanding).min(2 * MAX_OPS);
        self.size = self.size.max(self.recent);
    }

    pub fn count_batch(&mut self) {
        self.batches += 1;
        if self.batches == MEMORY {
            *self = Self { size: self.recent, ..Self::default() };
        }
    }

    pub fn half(&self) -> usize {
        self.size.div_ceil(2).max(1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_follows_a_rise_at_once_and_a_fall_soon() {
        let mut crowd = Crowd::default();
        let mut half_after = |batches, outstanding| {
            for _ in 0..batches {
                crowd.see(outstanding);
                crowd.count_batch();
            }
            crowd.half()
        };
        assert_eq!(half_after(1, 64), 32);
        assert_eq!(half_after(MEMORY, 1), 32);
        assert_eq!(half_after(MEMORY, 1), 1);
        assert_eq!(half_after(1, 100_000), MAX_OPS);
    }
}
