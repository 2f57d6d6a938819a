//! One walk through the jobs, which counts them in several ways and picks out a page of them.

use std::{ops::Range, time::Duration};

use super::{filter::Filter, listing::Listing, ranking::Ranking};
use crate::{
    application::{
        slices::{Allowance, Cost},
        state::{Lookup, Schedule},
    },
    domain::{Id, Status, Timestamp},
};

/// A run counts as late once it has been due for this long without ending.
pub const LATE: Duration = Duration::from_secs(60);

pub struct Survey {
    /// The jobs that are counted: those that pass the listing's prefix, `rule`, `batch` and `recurring`.
    counted: Listing,
    /// The listing's other filters and its order, which say which of those jobs are listed.
    listed: Filter,
    ranking: Option<Box<Ranking>>,
    /// The places that the page has among the listed jobs.
    places: Range<usize>,
    page: Vec<Id>,
    now: Timestamp,
    pub counts: SurveyCounts,
    pub timeline: Option<Timeline>,
}

#[derive(Default)]
pub struct SurveyCounts {
    /// In the order of `Status::ALL`.
    pub by_status: [u64; 4],
    /// The last attempt or run has failed, and was not cancelled.
    pub failing: u64,
    pub late: u64,
    pub listed: usize,
    /// Among the listed jobs.
    pub listed_recurring: u64,
    pub listed_from_files: u64,
    pub listed_running: u64,
    pub listed_in_batches: u64,
}

/// When the planned jobs are due. Those that are paused or wait for their needs are left out.
pub struct Timeline {
    pub step: Duration,
    /// The jobs that fall due in each step from now.
    pub steps: Vec<u64>,
    pub overdue: u64,
    pub next: Option<Timestamp>,
}

impl Survey {
    pub fn new(mut listing: Listing, places: Range<usize>, now: Timestamp) -> Self {
        let (mut listed, ranking) = (std::mem::take(&mut listing.filter), listing.ranking.take());
        listing.filter.rule = listed.rule.take();
        listing.filter.batch = listed.batch.take();
        listing.filter.recurring = listed.recurring.take();
        let (page, counts) = Default::default();
        Self { counted: listing, listed, ranking, places, page, now, counts, timeline: None }
    }

    /// Says which jobs are counted.
    pub fn counted(&self) -> &Listing {
        &self.counted
    }

    /// Does one slice. Returns whether all jobs are counted.
    pub fn advance(&mut self, schedule: &Schedule, mut allowance: Allowance) -> bool {
        let (jobs, mut after) = (self.counted.rest(schedule), self.counted.after.take());
        let has_ended = allowance.walk(&mut after, jobs, |job, allowance| {
            allowance.spend(Cost::LOOK);
            let lookup = schedule.look_up(job);
            if self.counted.filter.matches(&lookup) {
                self.count(&lookup);
            }
        });
        self.counted.after = after;
        has_ended
    }

    /// Once all jobs are counted.
    pub fn take_page(&mut self) -> Vec<Id> {
        let Some(ranking) = &mut self.ranking else { return std::mem::take(&mut self.page) };
        std::iter::from_fn(|| ranking.take_best()).skip(self.places.start).map(|(_, id)| id).collect()
    }

    fn count(&mut self, lookup: &Lookup<'_>) {
        let Lookup { schedule, job, .. } = *lookup;
        let (counts, status) = (&mut self.counts, schedule.status(job));
        counts.by_status[status as usize] += 1;
        counts.failing += u64::from(schedule.is_failing(job) && !lookup.is_cancelled());
        counts.late += u64::from(lookup.is_due_since(self.now.minus(LATE)));
        if let Some(timeline) = self.timeline.as_mut().filter(|_| schedule.goes_by_its_time(job)) {
            timeline.add(lookup.due(), self.now);
        }
        if !self.listed.matches(lookup) {
            return;
        }
        match &mut self.ranking {
            Some(ranking) => drop(ranking.offer(lookup, self.places.end)),
            None if self.places.contains(&counts.listed) => self.page.push(Id::unchecked(schedule.id(job))),
            None => {}
        }
        counts.listed += 1;
        counts.listed_running += u64::from(status == Status::Triggered);
        counts.listed_in_batches += u64::from(schedule.batch_of(job).is_some());
        if schedule.recurs(job) {
            counts.listed_recurring += 1;
            counts.listed_from_files += u64::from(schedule.declared.contains_key(schedule.id(job)));
        }
    }
}

impl Timeline {
    /// It covers `span` from now, in so many steps.
    pub fn new(span: Duration, steps: u32) -> Self {
        let step = (span / steps).max(Duration::from_millis(1));
        Self { step, steps: vec![0; steps as usize], overdue: 0, next: None }
    }

    fn add(&mut self, due: Timestamp, now: Timestamp) {
        if due <= now {
            self.overdue += 1;
            return;
        }
        self.next = Some(self.next.map_or(due, |next| next.min(due)));
        let step = due.0.abs_diff(now.0) / self.step.as_nanos() as u64;
        self.steps.get_mut(step as usize).into_iter().for_each(|count| *count += 1);
    }
}
