//! Caps what one instance can allocate.

use crate::engine::MAX_TABLE_ELEMENTS;

pub(crate) struct Limits {
    limit: usize,
    /// Across all of the instance's memories.
    used: usize,
    last_refused: bool,
}

impl Limits {
    pub(super) fn new(limit: usize) -> Self {
        Self {
            limit,
            used: 0,
            last_refused: false,
        }
    }

    /// The limit, if the guest's latest request for memory went over it.
    pub(crate) fn exceeded(&self) -> Option<usize> {
        self.last_refused.then_some(self.limit)
    }
}

impl wasmtime::ResourceLimiter for Limits {
    fn memory_growing(
        &mut self,
        current: usize,
        desired: usize,
        _maximum: Option<usize>,
    ) -> wasmtime::Result<bool> {
        let used = self.used.saturating_add(desired.saturating_sub(current));
        self.last_refused = used > self.limit;
        if !self.last_refused {
            self.used = used;
        }
        Ok(!self.last_refused)
    }

    fn table_growing(
        &mut self,
        _current: usize,
        desired: usize,
        _maximum: Option<usize>,
    ) -> wasmtime::Result<bool> {
        Ok(desired <= MAX_TABLE_ELEMENTS)
    }

    fn tables(&self) -> usize {
        64
    }

    fn memories(&self) -> usize {
        16
    }
}
