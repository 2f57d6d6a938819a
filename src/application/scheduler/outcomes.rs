//! From the end of an attempt to its stored outcome.
//!
//! A run stays open until then. So an id never runs twice at once, and a job that is `Running` is
//! known not to have been replaced since its run began.

use std::collections::VecDeque;

use foldhash::HashSet;

use super::Scheduler;
use crate::{
    application::{
        Progress, Record,
        ports::{Event, Finished},
        schedule::{Handle, Place},
    },
    domain::{Attempt, Id, RunState, Status, Timestamp, limits},
};

#[derive(Default)]
pub struct Runs {
    open: HashSet<Id>,
    /// Outcomes that are not in a batch yet.
    unstored: VecDeque<Box<Progress>>,
    /// The last turn may have left finished attempts with the runner.
    pub more_finished: bool,
}

impl Runs {
    pub fn is_empty(&self) -> bool {
        self.open.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.open.len() >= limits::OPEN_RUNS
    }

    pub fn is_open(&self, id: &str) -> bool {
        self.open.contains(id)
    }

    pub fn open(&mut self, id: Id) {
        self.open.insert(id);
    }
}

impl Scheduler {
    pub(super) fn collect_outcomes(&mut self) {
        self.runs.more_finished = (0..limits::JOBS_PER_TURN)
            .all(|_| self.ports.runner.poll().map(|finished| self.end_attempt(finished)).is_some());
    }

    /// Fails a due job without an attempt.
    pub(super) fn give_up(&mut self, job: Handle, reason: &str, now: Timestamp) {
        let view = self.schedule.view(job);
        self.ports.telemetry.record(Event::NotRun { job: view.id, reason });
        let progress = self.conclude(job, Some(reason.into()), now);
        self.schedule.take(job, Place::Running);
        self.runs.open(progress.id.clone());
        self.runs.unstored.push_back(progress);
    }

    /// Moves waiting outcomes into the open batch.
    pub(super) fn store_outcomes(&mut self) {
        if self.retry_writes_at.is_some() {
            return;
        }
        for _ in 0..self.runs.unstored.len().min(limits::BATCH_OWN_WRITES + limits::BATCH_REQUESTS) {
            let Some(progress) =
                self.journal.has_room_for_own().then(|| self.runs.unstored.pop_front()).flatten()
            else {
                break;
            };
            if self.running_job(&progress.id).is_none() {
                self.close_run(&progress.id);
            } else if self.journal.job_fate(&progress.id).is_some() {
                // A client's write may yet replace the job, or fail and leave it to this outcome.
                self.runs.unstored.push_back(progress);
            } else {
                self.journal.write_own(Record::Progress(progress));
            }
        }
    }

    pub(super) fn apply_own(&mut self, record: Record) {
        if let Record::Progress(progress) = &record {
            self.runs.open.remove(&progress.id);
            self.slots.note_room();
        }
        self.schedule.apply(record);
    }

    pub(super) fn reject_own(&mut self, record: Record) {
        if let Record::Progress(progress) = record {
            self.runs.unstored.push_back(progress);
        }
    }

    fn end_attempt(&mut self, Finished { run, outcome }: Finished) {
        self.slots.release(&run.rule);
        let job = self.running_job(&run.job);
        let detail = job.and_then(|job| self.schedule.view(job).detail);
        let attempt = Attempt {
            serial: detail.map_or(0, |detail| detail.next_serial()),
            number: run.attempt,
            rule: run.rule.id.clone(),
            started_at: run.started_at,
            duration: self.monotonic().saturating_sub(run.started),
            error: outcome.error.as_deref().map(head),
            output: tail(&outcome.output),
        };
        self.ports.telemetry.record(Event::AttemptEnded { run: &run, attempt: &attempt });
        let Some(job) = job else { return self.close_run(&run.job) };
        let mut progress = self.conclude(job, attempt.error.clone(), self.now());
        progress.attempt = Some(attempt);
        self.runs.unstored.push_back(progress);
    }

    /// What becomes of a job whose run has ended.
    fn conclude(&self, job: Handle, error: Option<Box<str>>, now: Timestamp) -> Box<Progress> {
        let view = self.schedule.view(job);
        Box::new(Progress {
            id: Id::unchecked(view.id),
            time: view.time,
            status: if error.is_some() { Status::Failed } else { Status::Executed },
            state: RunState { finished_at: Some(now), error },
            attempt: None,
        })
    }

    /// `None` if the job was replaced or removed since its run began.
    fn running_job(&self, id: &str) -> Option<Handle> {
        self.schedule.find(id).filter(|job| self.schedule.place(*job) == Place::Running)
    }

    /// Ends a run whose job is no longer there, and lets its successor start.
    fn close_run(&mut self, id: &str) {
        self.runs.open.remove(id);
        self.slots.note_room();
        if let Some(job) = self.schedule.find(id).filter(|job| self.schedule.place(*job) == Place::Parked) {
            self.schedule.requeue(job);
        }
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
