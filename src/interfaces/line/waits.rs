//! One connection's waits for jobs, whose replies do not keep the order of their requests.

use std::collections::VecDeque;

use compact_str::CompactString;
use foldhash::HashMap;

use crate::{
    application::{Reply, StoredSize, WaitId},
    domain::{Id, Timestamp},
};

/// A wait with the room that its table keeps for growing, beside its texts.
const WAIT_BYTES: usize = 2 * size_of::<(Wait, Option<Box<Reply>>)>();

#[derive(Default)]
pub struct Waits {
    open: HashMap<WaitId, Wait>,
    /// Without a reply, the job is to be shown as it is when its turn comes.
    ended: VecDeque<(Wait, Option<Box<Reply>>)>,
    bytes: usize,
    /// As `Context::share_bytes`, at the last visit.
    pub share_bytes: usize,
}

pub struct Wait {
    pub tag: CompactString,
    pub job: Id,
    pub received_at: Timestamp,
}

impl Waits {
    pub fn is_empty(&self) -> bool {
        self.open.is_empty() && self.ended.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.bytes > self.share_bytes
    }

    pub fn memory_bytes(&self) -> usize {
        self.bytes
    }

    pub fn begin(&mut self, id: WaitId, wait: Wait) {
        self.bytes += wait.bytes();
        self.open.insert(id, wait);
    }

    /// A client that leaves too much unread gets no copy of its job kept for it.
    pub fn end(&mut self, id: WaitId, reply: Option<Box<Reply>>) {
        let reply = reply.filter(|reply| job_bytes(reply) == 0 || !self.is_full());
        self.bytes += reply.as_deref().map_or(0, job_bytes);
        self.ended.extend(self.open.remove(&id).map(|wait| (wait, reply)));
    }

    pub fn next_ended(&mut self) -> Option<(Wait, Option<Reply>)> {
        let (wait, reply) = self.ended.pop_front()?;
        self.bytes -= wait.bytes() + reply.as_deref().map_or(0, job_bytes);
        if self.is_empty() {
            self.open.shrink_to(8);
            self.ended.shrink_to(8);
        }
        Some((wait, reply.map(|reply| *reply)))
    }
}

impl Wait {
    fn bytes(&self) -> usize {
        WAIT_BYTES + self.tag.len() + self.job.len()
    }
}

fn job_bytes(reply: &Reply) -> usize {
    if let Reply::Job(report) = reply {
        size_of_val(&**report) + 2 * report.job.view().stored_bytes()
    } else {
        0
    }
}
