//! Dropping finished jobs once they have been kept long enough.

use std::time::Duration;

use crate::{
    application::{
        scheduler::storage::WriteQueue,
        settings::Settings,
        slices::{Allowance, Cost},
        state::{Finish, Handle, Schedule},
    },
    domain::Timestamp,
};

/// Jobs that finished close together leave in one batch.
const GRAIN: Duration = Duration::from_millis(100);

pub struct Retention {
    /// `None` keeps them for ever.
    periods: [(Finish, Option<Duration>); 3],
    keep_recent: Duration,
    /// Old jobs are due to be dropped, and storage has no room for that yet. A batch or a retry will bring a turn.
    is_waiting: bool,
}

impl Retention {
    pub fn new(settings: &Settings) -> Self {
        let periods = [
            (Finish::Executed, settings.retain_executed),
            (Finish::Cancelled, settings.retain_failed),
            (Finish::Failed, settings.retain_failed),
        ];
        Self { periods, keep_recent: settings.keep_recent, is_waiting: false }
    }

    pub fn drop_old_jobs(
        &mut self,
        now: Timestamp,
        may_remove: bool,
        mut allowance: Allowance,
        schedule: &mut Schedule,
        queue: &mut WriteQueue,
    ) {
        self.is_waiting = false;
        while !self.is_waiting
            && let Some((_, job)) = self.oldest(schedule).filter(|(at, _)| *at <= now)
        {
            self.is_waiting = !may_remove
                || allowance.is_spent()
                || queue.retry_at().is_some()
                || !(schedule.keep_if_wanted(job) || queue.discard(job, schedule));
            allowance.spend(Cost::STEP);
        }
    }

    pub fn next_drop(&self, schedule: &Schedule) -> Option<Timestamp> {
        self.oldest(schedule).filter(|_| !self.is_waiting).map(|(at, _)| at.plus(GRAIN))
    }

    /// As `Schedule::release_kept`.
    pub fn release_kept(&self, now: Timestamp, allowance: Allowance, schedule: &mut Schedule) -> bool {
        schedule.set_recent_after(now.minus(self.keep_recent));
        schedule.release_kept(allowance)
    }

    /// When a job that is kept since it has just finished no longer is.
    pub fn next_release(&self, schedule: &Schedule) -> Option<Timestamp> {
        schedule.first_recent().map(|finished_at| finished_at.plus(self.keep_recent + GRAIN))
    }

    /// The job whose time is up first, and when.
    fn oldest(&self, schedule: &Schedule) -> Option<(Timestamp, Handle)> {
        let ends = self.periods.into_iter().filter_map(|(finish, retain)| {
            let (finished_at, job) = schedule.oldest(finish)?;
            Some((finished_at.plus(retain?), job))
        });
        // The end of the range stands for a time that never comes.
        ends.min().filter(|(at, _)| at.0 < i64::MAX)
    }
}
