//! Counting the jobs and rules of one namespace, a slice at a time.

use std::ops::Bound;

use crate::{
    application::{
        slices::Allowance,
        state::{Counts, Place, Schedule},
    },
    domain::{Id, Scope},
};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Census {
    /// The counts so far, without `in_flight`, which the schedule does not know.
    pub counts: Counts,
    /// The last job and the last rule that were counted.
    last_job: Option<Id>,
    last_rule: Option<Id>,
}

impl Census {
    /// Returns whether all are counted.
    pub fn advance(&mut self, scope: &Scope, schedule: &Schedule, mut allowance: Allowance) -> bool {
        let Self { counts, last_job, last_rule } = self;
        let after = last_job.clone();
        let jobs = schedule.handles_from(start(&after, scope)).take_while(|(id, _)| scope.reaches(id));
        let has_all_jobs = allowance.walk(last_job, jobs, |job, _| {
            counts.jobs[schedule.status(job) as usize] += 1;
            counts.pending +=
                u64::from(matches!(schedule.place(job), Place::Due | Place::Keyed | Place::Parked));
            counts.unmatched += u64::from(schedule.waits_for_rule(job));
        });
        let after = last_rule.clone();
        let rules = schedule.rules().from(start(&after, scope)).map(|rule| (&*rule.id, rule));
        let rules = rules.take_while(|(id, _)| scope.reaches(id));
        has_all_jobs
            && allowance.walk(last_rule, rules, |rule, _| counts.rules += u64::from(scope.reaches_rule(rule)))
    }
}

fn start<'a>(after: &'a Option<Id>, scope: &'a Scope) -> Bound<&'a str> {
    after.as_deref().map_or(Bound::Included(&scope.namespace), Bound::Excluded)
}
