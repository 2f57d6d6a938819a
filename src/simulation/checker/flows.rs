//! A job with needs is let go or fails only once they have finished, and then without delay.

use std::time::Duration;

use super::Checker;
use crate::{
    application::{BatchReport, Bulk, BulkAction, Command, Filter, Listing, Progress, Reply, Scheduler},
    domain::{Id, Job, NeedKind, Scope, Status},
    simulation::{
        model::selections::matching,
        tally::{count, count_if},
    },
};

impl Checker {
    /// The step by which the job's needs let it go, which they must be doing now.
    pub(super) fn letting_go(&self, job: &Job) -> Progress {
        self.expect_may_be_judged(job);
        assert_eq!(self.model.state.broken(job), [""; 0], "let go, although a need is broken: {job:?}");
        count("needs met");
        count_if(
            self.model.state.needed_by(job).any(|need| need.status == Status::Failed),
            "run after a failure",
        );
        count_if(
            self.model.state.needed_by(job).any(|need| need.view().batch().is_some()),
            "run after a member",
        );
        let mut step = *Progress::keeping(job.view(), Status::Planned);
        step.state.needs_met_at = Some(self.model.now.wall);
        step
    }

    /// Whether the job may fail for its needs with this error.
    pub(super) fn may_fail_for_needs(&self, job: &Job, error: &str) -> bool {
        self.expect_may_be_judged(job);
        self.model.state.broken(job).iter().any(|id| error.contains(&format!("'{id}'")))
    }

    /// For a scheduler that is about to sleep for so long.
    pub(super) fn expect_needs_watched(&self, sleep: Option<Duration>, scheduler: &Scheduler) {
        let is_free = !self.model.trims().output && self.bulks.is_empty() && self.is_at_rest(scheduler);
        if !self.model.has_flows || !is_free || sleep.is_some_and(|time| time.is_zero()) {
            return;
        }
        let (state, runs) = (&self.model.state, &self.model.runs);
        let is_left = |job: &&Job| {
            // Failing takes a place among the open runs.
            self.model.may_be_judged(job)
                && state.needed_by(job).all(|need| !runs.contains_key(&need.id))
                && (state.broken(job).is_empty() || runs.is_empty())
        };
        assert_eq!(
            self.model.shown.values().find(is_left),
            None,
            "its needs have finished, and the scheduler sleeps"
        );
    }

    /// Whether a finished job must not be dropped.
    pub(super) fn is_kept(&self, job: &Job) -> bool {
        let (view, model) = (job.view(), &self.model);
        let is_recent =
            view.last_run_at().is_some_and(|at| at.plus(model.settings.keep_recent) > self.latest_wall);
        let mut coming = self
            .batches
            .records()
            .filter_map(|record| record.job())
            .filter(|new| new.view().waits_for_needs());
        (view.result().is_some() || view.batch().is_some()) && is_recent
            || model.state.keeps(job)
            || view.recurrence().is_none()
                && coming.any(|new| new.view().needs().any(|it| it == (NeedKind::Job, &job.id)))
    }

    pub(super) fn check_batch(&self, name: &Id, scope: &Scope, reply: &Reply) {
        let jobs = self.model.shown.values();
        let members = jobs.clone().filter(|job| job.view().batch() == Some(name));
        let counts =
            Status::ALL.map(|status| members.clone().filter(|job| job.status == status).count() as u64);
        let is_stopping = |job: &&Job| {
            job.view().is_finished()
                && self.model.running().any(|run| run.attempt.job == job.id && run.is_cancelled())
        };
        // A run closes only some time after its attempt has ended.
        let found = if let Reply::Batch(report) = reply { report.stopping } else { 0 };
        let stopping =
            (members.clone().filter(is_stopping).count() as u64).max(found.min(counts[2] + counts[3]));
        let needing = jobs.filter(|job| job.view().needs().any(|need| need == (NeedKind::Batch, name)));
        let needed_by: Vec<_> = needing.map(|job| job.id.clone()).filter(|id| scope.reaches(id)).collect();
        let exists = counts != [0; 4] || !needed_by.is_empty();
        let report = Box::new(BatchReport { name: name.clone(), counts, stopping, needed_by });
        assert_eq!(*reply, if exists { Reply::Batch(report) } else { Reply::NotFound });
        count_if(exists, "batch shown");
    }

    fn expect_may_be_judged(&self, job: &Job) {
        assert!(
            self.may_start() && self.model.may_be_judged(job),
            "judged before its needs have finished: {job:?}"
        );
        assert!(!self.batches.is_applied_in_part, "judged while a write is visible in part: {job:?}");
        // One that a short disk has stopped is over, though its refusal may still wait for a batch.
        let may_be_stopped = self.model.disk.may_seem_short;
        let storing = self.unanswered.iter().filter(|request| request.awaited_records > 0 && !may_be_stopped);
        let storing = storing.filter_map(|request| match &request.command {
            Command::Bulk(bulk) if request.has_written => Some((&**bulk, &request.scope)),
            _ => None,
        });
        let selects = |(bulk, scope): (&Bulk, &Scope)| {
            let Listing { prefix, filter, .. } = bulk.listing.clone();
            let is_retry = bulk.action == BulkAction::Retry;
            let filter = if is_retry { Filter { batch: filter.batch, ..Filter::default() } } else { filter };
            let listing =
                Listing { prefix, filter: Filter { status: None, ..filter.clone() }, ..Listing::default() };
            filter.status.is_none_or(|status| status == Status::Planned)
                && filter.late.is_none()
                && matching(&listing, scope, None, &self.model).iter().any(|it| it.id == job.id)
        };
        let mut under_way = self.bulks.values().map(|(bulk, scope)| (bulk, scope)).chain(storing);
        assert!(!under_way.any(selects), "judged while a bulk command that selects it is under way: {job:?}");
    }
}
