//! Under a rule that keeps order, no job passes an earlier one that was turned away.

use std::collections::BTreeSet;

use crate::{
    domain::{Id, Job, Rule, Status},
    simulation::model::{Model, Run, State, Tie, lines::keeps_order},
};

/// The jobs that were turned away under the present rules, and have not been admitted or changed since.
#[derive(Default)]
pub struct TurnedAway(BTreeSet<Id>);

impl TurnedAway {
    pub fn ended(&mut self, run: &Run, model: &Model) {
        let (id, rule) = (&run.attempt.job, &run.attempt.rule);
        let is_turned_away = run.end.as_ref().is_some_and(|(outcome, _)| outcome.is_turned_away());
        let is_in_force = run.tie == Tie::Own && model.rule_for(id) == Some(rule);
        if is_turned_away && is_in_force && keeps_order(rule) && run.goes_on() {
            self.0.insert(id.clone());
        }
    }

    pub fn forget(&mut self, id: &str) {
        self.0.remove(id);
    }

    /// The outcomes that were not stored are lost, and another node may have changed any job.
    pub fn loaded(&mut self, old: &State, new: &State) {
        let is_kept = |id: &Id, job: &Job| job.view().failures() > 0 && old.jobs.get(id) == Some(job);
        self.0.retain(|id| new.jobs.get(id).is_some_and(|job| is_kept(id, job)));
    }

    /// The jobs that were turned away, and that stand before this one in its line.
    pub fn passed_by<'a>(
        &'a self,
        job: &'a Job,
        rule: &'a Rule,
        model: &'a Model,
    ) -> impl Iterator<Item = &'a Job> {
        // A recurring job was in line for an earlier occurrence, perhaps.
        let others =
            self.0.iter().filter_map(|id| model.shown.get(id)).filter(|_| job.view().recurrence().is_none());
        others.filter(|other| {
            let may_expire = rule.options.max_late.is_some() && other.status == Status::Triggered;
            (other.status == Status::Triggered || other.view().failures() > 0)
                && !may_expire
                && !other.view().is_paused()
                && model.are_in_line(rule, &job.id, &other.id)
                && other.view().priority() >= job.view().priority()
                && other.view().first_due() < job.time
        })
    }
}
