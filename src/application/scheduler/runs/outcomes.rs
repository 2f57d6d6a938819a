//! What becomes of a job when an attempt ends, or cannot be made.

use super::stage::Stop;
use std::time::Duration;

use crate::{
    application::{
        ports::{Attempt, Failure, FailureKind, Finished, Moment},
        state::Progress,
    },
    domain::{
        AttemptRecord, CANCELLED, Id, Job, JobView, NextAttempt, Payload, Rule, RunError, RunState, Status,
        Timestamp, limits,
    },
};

/// The error of an attempt that a shutdown has cut off, and of a run that is then not made again.
pub const INTERRUPTED: &str = "interrupted";
pub const INTERRUPTED_FOR_GOOD: &str =
    "interrupted: ztick stopped during its run, and the delivery is at most once";

pub const LEASE_EXPIRED: &str = "lease expired";

/// The error of an attempt that a worker has failed without giving one.
pub const UNEXPLAINED: &str = "the worker reported a failure";
/// In place of a worker's or a closure's own error, if that would pass for a cancel.
const CANCELLED_BY_WORKER: &str = "cancelled by the worker";

/// Whether the job may be what kills its workers: it has failed more than once, and last by losing its lease.
pub fn is_suspect(job: JobView<'_>) -> bool {
    job.failures() >= 2 && job.error() == Some(LEASE_EXPIRED)
}

/// Gives an attempt that was stopped the error that says why.
pub fn explain(failure: &mut Failure, stop: Option<Stop>) {
    failure.error = match stop {
        Some(Stop::Interrupted) => INTERRUPTED,
        Some(Stop::Cancelled(_) | Stop::Dropped) => CANCELLED,
        None if RunError::from_text(&failure.error).is_cancel() => CANCELLED_BY_WORKER,
        None => return,
    }
    .into();
}

/// The attempt as a job's history keeps it.
pub fn record(Finished { attempt, outcome }: &Finished, serial: u64, now: Moment) -> AttemptRecord {
    // A claim may be older than this process's monotonic clock.
    let is_older = attempt.started.is_zero() && attempt.rule.target.is_worker();
    let duration = if is_older {
        now.wall.since(attempt.started_at)
    } else {
        now.monotonic.saturating_sub(attempt.started)
    };
    AttemptRecord {
        serial,
        number: attempt.number,
        rule: attempt.rule.id.clone(),
        started_at: attempt.started_at,
        duration_ns: duration.as_nanos() as u64,
        error: outcome.error().map(head),
        output: tail(&outcome.output),
    }
}

/// What an attempt makes of its job. `chance` is from 0 to 1, for the random part of a retry's wait.
pub fn after_attempt(
    job: JobView<'_>,
    finished: &Finished,
    record: AttemptRecord,
    chance: f64,
    now: Timestamp,
) -> Box<Progress> {
    let (Attempt { number, execution, .. }, error) =
        (&finished.attempt, record.error.clone().map(RunError::Failed));
    let mut progress = match next_attempt_at(job, finished, chance, now) {
        Some(at) => {
            let state = RunState {
                next_attempt: NextAttempt::from_parts(Some(at), *number),
                error,
                run_payload: kept_payload(job),
                ..RunState::after(job)
            };
            Box::new(Progress {
                id: job.own_id(),
                time: *execution,
                status: Status::Planned,
                state,
                attempt: None,
            })
        }
        None => after_run(job, error, now),
    };
    progress.state.finished_at.take_if(|_| progress.status == Status::Planned);
    progress.attempt = Some(record);
    progress
}

/// When to retry, or `None` if the run is over.
fn next_attempt_at(
    job: JobView<'_>,
    Finished { attempt, outcome }: &Finished,
    chance: f64,
    now: Timestamp,
) -> Option<Timestamp> {
    let failure = outcome.as_failure()?;
    let options = &attempt.rule.options;
    let is_by_default = failure.kind.is_turned_away() && attempt.rule.has_default_retries();
    let retries = if is_by_default { limits::TURNED_AWAY_RETRIES } else { options.retries };
    let lapses =
        if failure.kind == FailureKind::LeaseExpired && !options.at_most_once { limits::LAPSES } else { 0 };
    let is_hopeless = failure.kind == FailureKind::Final
        || failure.status.is_some_and(|status| options.no_retry.contains(&status));
    if is_hopeless || attempt.number > retries.saturating_add(lapses) {
        return None;
    }
    let wanted = match failure.retry_after {
        // It keeps its place ahead of later jobs, as far as that leaves it half of `max_late` to be claimed in.
        _ if failure.kind == FailureKind::LeaseExpired => {
            let earliest = options.max_late.map_or(job.due(), |late| now.minus(late / 2));
            job.due().max(earliest).min(now)
        }
        // Unlike a receiver, a worker is the user's own program.
        Some(asked) if attempt.rule.target.is_worker() => now.plus(asked),
        asked => now.plus(options.retry_wait(attempt.number, chance, asked)),
    };
    let at = within_run(job, wanted, attempt.execution, now);
    // Retries that nobody has asked for do not make a job later than its rule allows.
    (!is_by_default || !options.is_too_late(job.first_due(), at)).then_some(at)
}

/// For an attempt that its worker hands back for `delay`.
pub fn snoozed(job: JobView<'_>, delay: Duration, now: Timestamp) -> NextAttempt {
    NextAttempt::Snoozed { at: within_run(job, now.plus(delay), job.time, now), failures: job.failures() }
}

