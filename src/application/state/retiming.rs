//! Moving planned jobs to their times under a zone's present rules, in slices. None of this is stored, since a restart
//! finds the same times.

use std::ops::Bound;

use super::{Schedule, arena::Handle};
use crate::{
    application::slices::{Allowance, Cost},
    domain::Id,
};

/// A walk through all jobs, with the last id that it has visited.
pub struct Retiming(Option<Id>);

impl Schedule {
    pub fn begin_retiming(&mut self) {
        let has_zones = self.arena.details.rhythms().any(|rhythm| rhythm.zone().is_some());
        self.retiming = has_zones.then_some(Retiming(None));
    }

    pub fn is_retiming(&self) -> bool {
        self.retiming.is_some()
    }

    pub fn continue_retiming(&mut self, mut allowance: Allowance) {
        let Some(Retiming(mut after)) = self.retiming.take() else { return };
        let mut recurring = Vec::new();
        let jobs = self.handles_from(after.as_deref().map_or(Bound::Unbounded, Bound::Excluded));
        let has_ended = allowance.walk(&mut after, jobs, |job, allowance| {
            if self.recurs(job) {
                allowance.spend(Cost::STEP + self.recurrence_cost(job));
                recurring.push(job);
            }
        });
        recurring.into_iter().for_each(|job| _ = self.retime(job));
        self.retiming = (!has_ended).then_some(Retiming(after));
    }

    /// Returns whether the job has moved. A run that has begun keeps its time, and so its run id.
    pub fn retime(&mut self, job: Handle) -> bool {
        if !self.place(job).is_in_lane() {
            return false;
        }
        let unpacked = self.job(job);
        let view = unpacked.view();
        let time = view.recurrence().filter(|_| view.may_catch_up()).map(|it| it.by_present_rules(view.time));
        let Some(time) = time.filter(|time| *time != view.time) else { return false };
        self.set_time(job, time);
        self.requeue(job);
        true
    }
}
