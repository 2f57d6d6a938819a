//! Which jobs a listing shows, and which a bulk command takes.

use super::Model;
use crate::{
    application::{Bulk, BulkAction, Listing, Order},
    domain::{Id, Job, Scope, Status, Timestamp},
};

/// The jobs that match, from where the listing is up to `until`.
pub fn matching<'a>(asked: &Listing, scope: &Scope, until: Option<&Id>, model: &'a Model) -> Vec<&'a Job> {
    let filter = &asked.filter;
    let matches = |job: &&Job| {
        job.id.starts_with(&*asked.prefix)
            && job.id.starts_with(&*scope.namespace)
            && asked.after.as_ref().is_none_or(|after| job.id > *after)
            && until.is_none_or(|until| job.id <= *until)
            && filter.batch.as_deref().is_none_or(|name| job.view().batch() == Some(name))
            && filter.status.is_none_or(|status| status == job.status)
            && filter.failing.is_none_or(|failing| {
                failing == (job.status == Status::Failed || job.view().error().is_some())
            })
            && filter.cancelled.is_none_or(|cancelled| cancelled == is_cancelled(job))
            && filter.late.is_none_or(|(_, time)| {
                !job.view().is_finished() && !job.view().waits_for_needs() && job.view().run_due() <= time
            })
            && filter.since.is_none_or(|since| last_run_at(job).is_some_and(|at| at >= since))
            && filter.before.is_none_or(|before| last_run_at(job).is_some_and(|at| at < before))
    };
    model.shown.values().filter(matches).collect()
}

/// One slice of a listing has exactly the jobs that lie between where it was and where it is.
pub fn check_slice(asked: &Listing, scope: &Scope, until: Option<&Id>, rows: &[Job], model: &Model) {
    let mut expected = matching(asked, scope, until, model);
    if let Some(ranking) = &asked.ranking {
        let rank = |job: &Job| match ranking.order {
            Order::Next => (job.status == Status::Planned).then(|| job.view().due().0),
            Order::Recent => last_run_at(job).map(|at| -at.0),
        };
        expected.retain(|job| rank(job).is_some());
        expected.sort_by_key(|job| rank(job));
        expected.truncate(100);
    }
    // Not the history, of which a write in the same turn may have dropped some to make room.
    let brief = |job: &Job| (job.id.clone(), job.time, job.status);
    let expected: Vec<_> =
        expected.into_iter().take(asked.limit.unwrap_or(u64::MAX) as usize).map(brief).collect();
    assert_eq!(rows.iter().map(brief).collect::<Vec<_>>(), expected, "wrong rows for {asked:?}");
}

/// The jobs that a bulk command takes, from where it is up to `until`.
pub fn for_bulk<'a>(bulk: &Bulk, scope: &Scope, until: Option<&Id>, model: &'a Model) -> Vec<&'a Id> {
    let fits = |job: &&Job| match bulk.action {
        BulkAction::Remove => !model.files.jobs.contains_key(&job.id),
        BulkAction::Retry => {
            job.status == Status::Failed
                && is_cancelled(job) == (bulk.listing.filter.cancelled == Some(true))
                && !job.view().has_left_files()
        }
        BulkAction::Cancel => !job.view().is_finished() && !awaits_run_after_cancel(job, model.now.wall),
    };
    matching(&bulk.listing, scope, until, model).into_iter().filter(fits).map(|job| &job.id).collect()
}

/// Whether a ceiling may drop the job, unless it is kept.
pub fn is_expendable(job: &Job) -> bool {
    job.status == Status::Executed || job.status == Status::Failed && is_cancelled(job)
}

pub fn awaits_run_after_cancel(job: &Job, now: Timestamp) -> bool {
    job.status == Status::Planned
        && job.time > now
        && job.view().error().is_none_or(|error| error == "cancelled")
        && job.detail.as_ref().is_some_and(|detail| detail.state.finished_at.is_some())
}

fn is_cancelled(job: &Job) -> bool {
    job.view().error().is_some_and(|error| error.starts_with("cancelled"))
}

fn last_run_at(job: &Job) -> Option<Timestamp> {
    job.view().last_run_at().or(job.view().is_finished().then_some(job.time))
}

/// Whether a run has left it something that no ceiling drops, unless the whole job can make way.
pub fn takes_room(job: &Job) -> bool {
    job.view().error().is_some() || job.view().result().is_some()
}
