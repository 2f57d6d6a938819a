//! Jobs that are set aside before their first attempt, since there is no room for the error of one more.

use std::{collections::VecDeque, time::Duration};

use crate::application::{
    scheduler::warnings::{REMOVE_JOBS, WarningTimer},
    slices::{Allowance, Cost},
    state::{Handle, Place, Schedule},
};

#[derive(Default)]
pub struct Postponed {
    is_full: bool,
    /// The jobs that are set aside. Any of them may have been replaced or removed since.
    jobs: VecDeque<Handle>,
    warning: WarningTimer,
}

impl Postponed {
    pub fn is_full(&self) -> bool {
        self.is_full
    }

    /// Sets aside a due job that would probably fail, if it should be. Retries behind it in its lane can then go on,
    /// and make room.
    pub fn takes(&mut self, job: Handle, schedule: &mut Schedule) -> bool {
        let takes = schedule.job(job).view().failures() == 0;
        if takes {
            schedule.take(job, Place::Parked);
            self.jobs.push_back(job);
        }
        takes
    }

    /// Gives a slice of the jobs back to their lanes, unless errors still fill the budget.
    pub fn release(&mut self, is_full: bool, mut allowance: Allowance, schedule: &mut Schedule) {
        self.is_full = is_full;
        while !is_full
            && !allowance.is_spent()
            && let Some(job) = self.jobs.pop_front()
        {
            allowance.spend(Cost::STEP);
            if schedule.place(job) == Place::Parked {
                schedule.requeue(job);
            }
        }
    }

    /// Warns once a minute while jobs are set aside, and returns whether it has.
    pub fn warn(&mut self, now: Duration) -> bool {
        let is_due = self.next_warning().is_some() && self.warning.is_due(now);
        if is_due {
            log::warn!(
                "jobs that would probably fail wait, since there is no room for more errors; {REMOVE_JOBS}"
            );
        }
        is_due
    }

    /// By the monotonic clock.
    pub fn next_warning(&self) -> Option<Duration> {
        (self.is_full && !self.jobs.is_empty()).then(|| self.warning.next())
    }

    pub fn is_empty(&self) -> bool {
        self.jobs.is_empty()
    }
}
