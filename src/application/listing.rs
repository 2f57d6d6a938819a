//! A walk through jobs or rules in id order that can be put down and taken up again.

use std::{
    num::NonZeroU64,
    ops::{Bound, ControlFlow},
};

use super::{Bounds, RuleView, Schedule};
use crate::domain::{Id, Invalid, JobView, Status, excerpt};

/// Jobs that a listing or a snapshot looks at in one turn.
pub const SCAN_PER_TURN: usize = 2048;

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

    /// Leaves out all that is outside the namespace.
    pub(super) fn confine(&mut self, namespace: &Id) {
        self.namespace = namespace.clone();
        if namespace.starts_with(&*self.prefix) {
            self.prefix = namespace.clone();
        }
    }

    /// Gives `row` the next slice of jobs, for as long as it returns true.
    /// Returns whether the listing has ended.
    pub(super) fn next_jobs(
        &mut self,
        schedule: &Schedule,
        bounds: Bounds,
        mut row: impl FnMut(JobView<'_>) -> bool,
    ) -> bool {
        let start = self.clone();
        let status = self.status;
        let mut jobs = schedule.jobs_from(start.lower_bound());
        self.slice(bounds, || {
            let job = jobs.next().filter(|job| start.covers(job.id))?;
            Some((job.id, status.is_none_or(|status| status == job.status).then(|| row(job))))
        })
    }

    /// Like `next_jobs`, for rules.
    pub(super) fn next_rules(
        &mut self,
        schedule: &Schedule,
        bounds: Bounds,
        mut row: impl FnMut(&RuleView) -> bool,
    ) -> bool {
        let start = self.clone();
        let mut rules = schedule.rules().from(start.lower_bound());
        self.slice(bounds, || {
            let rule = rules.next().filter(|rule| start.covers(&rule.id))?;
            Some((
                &*rule.id,
                rule.pattern.starts_with(&*start.namespace).then(|| row(&schedule.rules().view(rule))),
            ))
        })
    }

    fn covers(&self, id: &str) -> bool {
        id.starts_with(&*self.prefix) && id.starts_with(&*self.namespace)
    }

    fn lower_bound(&self) -> Bound<&str> {
        match &self.after {
            Some(after) if *after >= self.prefix => Bound::Excluded(after),
            _ => Bound::Included(&self.prefix),
        }
    }

    /// `step` gives the next id, and for one that made a row, whether the reader wants more.
    fn slice<'a>(
        &mut self,
        bounds: Bounds,
        mut step: impl FnMut() -> Option<(&'a str, Option<bool>)>,
    ) -> bool {
        let mut last = None;
        let flow = (0..bounds.count(SCAN_PER_TURN)).try_for_each(|_| {
            if self.limit == Some(0) {
                return ControlFlow::Break(true);
            }
            let Some((id, row)) = step() else { return ControlFlow::Break(true) };
            last = Some(id);
            if let (Some(limit), Some(_)) = (&mut self.limit, row) {
                *limit -= 1;
            }
            if row == Some(false) { ControlFlow::Break(false) } else { ControlFlow::Continue(()) }
        });
        if let Some(last) = last {
            self.after = Some(Id::unchecked(last));
        }
        flow == ControlFlow::Break(true)
    }
}
