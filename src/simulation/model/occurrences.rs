//! The occurrences of the workload's recurring jobs, all of which have a fixed period.

use std::time::Duration;

use crate::{
    domain::{Job, Missed, Recurrence, Rhythm, Timestamp},
    simulation::workload,
};

/// The first occurrence after `time`.
pub fn next_after(job: &Job, time: Timestamp) -> Option<Timestamp> {
    let recurrence = job.view().recurrence()?;
    let period = period(recurrence).as_nanos() as i64;
    let passed = if time < recurrence.start { 0 } else { (time.0 - recurrence.start.0) / period + 1 };
    Some(Timestamp(recurrence.start.0 + passed * period)).filter(|next| !is_over_at(recurrence, *next))
}

pub fn is_over_at(recurrence: &Recurrence, time: Timestamp) -> bool {
    recurrence.until.is_some_and(|until| until < time)
}

/// When the job should start for this occurrence.
pub fn due(job: &Job, occurrence: Timestamp) -> Timestamp {
    let Some(recurrence) = job.view().recurrence() else { return occurrence };
    let due = recurrence.due(&job.id, occurrence);
    let before_next = occurrence..occurrence.plus(period(recurrence));
    assert!(before_next.contains(&due), "jitter passes the next occurrence: {job:?}");
    due
}

/// The last occurrence that is due by `now`, or else the job's own time.
pub fn latest_due(job: &Job, now: Timestamp) -> Timestamp {
    let later = |time: &Timestamp| next_after(job, *time).filter(|next| due(job, *next) <= now);
    std::iter::successors(Some(job.time), later).last().unwrap()
}

/// The occurrence that a job which is late should run, under a rule with this `max_late`.
pub fn caught_up(job: &Job, now: Timestamp, max_late: Option<Duration>) -> Timestamp {
    if !job.view().may_catch_up() {
        return job.time;
    }
    if missed(job) != Some(Missed::All) {
        return latest_due(job, now);
    }
    let is_too_late = |time| max_late.is_some_and(|late| due(job, time).plus(late) < now);
    let later = |time: &Timestamp| next_after(job, *time).filter(|_| is_too_late(*time));
    std::iter::successors(Some(job.time), later).last().unwrap()
}

/// The occurrence that follows a run which ends `now`.
pub fn after_run(job: &Job, now: Timestamp) -> Option<Timestamp> {
    let skips = missed(job) == Some(Missed::Skip);
    next_after(job, if skips { latest_due(job, Timestamp(now.0 - 1)) } else { job.time })
}

pub fn missed(job: &Job) -> Option<Missed> {
    job.view().recurrence().map(|recurrence| recurrence.missed)
}

fn period(recurrence: &Recurrence) -> Duration {
    match &recurrence.rhythm {
        Rhythm::Every(interval) => interval.period,
        Rhythm::Cron(cron) => workload::cron_period(&cron.expression),
    }
}
