//! Jobs that are set aside before their first attempt, since there is no room for the error or the result of one more.

use std::{collections::BTreeMap, time::Duration};

use super::set_aside::{Line, give_back};
use crate::{
    application::{
        scheduler::warnings::{REMOVE_JOBS, WarningTimer},
        slices::Allowance,
        state::{Handle, Place, Schedule},
    },
    domain::Id,
};

#[derive(Default)]
pub struct Postponed {
    /// Errors fill the daemon's budget.
    is_full: bool,
    /// By what is full.
    jobs: BTreeMap<Full, Line>,
    warning: WarningTimer,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Full {
    Budget,
    QuotaOf(Id),
}

impl Postponed {
    /// What has no room for an error of this job, if anything.
    pub fn full_for(&self, job: Handle, schedule: &Schedule) -> Option<Full> {
        let account =
            || schedule.accounts().of(schedule.id(job)).filter(|(_, account)| account.is_full_of_errors());
        self.is_full
            .then_some(Full::Budget)
            .or_else(|| account().map(|(namespace, _)| Full::QuotaOf(namespace.clone())))
    }

    /// Sets aside a due job that would probably fail or return a result, unless it has an error or a result to replace,
    /// or results are kept for it. Such jobs behind it in its lane can then go on, and make room.
    pub fn takes(&mut self, job: Handle, full: Full, schedule: &mut Schedule) -> bool {
        let unpacked = schedule.job(job);
        let view = unpacked.view();
        let takes = view.failures() == 0 && view.result().is_none() && !schedule.makes_room(view);
        if takes {
            schedule.take(job, Place::Parked);
            self.jobs.entry(full).or_default().push_back(job);
        }
        takes
    }

    /// Gives a slice of the jobs for which there is room again back to their lanes. `is_full` is said of the budget.
    pub fn release(&mut self, is_full: bool, allowance: &mut Allowance, schedule: &mut Schedule) {
        self.is_full = is_full;
        self.jobs.retain(|full, line| {
            !full.has_room_again(is_full, schedule) || give_back(line, allowance, schedule)
        });
    }

    /// Whether `release` has anything to do.
    pub fn can_release(&self, is_full: impl Fn() -> bool, schedule: &Schedule) -> bool {
        self.jobs.keys().any(|full| full.has_room_again(is_full(), schedule))
    }

    pub fn take_all(&mut self) -> impl Iterator<Item = Line> {
        std::mem::take(&mut self.jobs).into_values()
    }

    /// Warns once a minute while jobs are set aside, and returns whether it has.
    pub fn warn(&mut self, now: Duration) -> bool {
        let is_due =
            self.jobs.keys().any(|full| self.is_full || *full != Full::Budget) && self.warning.is_due(now);
        if is_due {
            let place = match self.jobs.keys().next() {
                Some(Full::QuotaOf(namespace)) => format!(" in the quota of {namespace}"),
                _ => String::new(),
            };
            log::warn!(
                "jobs that would probably fail or return a result wait, since there is no room for more errors or results{place}; \
                 raise max_payloads_mib or max_memory_mib if those are the results of an unfinished flow, or else {REMOVE_JOBS}"
            );
        }
        is_due
    }

    /// By the monotonic clock.
    pub fn next_warning(&self) -> Option<Duration> {
        (!self.jobs.is_empty()).then(|| self.warning.next())
    }

    pub fn is_empty(&self) -> bool {
        self.jobs.is_empty()
    }
}

impl Full {
    fn has_room_again(&self, is_budget_full: bool, schedule: &Schedule) -> bool {
        match self {
            Self::Budget => !is_budget_full,
            Self::QuotaOf(namespace) => {
                !schedule.accounts().get(namespace).is_some_and(|it| it.is_full_of_errors())
            }
        }
    }
}
