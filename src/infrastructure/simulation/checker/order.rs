//! Under a rule that keeps order, no job passes an earlier one that was turned away.

use std::collections::BTreeMap;

use super::{Census, life::goes_on, lines::keeps_order, model::Model};
use crate::{
    application::ports::{Finished, Run},
    domain::{Id, Status},
};

/// The jobs that were turned away under the present rules and have not started since, each with its setting.
#[derive(Default)]
pub struct TurnedAway(BTreeMap<Id, u64>);

impl TurnedAway {
    pub fn ended(&mut self, finished: &Finished, setting: u64, model: &Model) {
        let Finished { run, outcome } = finished;
        let is_in_force = model.rule_for(&run.job).is_some_and(|view| view.rule == run.rule);
        if outcome.is_turned_away() && is_in_force && keeps_order(&run.rule) && goes_on(finished) {
            self.0.insert(run.job.clone(), setting);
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

    pub fn started(&self, run: &Run, census: &Census, model: &Model) {
        // It was in line for an earlier occurrence, perhaps.
        if census.jobs[&run.job].view().recurrence().is_some() {
            return;
        }
        for (id, setting) in &self.0 {
            let Some(job) = census.jobs.get(id).filter(|_| model.jobs[id].setting == *setting) else {
                continue;
            };
            let may_expire = run.rule.options.max_late.is_some() && job.status == Status::Triggered;
            let is_passed = (job.status == Status::Triggered || job.view().failures() > 0)
                && !may_expire
                && model.are_in_line(&run.rule, &run.job, id)
                && job.time < run.execution;
            assert!(!is_passed, "{run:?} has passed a job that was turned away: {job:?}");
        }
    }
}
