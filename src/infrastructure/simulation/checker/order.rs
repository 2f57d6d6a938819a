//! Under a rule that keeps order, no job passes an earlier one that was turned away.

use std::collections::BTreeMap;

use super::{Census, life::goes_on, model::Model, pace::share_a_key};
use crate::{
    application::ports::{Finished, Run},
    domain::{Id, Job, Rule, Status, Timestamp},
};

/// The jobs that were turned away under the present rules and have not started since, each with its setting.
#[derive(Default)]
pub struct TurnedAway(BTreeMap<Id, u64>);

impl TurnedAway {
    pub fn ended(&mut self, finished: &Finished, setting: u64, model: &Model) {
        let Finished { run, outcome } = finished;
        let is_in_force = model.rule_for(&run.job).is_some_and(|view| view.rule == run.rule);
        if outcome.is_turned_away && is_in_force && keeps_order(&run.rule) && goes_on(finished) {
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
                && is_in_line_with(&run.rule, &run.job, id, model)
                && job.time < run.execution;
            assert!(!is_passed, "{run:?} has passed a job that was turned away: {job:?}");
        }
    }
}

pub fn has_default_retries(rule: &Rule) -> bool {
    let options = &rule.options;
    (rule.target.is_broker() || rule.target.is_webhook())
        && !options.at_most_once
        && !options.is_given("retries")
}

pub fn keeps_order(rule: &Rule) -> bool {
    let limits = [rule.options.concurrency, rule.options.key_concurrency];
    has_default_retries(rule)
        && (rule.target.is_broker() || limits.iter().flatten().any(|most| most.get() == 1))
}

pub fn place_in_line(job: &Job) -> Timestamp {
    if job.view().failures() > 0 { job.time.min(job.view().due()) } else { job.view().due() }
}

/// `one` is a job of the rule.
pub fn is_in_line_with(rule: &Rule, one: &str, other: &str, model: &Model) -> bool {
    (rule.options.key_concurrency.is_none() || share_a_key(rule, one, other))
        && model.rule_for(other).is_some_and(|view| view.rule.id == rule.id)
}
