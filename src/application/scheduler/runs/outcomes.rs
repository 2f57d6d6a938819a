//! What becomes of a job when an attempt ends, or cannot be made.

use crate::{
    application::{
        Progress,
        ports::{Finished, Run},
        scheduler::Moment,
    },
    domain::{Attempt, Id, JobView, RunState, Status, Timestamp, limits},
};

/// The attempt as a job's history keeps it.
pub fn attempt(Finished { run, outcome }: &Finished, serial: u64, now: Moment) -> Attempt {
    Attempt {
        serial,
        number: run.attempt,
        rule: run.rule.id.clone(),
        started_at: run.started_at,
        duration: now.monotonic.saturating_sub(run.started),
        error: outcome.error.as_deref().map(head),
        output: tail(&outcome.output),
    }
}

/// `chance` is from 0 to 1, for the random part of a retry's wait.
pub fn after_attempt(
    job: JobView<'_>,
    finished: &Finished,
    attempt: Attempt,
    chance: f64,
    now: Timestamp,
) -> Box<Progress> {
    let (Run { rule, attempt: number, execution, .. }, error) = (&finished.run, attempt.error.clone());
    let mut progress = if error.is_some() && *number <= rule.options.retries {
        let wait = rule.options.retry_wait(*number, chance, finished.outcome.retry_after);
        let retry_at = Some(now.plus(wait).max(*execution));
        let state = RunState { failures: *number, retry_at, finished_at: None, error };
        Box::new(Progress {
            id: Id::unchecked(job.id),
            time: *execution,
            status: Status::Planned,
            state,
            attempt: None,
        })
    } else {
        after_run(job, error, now)
    };
    progress.attempt = Some(attempt);
    progress
}

/// The job goes on to its next occurrence, failed or not, or else it is finished.
pub fn after_run(job: JobView<'_>, error: Option<Box<str>>, now: Timestamp) -> Box<Progress> {
    let (next, error) = match job.recurrence().map_or(Ok(None), |recurrence| recurrence.next_after(job.time))
    {
        Ok(next) => (next, error),
        Err(why) => {
            log::warn!("job {} cannot repeat: {why}", job.id);
            (None, Some(format!("it cannot repeat: {why}").into()))
        }
    };
    let status = match (next, &error) {
        (Some(_), _) => Status::Planned,
        (None, None) => Status::Executed,
        (None, Some(_)) => Status::Failed,
    };
    let state = RunState { finished_at: next.is_none().then_some(now), error, ..RunState::default() };
    Box::new(Progress {
        id: Id::unchecked(job.id),
        time: next.unwrap_or(job.time),
        status,
        state,
        attempt: None,
    })
}

fn head(error: &str) -> Box<str> {
    limits::head(error, limits::ERROR_BYTES).into()
}

fn tail(output: &[u8]) -> Box<str> {
    let last_bytes = |length: usize| length.saturating_sub(limits::OUTPUT_BYTES);
    // Replacing invalid bytes can make the text longer again.
    let text = String::from_utf8_lossy(&output[last_bytes(output.len())..]);
    let start = (last_bytes(text.len())..=text.len()).find(|at| text.is_char_boundary(*at));
    text[start.unwrap_or(text.len())..].into()
}
