//! A walk through jobs or rules in id order that can be put down and taken up again.

use std::{num::NonZeroU64, ops::Bound, sync::Arc};

use super::{Allowance, Cost, RuleView, Schedule};
use crate::domain::{Id, Invalid, JobView, Rule, Scope, Status, excerpt};

/// It holds only the last id seen, so a client that stops reading costs nothing more.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Listing {
    pub prefix: Id,
    pub after: Option<Id>,
    pub status: Option<Status>,
    /// Rows still wanted.
    pub limit: Option<u64>,
    /// What the pattern of each rule must start with.
    pub namespace: Id,
    pub is_for_reader: bool,
}

impl Listing {
    /// Sets `status`, `limit` or `after` from a client's text.
    pub fn set(&mut self, name: &str, value: &str) -> Result<(), Invalid> {
        let result = match name {
            "status" => Status::parse(value).map(|status| self.status = Some(status)),
            "after" => Id::parse_pattern(value).map(|after| self.after = Some(after)),
            "limit" => value
                .parse::<NonZeroU64>()
                .map(|limit| self.limit = Some(limit.get()))
                .map_err(|_| Invalid::value(format!("{} is not a whole number from 1", excerpt(value)))),
            _ => {
                return Err(Invalid::value(format!(
                    "unknown option {}; use status, limit or after",
                    excerpt(name)
                )));
            }
        };
        result.map_err(|invalid| invalid.about(name))
    }

    /// Leaves out all that the scope may not see.
    pub(super) fn confine(&mut self, Scope { namespace, read_only, .. }: &Scope) {
        (self.namespace, self.is_for_reader) = (namespace.clone(), *read_only);
        if namespace.starts_with(&*self.prefix) {
            self.prefix = namespace.clone();
        }
    }

    /// Gives `row` the next slice of jobs, for as long as it returns true.
    /// Returns whether the listing has ended.
    pub(super) fn next_jobs(
        &mut self,
        schedule: &Schedule,
        allowance: Allowance,
        row: impl FnMut(JobView<'_>) -> bool,
    ) -> bool {
        let jobs = schedule.jobs_from(self.lower_bound()).map(|job| (job.id, job));
        let status = self.status;
        let cost = |job: &JobView<'_>| {
            status.is_none_or(|status| status == job.status).then(|| Cost::bytes(job.weight_bytes()))
        };
        self.slice(allowance, jobs, cost, row)
    }

    /// Like `next_jobs`, for rules.
    pub(super) fn next_rules(
        &mut self,
        schedule: &Schedule,
        allowance: Allowance,
        mut row: impl FnMut(&RuleView) -> bool,
    ) -> bool {
        let rules = schedule.rules().from(self.lower_bound()).map(|rule| (&*rule.id, rule));
        let (namespace, is_for_reader) = (self.namespace.clone(), self.is_for_reader);
        let cost = |rule: &&Arc<Rule>| {
            rule.pattern.starts_with(&*namespace).then(|| Cost::bytes(rule.weight_bytes()))
        };
        self.slice(allowance, rules, cost, |rule| {
            let view = schedule.rules().view(rule);
            row(&if is_for_reader { view.for_reader() } else { view })
        })
    }

    fn lower_bound(&self) -> Bound<&str> {
        match &self.after {
            Some(after) if *after >= self.prefix => Bound::Excluded(after),
            _ => Bound::Included(&self.prefix),
        }
    }

    /// `cost` is that of an item's row, or `None` if it has none. `row` says whether the reader wants more.
    fn slice<'a, T>(
        &mut self,
        mut allowance: Allowance,
        items: impl Iterator<Item = (&'a str, T)>,
        cost: impl Fn(&T) -> Option<Cost>,
        mut row: impl FnMut(T) -> bool,
    ) -> bool {
        let Self { prefix, namespace, after, limit, .. } = self;
        if *limit == Some(0) {
            return true;
        }
        let items = items.take_while(|(id, _)| id.starts_with(&**prefix) && id.starts_with(&**namespace));
        let has_ended = allowance.walk(after, items, |item, allowance| {
            let Some(cost) = cost(&item) else { return };
            allowance.spend(cost);
            *limit = limit.map(|limit| limit - 1);
            if !row(item) || *limit == Some(0) {
                allowance.spend_all();
            }
        });
        has_ended || *limit == Some(0)
    }
}
