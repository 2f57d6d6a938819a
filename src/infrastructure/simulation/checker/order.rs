//! Under a rule that keeps order, no job passes an earlier one that was turned away.

use std::collections::BTreeMap;

use super::{Census, life::goes_on, lines::keeps_order, model::Model};
use crate::{
    application::ports::{Attempt, Finished},
    domain::{Id, Status},
};

/// The jobs that were turned away under the present rules and have not started since, each with its setting.
#[derive(Default)]
pub struct TurnedAway(BTreeMap<Id, u64>);

impl TurnedAway {
    pub fn ended(&mut self, finished: &Finished, setting: u64, model: &Model) {
        let Finished { attempt, outcome } = finished;
        let is_in_force = model.rule_for(&attempt.job).is_some_and(|view| view.rule == attempt.rule);
        if outcome.is_turned_away() && is_in_force && keeps_order(&attempt.rule) && goes_on(finished) {
            self.0.insert(attempt.job.clone(), setting);
        }
    }

    /// For a job that has started, or that a client is cancelling.
    pub fn forget(&mut self, id: &str) {
        self.0.remove(id);
    }

    /// A restart loses the outcomes that were not stored.
    pub fn restarted(&mut self, census: &Census) {
        self.0.retain(|id, _| census.jobs.get(id).is_some_and(|job| job.view().failures() > 0));
    }

    pub fn started(&self, attempt: &Attempt, census: &Census, model: &Model) {
        // It was in line for an earlier occurrence, perhaps.
        if census.jobs[&attempt.job].view().recurrence().is_some() {
            return;
        }
        for (id, setting) in &self.0 {
            let Some(job) = census.jobs.get(id).filter(|_| model.jobs[id].setting == *setting) else {
                continue;
            };
            let may_expire = attempt.rule.options.max_late.is_some() && job.status == Status::Triggered;
            let is_passed = (job.status == Status::Triggered || job.view().failures() > 0)
                && !may_expire
                && model.are_in_line(&attempt.rule, &attempt.job, id)
                && job.time < attempt.execution;
            assert!(!is_passed, "{attempt:?} has passed a job that was turned away: {job:?}");
        }
    }
}