/// The time for a run's next attempt: as `wanted`, but not after the job's next occurrence, and not before the run was due.
fn within_run(job: JobView<'_>, wanted: Timestamp, execution: Timestamp, now: Timestamp) -> Timestamp {
    let next = job.recurrence().and_then(|recurrence| recurrence.next_after(now.max(execution)).ok()?);
    wanted.min(next.unwrap_or(Timestamp(i64::MAX))).max(job.due().min(execution))
}

/// A shutdown has cut the attempt off. It is made again at the next start, unless it is made at most once.
pub fn after_interruption(
    job: JobView<'_>,
    rule: &Rule,
    record: AttemptRecord,
    now: Timestamp,
) -> Box<Progress> {
    let mut progress = if rule.options.at_most_once {
        after_run(job, Some(RunError::Failed(INTERRUPTED_FOR_GOOD.into())), now)
    } else {
        let mut progress = mark(JobView { status: Status::Planned, ..job })
            .unwrap_or_else(|| Progress::keeping(job, Status::Planned));
        progress.state.error = record.error.clone().map(RunError::Failed);
        progress.state.finished_at = None;
        progress
    };
    progress.attempt = Some(record);
    progress
}

/// The outcome of a run whose job has been set again. Only its follow-up is stored.
pub fn after_replacement(attempt: &Attempt, record: AttemptRecord) -> Box<Progress> {
    let status = if record.error.is_some() { Status::Failed } else { Status::Executed };
    let state = RunState { error: record.error.clone().map(RunError::Failed), ..RunState::default() };
    Box::new(Progress {
        id: attempt.job.clone(),
        time: attempt.execution,
        status,
        state,
        attempt: Some(record),
    })
}

/// A cancelled job, now that its attempt has ended. The cancel may have stored that attempt as it was then.
pub fn amended(
    job: JobView<'_>,
    mut record: AttemptRecord,
    result: Option<Payload>,
    next_serial: u64,
) -> Job {
    let mut job = job.to_job();
    let detail = job.detail.get_or_insert_default();
    let is_same =
        |stored: &&AttemptRecord| (stored.number, stored.started_at) == (record.number, record.started_at);
    let stored = detail.history.last().filter(is_same).is_some().then(|| detail.history.pop()).flatten();
    record.serial = stored.map_or(next_serial, |stored| stored.serial);
    if record.error.is_some() {
        record.error = Some(CANCELLED.into());
    } else {
        detail.state.error = None;
        detail.state.result = result;
        job.status = if job.status == Status::Failed { Status::Executed } else { job.status };
    }
    detail.remember(record);
    job
}

/// The job goes on to its next occurrence, failed or not, or else it is finished.
pub fn after_run(job: JobView<'_>, error: Option<RunError>, now: Timestamp) -> Box<Progress> {
    let (next, error) =
        match job.recurrence().map_or(Ok(None), |recurrence| recurrence.after_run(job.id, job.time, now)) {
            Ok(next) => (next, error),
            Err(why) => {
                log::warn!(job = job.id; "job {} cannot repeat: {why}", job.id);
                (None, Some(RunError::Failed(format!("it cannot repeat: {why}").into())))
            }
        };
    let status = match (next, &error) {
        (Some(_), _) => Status::Planned,
        (None, None) => Status::Executed,
        (None, Some(_)) => Status::Failed,
    };
    let state = RunState { finished_at: Some(now), error, ..RunState::after(job) };
    Box::new(Progress {
        id: Id::unchecked(job.id),
        time: next.unwrap_or(job.time),
        status,
        state,
        attempt: None,
    })
}

/// Makes an outcome fit a job that has been revised since it was worked out.
pub fn revise(outcome: &mut Progress, job: JobView<'_>, now: Timestamp) {
    if (outcome.time, outcome.status) == (job.time, Status::Planned) {
        outcome.state.run_payload = kept_payload(job);
    } else if job.recurrence().is_some() {
        let ended_at = outcome.attempt.as_ref().map_or(now, |record| record.ended_at().min(now));
        let Progress { time, status, state, .. } = *after_run(job, outcome.state.error.clone(), ended_at);
        outcome.time = time;
        outcome.status = status;
        outcome.state.finished_at =
            state.finished_at.filter(|_| status != Status::Planned || outcome.attempt.is_none());
    }
}

fn kept_payload(job: JobView<'_>) -> Option<Box<Option<Payload>>> {
    job.detail?.state.run_payload.clone()
}

fn head(error: &str) -> Box<str> {
    limits::head(error, limits::ERROR_BYTES).into()
}

pub fn tail(output: &[u8]) -> Box<str> {
    // Replacing invalid bytes can make the text longer again.
    let text = String::from_utf8_lossy(&output[output.len().saturating_sub(limits::OUTPUT_BYTES)..]);
    limits::tail(&text, limits::OUTPUT_BYTES).into()
}

/// The record that holds a recurring job to its occurrence. `None` if the stored job is held to it already.
pub fn mark(job: JobView<'_>) -> Option<Box<Progress>> {
    job.recurrence().filter(|_| job.status == Status::Planned && job.may_catch_up())?;
    let mut progress = Progress::keeping(job, Status::Planned);
    progress.state.next_attempt = NextAttempt::Pinned(job.due());
    Some(progress)
}
