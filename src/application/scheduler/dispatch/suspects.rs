//! Keeping apart the jobs that may be killing their workers.
//!
//! All the jobs of a worker that dies lose their leases, and are offered again together. Once that has happened twice they
//! are suspects, of which a worker gets one at a time. So only the job that kills it uses up its attempts.

use std::collections::BTreeMap;

use super::{claimers::Claimers, set_aside::Line};
use crate::{
    application::{
        scheduler::runs::Runs,
        state::{Handle, Place, Schedule},
    },
    domain::Id,
};

#[derive(Default)]
pub struct Suspects {
    /// Those that are set aside so that other jobs can pass.
    by_rule: BTreeMap<Id, Line>,
}

impl Suspects {
    pub fn set_aside(&mut self, job: Handle, rule: &Id, schedule: &mut Schedule) {
        schedule.take(job, Place::Parked);
        self.by_rule.entry(rule.clone()).or_default().push_back(job);
    }

    /// Gives a job back to its lane, for each rule that can go on with one.
    pub fn release(&mut self, claimers: &Claimers, runs: &Runs, schedule: &mut Schedule) {
        self.by_rule.retain(|rule, line| {
            if can_go_on(rule, claimers, runs, schedule)
                && let Some(job) = line.pop_front()
            {
                schedule.unpark(job);
            }
            !line.is_empty()
        });
    }

    /// Whether `release` has anything to do.
    pub fn can_release(&self, claimers: &Claimers, runs: &Runs, schedule: &Schedule) -> bool {
        self.by_rule.keys().any(|rule| can_go_on(rule, claimers, runs, schedule))
    }

    pub fn take_all(&mut self) -> impl Iterator<Item = Line> {
        std::mem::take(&mut self.by_rule).into_values()
    }

    pub fn has_any_of(&self, rule: &str) -> bool {
        self.by_rule.contains_key(rule)
    }

    pub fn is_empty(&self) -> bool {
        self.by_rule.is_empty()
    }
}

/// Whether a worker without a suspect asks for the rule's jobs.
fn can_go_on(rule: &str, claimers: &Claimers, runs: &Runs, schedule: &Schedule) -> bool {
    let rule = schedule.rules().get(rule);
    rule.is_some_and(|rule| claimers.next(rule, |worker| !runs.holds_suspect(worker)).is_some())
}
