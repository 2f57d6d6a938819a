//! What filters and orders ask of every job. Its detail takes far longer to find than its cell or its place in a
//! queue, so that is looked at last.

use std::ops::Bound;

use super::{
    Schedule,
    arena::{Handle, Place},
    lanes::UNMATCHED,
    queues::Finish,
};
use crate::{
    application::slices::Cost,
    domain::{Status, Timestamp},
};

impl Schedule {
    /// In id order.
    pub fn handles_from<'a>(
        &'a self,
        start: Bound<&str>,
    ) -> impl Iterator<Item = (&'a str, Handle)> + use<'a> {
        self.index.from(&self.arena, start).map(|job| (self.arena.id(job), job))
    }

    /// As clients see it.
    pub fn status(&self, job: Handle) -> Status {
        if self.arena.place(job) == Place::Running { Status::Triggered } else { self.arena.status(job) }
    }

    pub fn time(&self, job: Handle) -> Timestamp {
        self.arena.time(job)
    }

    pub fn is_finished(&self, job: Handle) -> bool {
        matches!(self.status(job), Status::Executed | Status::Failed)
    }

    pub fn waits_for_rule(&self, job: Handle) -> bool {
        self.arena.place(job) == Place::Due && self.arena.lane(job) == UNMATCHED
    }

    /// Whether it is among the jobs that `pending` counts.
    pub fn is_pending(&self, job: Handle) -> bool {
        matches!(self.arena.place(job), Place::Due | Place::Keyed | Place::Parked)
    }

    /// Whether it is planned, and neither paused nor waiting for its needs.
    pub fn goes_by_its_time(&self, job: Handle) -> bool {
        self.arena.place(job) == Place::Future || self.is_pending(job)
    }

    pub fn is_matched_by(&self, job: Handle, rule: &str) -> bool {
        self.rule_for(self.arena.id(job)).is_some_and(|matching| *matching.id == *rule)
    }

    pub fn is_failing(&self, job: Handle) -> bool {
        self.arena.has_error(job) || self.arena.status(job) == Status::Failed
    }

    /// As `JobView::is_cancelled`.
    pub fn is_cancelled(&self, job: Handle) -> bool {
        match self.arena.place(job) {
            Place::Finished => self.finish_of(job) == Finish::Cancelled,
            _ => self.arena.has_error(job) && self.job(job).view().is_cancelled(),
        }
    }

    pub fn recurs(&self, job: Handle) -> bool {
        self.arena.recurs(job)
    }

    /// As `Cost::of_recurrence`.
    pub fn recurrence_cost(&self, job: Handle) -> Cost {
        Cost::CRON * usize::from(self.arena.is_cron(job))
    }

    /// As `JobView::due`.
    pub fn due(&self, job: Handle) -> Timestamp {
        match self.arena.place(job) {
            _ if !self.arena.has_detail(job) => self.arena.time(job),
            // A job that waits for a rule or for a retry may be queued under another time.
            place
                if place.is_in_lane() && self.arena.lane(job) != UNMATCHED && !self.arena.has_error(job) =>
            {
                self.lanes.time_of(&self.arena, job)
            }
            _ => self.job(job).view().due(),
        }
    }

    /// Whether the job's current run was due by `time`, and has not ended. A job that waits for its needs is not due.
    pub fn is_due_since(&self, job: Handle, time: Timestamp) -> bool {
        match self.status(job) {
            Status::Executed | Status::Failed => false,
            _ if !self.arena.has_detail(job) => self.arena.time(job) <= time,
            // Only a retry is due at another time than its run.
            _ if self.arena.place(job).is_in_lane() && !self.arena.has_error(job) => self.due(job) <= time,
            _ => {
                let job = self.job(job);
                job.view().run_due() <= time && !job.view().waits_for_needs()
            }
        }
    }

    /// When the job's retry is due, if it waits for one.
    pub fn retry_at(&self, job: Handle) -> Option<Timestamp> {
        let job = self.arena.has_error(job).then(|| self.job(job))?;
        job.view().is_retrying().then(|| job.view().due())
    }

    /// As `JobView::last_run_at`. A job that finished under the Zig ztick counts with its own time.
    pub fn last_run_at(&self, job: Handle) -> Option<Timestamp> {
        match self.arena.place(job) {
            Place::Finished => Some(self.finished[self.finish_of(job) as usize].time_of(&self.arena, job)),
            _ => self.job(job).view().last_run_at(),
        }
    }
}
