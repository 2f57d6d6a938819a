//! Clients' cancels and retries. Like any write, each changes its job only once it is stored.

use std::time::Duration;

use super::{
    Moment,
    batch::Answer,
    writes::{Writes, left_files_refusal},
};
use crate::{
    application::{
        Admission, Code, Command, Progress, Record, Refusal, Reply,
        ports::Runner,
        schedule::{Handle, Place, Unpacked},
    },
    domain::{Id, JobView, NextAttempt, RunError, RunState, Status, Timestamp},
};

/// A write that also concerns the runs.
pub struct Stops<'a> {
    pub writes: Writes<'a>,
    pub runner: &'a mut dyn Runner,
    pub now: Moment,
}

/// A cancel that comes this soon after the last one is taken for a repeat of it, and not for one of the next run.
const REPEAT: Duration = Duration::from_secs(60);

/// When a recurring job's last run was cancelled, if its next has not come. The attempt may have succeeded all the same.
pub fn cancelled_at(job: JobView<'_>, now: Timestamp) -> Option<Timestamp> {
    let is_from_cancel = job.status == Status::Planned
        && job.time > now
        && matches!(job.detail?.state.error, None | Some(RunError::Cancelled));
    job.detail?.state.finished_at.filter(|_| is_from_cancel)
}

impl<'a> Stops<'a> {
    pub fn new(writes: Writes<'a>, runner: &'a mut dyn Runner) -> Self {
        let now = Moment { wall: writes.clock.now(), monotonic: writes.clock.monotonic() };
        Self { writes, runner, now }
    }

    /// `Done` at once if it has nothing to store.
    pub fn cancel(&mut self, id: Id) -> Result<Admission, Refusal> {
        if self.must_wait(&id) {
            return Ok(Admission::Busy(Command::CancelJob(id)));
        }
        let schedule = &*self.writes.schedule;
        let (job, shown) = (schedule.find(&id), Admission::Now(Reply::Done));
        let unpacked = job.map(|job| schedule.job(job));
        match job.zip(unpacked.as_ref().map(Unpacked::view)) {
            found if self.writes.runs.has_stray(&id, found.map(|(_, view)| view)) => {
                self.writes.runs.drop_stray(&id, self.runner);
                Ok(shown)
            }
            None if self.writes.runs.attempt(&id).is_some() => Ok(shown),
            None => Ok(Admission::Now(Reply::NotFound)),
            Some((_, view)) if view.is_finished() => Err(Refusal::new(
                Code::Conflict,
                format!("the job has finished: it is {}", view.status.name()),
            )),
            Some((_, view))
                if cancelled_at(view, self.now.wall).is_some_and(|at| self.now.wall < at.plus(REPEAT)) =>
            {
                Err(Refusal::new(
                    Code::Conflict,
                    "its last run was cancelled less than a minute ago; to skip the next run too, ask again after that minute",
                ))
            }
            Some((job, _)) => {
                let record = self.cancelling(job)?;
                Ok(self.write(id, record, Command::CancelJob))
            }
        }
    }

    pub fn retry(&mut self, id: Id) -> Result<Admission, Refusal> {
        if self.must_wait(&id) {
            return Ok(Admission::Busy(Command::RetryJob(id)));
        }
        let Some(job) = self.writes.schedule.find(&id) else { return Ok(Admission::Now(Reply::NotFound)) };
        match self.writes.schedule.status(job) {
            Status::Failed if self.writes.schedule.job(job).view().has_left_files() => {
                Err(left_files_refusal(&id))
            }
            Status::Failed => {
                let record = self.retrying(job)?;
                Ok(self.write(id, record, Command::RetryJob))
            }
            status => Err(Refusal::new(
                Code::Conflict,
                format!("the job is {}, and only a failed one can be retried", status.name()),
            )),
        }
    }

    /// The record, which the caller must write. `None` if it has to wait for the disk.
    pub fn cancelling(&mut self, job: Handle) -> Result<Option<Record>, Refusal> {
        let record =
            Record::Progress(self.writes.runs.cancelling(job, self.now, self.writes.schedule, self.runner));
        // It takes the room that is kept for the run's outcome, so a hung job can be stopped on a full disk.
        if self.writes.schedule.place(job) == Place::Running {
            return Ok(Some(record));
        }
        let record = self.within_disk(record)?;
        if record.is_some() {
            self.writes.schedule.take(job, Place::Leaving);
        }
        Ok(record)
    }

    /// As `cancelling`. The job keeps its time, and so its run id, and does not run before that time.
    pub fn retrying(&mut self, job: Handle) -> Result<Option<Record>, Refusal> {
        let (id, time) = (Id::unchecked(self.writes.schedule.id(job)), self.writes.schedule.time(job));
        let state =
            RunState { next_attempt: NextAttempt::Pinned(time.max(self.now.wall)), ..RunState::default() };
        self.within_disk(Record::Progress(Box::new(Progress {
            id,
            time,
            status: Status::Planned,
            state,
            attempt: None,
        })))
    }

    fn within_disk(&mut self, record: Record) -> Result<Option<Record>, Refusal> {
        let (Writes { disk, journal, compaction, .. }, bytes) =
            (&mut self.writes, record.weight_bytes() as i64);
        Ok(disk.admits(bytes, |_| bytes, journal, compaction)?.then_some(record))
    }

    fn must_wait(&mut self, id: &str) -> bool {
        !self.writes.has_room() || self.writes.journal.job_fate(id).is_some()
    }

    fn write(&mut self, id: Id, record: Option<Record>, command: fn(Id) -> Command) -> Admission {
        match record {
            Some(record) => self.writes.write([record], Answer::Job(id, self.writes.namespace.clone())),
            None => Admission::Busy(command(id)),
        }
    }
}
