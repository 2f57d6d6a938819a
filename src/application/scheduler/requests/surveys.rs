//! The reads that only the dashboard makes.

use std::{ops::Range, time::Duration};

use super::Reads;
use crate::{
    application::{
        api::{Listing, Outage, RuleOutlook, Survey},
        scheduler::parts::Parts,
    },
    domain::{Id, Rule, Scope},
};

impl Reads<'_> {
    /// Does one slice. Returns whether the survey has ended.
    pub fn survey(&self, survey: &mut Survey) -> bool {
        survey.advance(&self.parts.schedule, self.parts.allowance())
    }

    /// Counts the attempts under way, also of jobs that were removed, and gives the jobs of those at `places` when the
    /// oldest come first. Of the listing's filters, it goes by `rule`, `batch` and `recurring`.
    pub fn running(&self, listing: &Listing, places: Range<usize>) -> (usize, Vec<Id>) {
        let (Parts { schedule, runs, .. }, Listing { prefix, namespace, filter, .. }) = (self.parts, listing);
        let is_wanted = |id: &Id, rule: &Rule| {
            let job = || schedule.find(id);
            id.starts_with(&**prefix)
                && id.starts_with(&**namespace)
                && filter.rule.as_ref().is_none_or(|wanted| *wanted == rule.id)
                && filter
                    .batch
                    .as_deref()
                    .is_none_or(|name| job().and_then(|job| schedule.batch_of(job)) == Some(name))
                && filter
                    .recurring
                    .is_none_or(|wanted| job().is_some_and(|job| schedule.recurs(job)) == wanted)
        };
        let attempts = runs.attempts().filter(|(id, rule, _)| is_wanted(id, rule));
        let mut attempts: Vec<_> = attempts.map(|(id, _, begun)| (begun.started, id)).collect();
        let count = attempts.len();
        if count > places.end {
            attempts.select_nth_unstable(places.end);
            attempts.truncate(places.end);
        }
        attempts.sort_unstable();
        (count, attempts.into_iter().skip(places.start).map(|(_, id)| id.clone()).collect())
    }

    pub fn outlook(&self, rule: &Rule, scope: &Scope) -> RuleOutlook {
        let Parts { schedule, ports, .. } = self.parts;
        let shown = |rule: &Rule| if scope.reaches_rule(rule) { rule.id.clone() } else { Id::default() };
        let earliest = schedule.lane_of(rule).and_then(|lane| schedule.lanes.earliest(lane));
        let winner = schedule.rule_for(&rule.pattern).filter(|winner| winner.id != rule.id);
        RuleOutlook {
            oldest_due: earliest.map(|(time, _)| time).filter(|time| *time <= ports.clock.now()),
            hidden_by: winner.map(|winner| shown(winner)),
            successor: schedule.rules().successor(rule, &schedule.lanes).map(|next| shown(next)),
        }
    }

    /// For a node that is not ready.
    pub fn outage(&self) -> Outage {
        let storage = &self.parts.storage;
        if !storage.leadership.may_start() {
            Outage::Starts
        } else if storage.leadership.check_ready().is_err()
            || storage.queue.failure().is_some()
            || storage.check_takes_outcomes().is_err()
        {
            Outage::Outcomes
        } else {
            Outage::Writes
        }
    }

    pub fn has_job(&self, id: &str) -> bool {
        self.parts.schedule.find(id).is_some()
    }

    pub fn has_history(&self) -> bool {
        self.parts.ports.history.as_ref().is_some_and(|history| history.is_on())
    }

    /// How long a due job waits for a rule before it fails.
    pub fn rule_wait(&self) -> Duration {
        self.parts.settings.rule_wait
    }
}
