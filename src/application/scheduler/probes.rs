//! What the simulation may see beyond a client.

use super::{
    Scheduler,
    storage::{NOBODY, Step},
};
use crate::{
    application::{
        api::ClientId,
        ports::{Attempt, Receipt},
        state::Record,
    },
    domain::Id,
};

/// A run that has been admitted for a worker.
pub struct SeenClaim {
    pub attempt: Attempt,
    pub worker: Id,
    /// Its start is stored, and its lease is running.
    pub is_under_way: bool,
}

impl Scheduler {
    pub const NOBODY: ClientId = NOBODY;

    pub fn has_batches(&self) -> bool {
        !self.parts.storage.queue.is_empty()
    }

    pub fn failed_batches(&self) -> u64 {
        self.parts.storage.queue.failed_batches()
    }

    /// Whether jobs wait for memory, or outcomes for the disk.
    pub fn waits_for_space(&self) -> bool {
        !self.parts.dispatcher.postponed.is_empty() || self.parts.storage.logfile.next_look().is_some()
    }

    /// Whether records wait in the open batch, although no batch is under way.
    pub fn has_unsubmitted_records(&self) -> bool {
        self.parts.storage.queue.next_flush().is_some()
    }

    /// How many records of a stored batch are left for later turns.
    pub fn unapplied_records(&self) -> usize {
        let under_way = self.parts.storage.queue.batches().nth(1).filter(|_| self.is_applying);
        under_way.map_or(0, |batch| batch.records.len())
    }

    /// The open batch's writes after the first `skipped`, each with its client unless it is the scheduler's own.
    pub fn open_writes(&self, skipped: usize) -> Vec<(Option<ClientId>, Vec<Record>)> {
        let open = self.parts.storage.queue.batches().next().expect("one batch is always open");
        let mut records = &open.records[..];
        let writes = open.steps.iter().filter(|step| step.records() > 0).map(|step| {
            let client = if let Step::Write { client, .. } = step { Some(*client) } else { None };
            (client, records.split_off(..step.records()).expect("the step has its records"))
        });
        writes.skip(skipped).map(|(client, records)| (client, records.to_vec())).collect()
    }

    pub fn taken_calls(&self) -> impl Iterator<Item = &Receipt> {
        self.parts.storage.queue.taken_calls()
    }

    pub fn claims(&self) -> impl Iterator<Item = SeenClaim> {
        let mut claims: Vec<_> = self.parts.runs.claims().collect();
        claims.sort_unstable_by(|one, other| one.0.job.cmp(&other.0.job));
        claims.into_iter().map(|(attempt, worker, is_under_way)| SeenClaim { attempt, worker, is_under_way })
    }
}
