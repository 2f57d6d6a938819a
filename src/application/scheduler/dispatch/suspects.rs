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

/// By rule, the suspects that are set aside so that other jobs can pass. Any of them may have been replaced or removed since.
#[derive(Default)]
pub struct Suspects(BTreeMap<Id, VecDeque<Handle>>);

impl Suspects {
    pub fn set_aside(&mut self, job: Handle, rule: &Id, schedule: &mut Schedule) {
        schedule.take(job, Place::Parked);
        self.0.entry(rule.clone()).or_default().push_back(job);
    }

    /// Gives a job back to its lane, for each rule that can go on with one.
    pub fn release(&mut self, claimers: &Claimers, runs: &Runs, schedule: &mut Schedule) {
        self.0.retain(|rule, jobs| {
            let job = can_go_on(rule, claimers, runs, schedule).then(|| jobs.pop_front()).flatten();
            if let Some(job) = job.filter(|job| schedule.place(*job) == Place::Parked) {
                schedule.requeue(job);
            }
            !jobs.is_empty()
        });
    }

    /// Whether `release` has anything to do.
    pub fn can_release(&self, claimers: &Claimers, runs: &Runs, schedule: &Schedule) -> bool {
        self.0.keys().any(|rule| can_go_on(rule, claimers, runs, schedule))
    }

    pub fn has_any_of(&self, rule: &str) -> bool {
        self.0.contains_key(rule)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

/// Whether a worker without a suspect asks for the rule's jobs, or they are no longer for workers.
fn can_go_on(rule: &str, claimers: &Claimers, runs: &Runs, schedule: &Schedule) -> bool {
    let rule = schedule.rules().get(rule).filter(|rule| rule.target.is_worker());
    rule.is_none_or(|rule| claimers.next(rule, |worker| !runs.holds_suspect(worker)).is_some())
}
