//! What filters and orders ask of every job. Its detail takes far longer to find than its cell or its place in a
//! queue, so that is looked at last.

use std::{cell::OnceCell, ops::Bound};

use super::{
    Schedule, Unpacked,
    arena::{Handle, Place},
    lanes::UNMATCHED,
    queues::Finish,
};
use crate::{
    application::slices::Cost,
    domain::{JobView, Status, Timestamp},
};

/// One job, for the questions that may need its detail. That is unpacked at most once, however many are asked.
pub struct Lookup<'a> {
    pub schedule: &'a Schedule,
    pub job: Handle,
    unpacked: OnceCell<Unpacked<'a>>,
}

impl Schedule {
    pub fn look_up(&self, job: Handle) -> Lookup<'_> {
        Lookup { schedule: self, job, unpacked: OnceCell::new() }
    }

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

    pub fn recurs(&self, job: Handle) -> bool {
        self.arena.recurs(job)
    }

    /// As `Cost::of_recurrence`.
    pub fn recurrence_cost(&self, job: Handle) -> Cost {
        Cost::CRON * usize::from(self.arena.is_cron(job))
    }

    /// When the job's retry is due, if it waits for one.
    pub fn retry_at(&self, job: Handle) -> Option<Timestamp> {
        let job = self.arena.has_error(job).then(|| self.job(job))?;
        job.view().is_retrying().then(|| job.view().due())
    }
}

impl Lookup<'_> {
    /// As `JobView::is_cancelled`.
    pub fn is_cancelled(&self) -> bool {
        let Self { schedule, job, .. } = *self;
        match schedule.arena.place(job) {
            Place::Finished => schedule.finish_of(job) == Finish::Cancelled,
            _ => schedule.arena.has_error(job) && self.view().is_cancelled(),
        }
    }

    /// As `JobView::due`.
    pub fn due(&self) -> Timestamp {
        let (Schedule { arena, lanes, .. }, job) = (self.schedule, self.job);
        match arena.place(job) {
            _ if !arena.has_detail(job) => arena.time(job),
            // A job that waits for a rule or for a retry may be queued under another time.
            place if place.is_in_lane() && arena.lane(job) != UNMATCHED && !arena.has_error(job) => {
                lanes.time_of(arena, job)
            }
            _ => self.view().due(),
        }
    }

    /// Whether the job's current run was due by `time`, and has not ended. A job that waits for its needs is not due.
    pub fn is_due_since(&self, time: Timestamp) -> bool {
        let (arena, job) = (&self.schedule.arena, self.job);
        match self.schedule.status(job) {
            Status::Executed | Status::Failed => false,
            // Only a retry is due at another time than its run.
            _ if !arena.has_detail(job) || arena.place(job).is_in_lane() && !arena.has_error(job) => {
                self.due() <= time
            }
            _ => self.view().run_due() <= time && !self.view().waits_for_needs(),
        }
    }

    /// As `JobView::last_run_at`. A job that finished under the Zig ztick counts with its own time.
    pub fn last_run_at(&self) -> Option<Timestamp> {
        let Self { schedule, job, .. } = *self;
        match schedule.arena.place(job) {
            Place::Finished => {
                Some(schedule.finished[schedule.finish_of(job) as usize].time_of(&schedule.arena, job))
            }
            _ => self.view().last_run_at(),
        }
    }

    fn view(&self) -> JobView<'_> {
        self.unpacked.get_or_init(|| self.schedule.job(self.job)).view()
    }
}
