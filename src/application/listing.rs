//! A walk through jobs or rules in id order that can be put down and taken up again.

use std::ops::{Bound, ControlFlow};

use super::Schedule;
use crate::domain::{Id, JobView, Rule, Status, limits};

/// It holds only the last id seen, so a client that stops reading costs nothing more.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Listing {
    pub prefix: Id,
    pub after: Option<Id>,
    pub status: Option<Status>,
    /// Rows still wanted.
    pub limit: Option<u64>,
}

impl Listing {
    pub fn of(prefix: &str) -> Self {
        Self { prefix: Id::unchecked(prefix), ..Self::default() }
    }

    /// Gives `row` the next slice of jobs, for as long as it returns true.
    /// Returns whether the listing has ended.
    pub(super) fn next_jobs(
        &mut self,
        schedule: &Schedule,
        mut row: impl FnMut(JobView<'_>) -> bool,
    ) -> bool {
        let start = self.clone();
        let status = self.status;
        let mut jobs = schedule.jobs_from(start.lower_bound());
        self.slice(|| {
            let job = jobs.next().filter(|job| job.id.starts_with(&*start.prefix))?;
            Some((job.id, status.is_none_or(|status| status == job.status).then(|| row(job))))
        })
    }

    /// Like `next_jobs`, for rules.
    pub(super) fn next_rules(&mut self, schedule: &Schedule, mut row: impl FnMut(&Rule) -> bool) -> bool {
        let start = self.clone();
        let mut rules = schedule.rules().from(start.lower_bound());
        self.slice(|| {
            let rule = rules.next().filter(|rule| rule.id.starts_with(&*start.prefix))?;
            Some((&*rule.id, Some(row(rule))))
        })
    }

    pub(super) fn lower_bound(&self) -> Bound<&str> {
        match &self.after {
            Some(after) if *after >= self.prefix => Bound::Excluded(after),
            _ => Bound::Included(&self.prefix),
        }
    }

    /// `step` gives the next id, and for one that made a row, whether the reader wants more.
    fn slice<'a>(&mut self, mut step: impl FnMut() -> Option<(&'a str, Option<bool>)>) -> bool {
        let mut last = None;
        let flow = (0..limits::SCAN_PER_TURN).try_for_each(|_| {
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
