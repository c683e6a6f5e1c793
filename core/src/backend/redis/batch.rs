//! The requests that go to Redis as one call.

use std::{
    collections::{HashSet, VecDeque},
    sync::Arc,
};

use super::{
    history::Header,
    keys::Partition,
    wire::{self, Reply},
};
use crate::{
    backend::Request,
    proto::{Op, Target},
};

/// The most operations in one call, which bounds how long Redis is busy with it.
pub(super) const MAX_OPS: usize = 256;

/// Listing a page is slow, so it counts as so many operations.
const OPS_A_PAGE: usize = 8;

/// Requests grouped by resource, each resource's in the order they came.
#[derive(Default)]
pub(super) struct Batch {
    pub requests: Vec<Request>,
    /// Comes back in the reply, so that a reply to another call is never taken for this one's.
    nonce: u64,
}

impl Batch {
    /// Takes up to `most` requests from the front of `backlog`.
    pub fn take(backlog: &mut VecDeque<Request>, most: usize) -> Self {
        let mut ops = 0;
        let fitting = backlog.iter().take(most).take_while(|request| {
            ops += if matches!(request.op, Op::Inspect { .. }) { OPS_A_PAGE } else { 1 };
            ops <= MAX_OPS
        });
        let mut requests: Vec<_> = backlog.drain(..fitting.count()).collect();
        requests.sort_by_key(|request| Arc::as_ptr(&request.target));
        Self { requests, nonce: fastrand::u64(..) }
    }

    pub fn replicas_wanted(&self) -> u8 {
        let wanted = |request: &Request| if let Op::Renew { replicas, .. } = request.op { replicas } else { 0 };
        self.requests.iter().map(wanted).max().unwrap_or(0)
    }

    /// Whether it is a lone release that another client is likely to be waiting for.
    pub fn wakes_others(&self) -> bool {
        matches!(self.requests.as_slice(), [request] if request.wakes_others)
    }

    fn ops(&self) -> Vec<(&Target, &Op)> {
        self.requests.iter().map(|request| (&*request.target, &request.op)).collect()
    }

    /// Adds the keys and arguments to a command that names the rules.
    pub fn write(&self, command: &mut redis::Cmd, partition: &Partition, header: &Header) {
        wire::write_call(command, partition, self.nonce, header, &self.ops());
    }

    pub fn read(&self, reply: &[u8]) -> Option<Reply> {
        wire::read_reply(reply, self.nonce, &self.ops())
    }
}

/// Takes out the requests for entries that are given back later in `requests`. Sent again, such a pair might be
/// granted a second time, for nobody.
pub(crate) fn take_abandoned(requests: &mut Vec<Request>) -> Vec<Request> {
    let given_back = requests.iter().filter_map(|request| match &request.op {
        Op::GiveBack { id, .. } => Some(id.clone()),
        _ => None,
    });
    let given_back: HashSet<_> = given_back.collect();
    requests
        .extract_if(.., |request| matches!(&request.op, Op::Acquire { id, .. } if given_back.contains(id)))
        .collect()
}
