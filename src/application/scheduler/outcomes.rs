//! What becomes of a job when an attempt ends, or cannot be made.

use std::time::Duration;

use super::{JOBS_PER_TURN, Scheduler};
use crate::{
    application::{
        Progress,
        ports::{Event, Finished},
        schedule::{Handle, Place},
    },
    domain::{Attempt, Id, RunState, Status, Timestamp, limits},
};

impl Scheduler {
    pub(super) fn collect_outcomes(&mut self) {
        let most = self.settings.bounds.count(JOBS_PER_TURN);
        let polled = std::iter::from_fn(|| self.ports.runner.poll());
        let finished: Vec<_> = polled.take(most).collect();
        self.runs.more_finished = finished.len() == most;
        if !finished.is_empty() {
            let (now, monotonic) = (self.now(), self.monotonic());
            finished.into_iter().for_each(|finished| self.end_attempt(finished, now, monotonic));
        }
    }

    /// Fails a job's run without an attempt.
    pub(super) fn give_up(&mut self, job: Handle, reason: &str, now: Timestamp) {
        let view = self.schedule.view(job);
        self.ports.telemetry.record(Event::NotRun { job: view.id, reason });
        let progress = self.end_run(job, Some(reason.into()), now);
        self.schedule.take(job, Place::Running);
        self.runs.open(progress.id.clone(), job);
        self.runs.unstored.push_back(progress);
    }

    fn end_attempt(&mut self, Finished { run, outcome }: Finished, now: Timestamp, monotonic: Duration) {
        self.slots.release(&run.rule);
        let is_orphan = self.close_orphan(&run.job);
        let job = self.running_job(&run.job).filter(|_| !is_orphan);
        if outcome.is_withdrawn {
            match job {
                Some(job) => {
                    self.runs.unstored.push_back(Progress::keeping(self.schedule.view(job), Status::Planned))
                }
                None if is_orphan => {}
                None => self.close_run(&run.job),
            }
            return;
        }
        let detail = job.and_then(|job| self.schedule.detail(job));
        let attempt = Attempt {
            serial: detail.map_or(0, |detail| detail.next_serial()),
            number: run.attempt,
            rule: run.rule.id.clone(),
            started_at: run.started_at,
            duration: monotonic.saturating_sub(run.started),
            error: outcome.error.as_deref().map(head),
            output: tail(&outcome.output),
        };
        self.ports.telemetry.record(Event::AttemptEnded { run: &run, attempt: &attempt });
        if is_orphan {
            return;
        }
        let Some(job) = job else { return self.close_run(&run.job) };
        let (options, error) = (&run.rule.options, attempt.error.clone());
        let mut progress = if error.is_some() && run.attempt <= options.retries {
            let wait = options.retry_wait(run.attempt, self.rng.f64(), outcome.retry_after);
            let retry_at = Some(now.plus(wait).max(run.execution));
            let state = RunState { failures: run.attempt, retry_at, finished_at: None, error };
            Box::new(Progress {
                id: run.job,
                time: run.execution,
                status: Status::Planned,
                state,
                attempt: None,
            })
        } else {
            self.end_run(job, error, now)
        };
        progress.attempt = Some(attempt);
        self.runs.unstored.push_back(progress);
    }

    /// The job goes on to its next occurrence, failed or not, or else it is finished.
    fn end_run(&self, job: Handle, error: Option<Box<str>>, now: Timestamp) -> Box<Progress> {
        let view = self.schedule.view(job);
        let (next, error) =
            match view.recurrence().map_or(Ok(None), |recurrence| recurrence.next_after(view.time)) {
                Ok(next) => (next, error),
                Err(why) => {
                    log::warn!("job {} cannot repeat: {why}", view.id);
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
            id: Id::unchecked(view.id),
            time: next.unwrap_or(view.time),
            status,
            state,
            attempt: None,
        })
    }
}

fn head(error: &str) -> Box<str> {
    let end = (0..=error.len().min(limits::ERROR_BYTES)).rfind(|at| error.is_char_boundary(*at));
    error[..end.unwrap_or(0)].into()
}

fn tail(output: &[u8]) -> Box<str> {
    let last_bytes = |length: usize| length.saturating_sub(limits::OUTPUT_BYTES);
    // Replacing invalid bytes can make the text longer again.
    let text = String::from_utf8_lossy(&output[last_bytes(output.len())..]);
    let start = (last_bytes(text.len())..=text.len()).find(|at| text.is_char_boundary(*at));
    text[start.unwrap_or(text.len())..].into()
}
