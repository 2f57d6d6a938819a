//! Dropping finished jobs once they have been kept long enough.

use std::time::Duration;

use super::{Scheduler, journal::Size};
use crate::{
    application::{
        Record,
        schedule::{Handle, Place},
    },
    domain::{Id, Status, Timestamp},
};

/// Jobs that finished close together leave in one batch.
const GRAIN: Duration = Duration::from_millis(100);

impl Scheduler {
    pub(super) fn drop_old_jobs(&mut self) {
        let now = self.now();
        self.retention_waits = false;
        while let Some((_, job)) = self.oldest_finished().filter(|(at, _)| *at <= now) {
            if self.retry_writes_at.is_some() || !self.discard(job) {
                // A batch or the retry will bring another turn.
                self.retention_waits = true;
                return;
            }
        }
    }

    pub(super) fn next_drop(&self) -> Option<Timestamp> {
        self.oldest_finished().filter(|_| !self.retention_waits).map(|(at, _)| at.plus(GRAIN))
    }

    /// Adds the removal of a finished job to the open batch. False if it must wait for a batch to complete.
    pub(super) fn discard(&mut self, job: Handle) -> bool {
        let view = self.schedule.view(job);
        if !self.journal.has_room_for_own() || self.journal.job_fate(view.id).is_some() {
            return false;
        }
        self.journal.grow(Size::default() - Size::of(view));
        self.journal.write_own(Record::RemoveJob(Id::unchecked(view.id)));
        self.schedule.take(job, Place::Leaving);
        true
    }

    /// Undoes `discard` after its batch has failed.
    pub(super) fn keep(&mut self, id: &str) {
        if let Some(job) = self.schedule.find(id) {
            self.schedule.requeue(job);
        }
    }

    /// The job whose time is up first, and when.
    fn oldest_finished(&self) -> Option<(Timestamp, Handle)> {
        let kinds = [
            (Status::Executed, self.settings.retain_executed),
            (Status::Failed, self.settings.retain_failed),
        ];
        let ends = kinds.into_iter().filter_map(|(status, retain)| {
            let (finished_at, job) = self.schedule.oldest(status)?;
            Some((finished_at.plus(retain?), job))
        });
        // The end of the range stands for a time that never comes.
        ends.min().filter(|(at, _)| at.0 < i64::MAX)
    }
}
