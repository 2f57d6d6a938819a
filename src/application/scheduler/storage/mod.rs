//! The way to the store: the batches of writes, the upkeep of a logfile, and the right to write at all.

mod batch;
mod leadership;
mod links;
mod logfile;
mod queue;

use std::time::Duration;

use self::leadership::Leadership;
pub use self::{
    batch::{Answer, Batch, NOBODY, PendingChange, Step},
    links::{Links, Node},
    logfile::LogfileKeeper,
    queue::WriteQueue,
};
use crate::application::{
    api::Refusal,
    ports::Persistence,
    settings::Settings,
    state::{Record, StoredSize},
};

pub struct Storage {
    pub queue: WriteQueue,
    pub logfile: LogfileKeeper,
    pub leadership: Leadership,
}

impl Storage {
    pub fn new(settings: &Settings, now: Duration) -> Self {
        Self {
            queue: WriteQueue::new(settings.bounds, settings.outcome_spacing),
            logfile: LogfileKeeper::new(settings, now),
            leadership: Leadership::default(),
        }
    }

    /// Refuses while starts and outcomes cannot be stored: after a failed batch, or on a full disk.
    pub fn check_takes_outcomes(&self) -> Result<(), Refusal> {
        self.queue.check_is_not_paused().and_then(|()| self.logfile.check_takes_outcomes())
    }

    /// Refuses while a worker's claim could not be stored, or could not start.
    pub fn check_takes_claims(&self) -> Result<(), Refusal> {
        if self.leadership.may_start() { self.check_takes_outcomes() } else { self.leadership.check_ready() }
    }

    /// Says why writes would be refused, if they would. While the store fails, asking also probes it, since a load
    /// balancer sends no writes that could show its recovery.
    pub fn check_ready(&mut self, store: &mut dyn Persistence) -> Result<(), Refusal> {
        self.leadership.check_ready()?;
        let Some(cause) = self.queue.failure() else { return self.logfile.check_ready() };
        let refusal = refusal!(Unavailable, "storage is failing ({cause})");
        self.queue.probe(store);
        Err(refusal)
    }

    /// Whether the open batch takes a client's write now. The write may still have to wait for a ceiling or the disk.
    pub fn has_room_for_client(&self) -> bool {
        self.queue.has_room_for_client() && self.logfile.admits_removal(&self.queue)
    }

    /// Whether the disk takes a record of so many bytes, which adds at most as much to the live data.
    pub fn admits_record(&mut self, record: &Record) -> Result<bool, Refusal> {
        let bytes = record.stored_bytes() as i64;
        self.logfile.admits(bytes, |_| bytes, &mut self.queue)
    }
}
