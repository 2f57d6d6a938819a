//! What the simulation may see beyond a client.

use super::{Scheduler, storage::NOBODY};
use crate::{application::api::ClientId, domain::Id};

impl Scheduler {
    pub const NOBODY: ClientId = NOBODY;

    pub fn has_batches(&self) -> bool {
        !self.parts.storage.queue.is_empty()
    }

    pub fn has_postponed_jobs(&self) -> bool {
        !self.parts.dispatcher.postponed.is_empty()
    }

    /// Whether the scheduler's own writes pause, since a batch has failed.
    pub fn is_pausing(&self) -> bool {
        self.parts.storage.queue.retry_at().is_some()
    }

    /// Whether records wait in the open batch, although no batch is under way.
    pub fn has_unsubmitted_records(&self) -> bool {
        self.parts.storage.queue.next_flush().is_some()
    }

    /// The jobs that the open batch is about, in order.
    pub fn jobs_in_open_batch(&self) -> Vec<Id> {
        self.parts.storage.queue.open_records().iter().filter_map(|record| record.job_id().cloned()).collect()
    }
}
