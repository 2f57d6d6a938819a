//! The history's entries for attempts, and for runs that had none.

use crate::{
    application::{
        ports::{Attempt, Importance, Ports},
        slices::{Allowance, Cost},
    },
    domain::{AttemptRecord, Entry, HistoryEvent, Id, JobView, Rhythm, Rule, Timestamp},
};

/// Counting a cron expression's occurrences means finding each, so the count stops here.
const MOST_COUNTED: usize = 100;

/// `job` is `None` if it has been replaced or removed.
pub fn remember_attempt(
    attempt: &Attempt,
    record: &AttemptRecord,
    worker: Option<&Id>,
    job: Option<JobView<'_>>,
    ports: &mut Ports,
) {
    let is_shown_by_job = record.error.is_none() && job.is_some_and(|job| job.recurrence().is_none());
    ports.remember(if is_shown_by_job { Importance::Low } else { Importance::High }, |at| Entry {
        run_id: Some(attempt.id()),
        execution: Some(attempt.execution),
        worker: worker.cloned(),
        ..Entry::of_attempt(&attempt.job, record, at)
    });
}

/// For a run that ends without an attempt.
pub fn remember_missed_run(job: JobView<'_>, rule: Option<&Rule>, reason: &str, ports: &mut Ports) {
    ports.remember(Importance::High, |at| Entry {
        run_id: Some(job.run_id()),
        ..missed(job.id, job.time, rule, reason, at)
    });
}

/// For the occurrences of a recurring job from `first` on and before `end`, if there are any.
pub fn remember_passed_over(
    job: JobView<'_>,
    (first, end): (Timestamp, Timestamp),
    rule: Option<&Rule>,
    allowance: &mut Allowance,
    ports: &mut Ports,
) {
    let Some(recurrence) = job.recurrence().filter(|_| first < end) else { return };
    ports.remember(Importance::High, |at| {
        let count = recurrence.count_before(first, end, MOST_COUNTED);
        let is_cut = count == MOST_COUNTED as u64 && matches!(recurrence.rhythm, Rhythm::Cron(_));
        allowance.spend(Cost::of_recurrence(job.detail) * MOST_COUNTED.min(count as usize));
        let more = if is_cut { ", and perhaps more than are counted here" } else { "" };
        let reason = format!("passed over, since the job could not start in time{more}");
        Entry {
            count: Some(count),
            time_before: Some(first),
            time_after: Some(end),
            ..missed(job.id, first, rule, &reason, at)
        }
    });
}

fn missed(id: &str, execution: Timestamp, rule: Option<&Rule>, reason: &str, at: Timestamp) -> Entry {
    Entry {
        rule: rule.map(|rule| rule.id.clone()),
        execution: Some(execution),
        error: Some(reason.into()),
        count: Some(1),
        ..Entry::new(HistoryEvent::Missed, id, at)
    }
}
