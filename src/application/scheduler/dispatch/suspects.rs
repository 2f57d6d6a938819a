//! Keeping apart the jobs that may be killing their workers.
//!
//! All the jobs of a worker that dies lose their leases, and are offered again together. Once that has happened twice they
//! are suspects, of which a worker gets one at a time. So only the job that kills it uses up its attempts.

use std::collections::{BTreeMap, VecDeque};

use super::claimers::Claimers;
use crate::{
    application::{
        scheduler::runs::Runs,
        state::{Handle, Place, Schedule},
    },
    domain::Id,
};

#[derive(Default)]
pub struct Suspects {
    /// Those that are set aside so that other jobs can pass. Any of them may have been replaced or removed since.
    by_rule: BTreeMap<Id, VecDeque<Handle>>,
    /// `Rulebook::changes` when they were set aside.
    rule_changes: u64,
}

impl Suspects {
    pub fn set_aside(&mut self, job: Handle, rule: &Id, schedule: &mut Schedule) {
        schedule.take(job, Place::Parked);
        self.by_rule.entry(rule.clone()).or_default().push_back(job);
    }

    /// Gives a job back to its lane, for each rule that can go on with one. After any change of the rules it gives back
    /// all, since another rule may now match them.
    pub fn release(&mut self, claimers: &Claimers, runs: &Runs, schedule: &mut Schedule) {
        if self.rule_changes != schedule.rules().changes() {
            self.rule_changes = schedule.rules().changes();
            std::mem::take(&mut self.by_rule)
                .into_values()
                .flatten()
                .for_each(|job| give_back(job, schedule));
        }
        self.by_rule.retain(|rule, jobs| {
            let job = can_go_on(rule, claimers, runs, schedule).then(|| jobs.pop_front()).flatten();
            job.into_iter().for_each(|job| give_back(job, schedule));
            !jobs.is_empty()
        });
    }

    /// Whether `release` has anything to do.
    pub fn can_release(&self, claimers: &Claimers, runs: &Runs, schedule: &Schedule) -> bool {
        let has_new_rules = self.rule_changes != schedule.rules().changes();
        self.by_rule.keys().any(|rule| has_new_rules || can_go_on(rule, claimers, runs, schedule))
    }

    pub fn has_any_of(&self, rule: &str) -> bool {
        self.by_rule.contains_key(rule)
    }

    pub fn is_empty(&self) -> bool {
        self.by_rule.is_empty()
    }
}

fn give_back(job: Handle, schedule: &mut Schedule) {
    if schedule.place(job) == Place::Parked {
        schedule.requeue(job);
    }
}

/// Whether a worker without a suspect asks for the rule's jobs.
fn can_go_on(rule: &str, claimers: &Claimers, runs: &Runs, schedule: &Schedule) -> bool {
    let rule = schedule.rules().get(rule);
    rule.is_some_and(|rule| claimers.next(rule, |worker| !runs.holds_suspect(worker)).is_some())
}
