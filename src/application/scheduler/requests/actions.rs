//! What each `JobAction` does. Like any write, it changes its job only once it is stored.

use std::time::Duration;

use super::writes::{Writes, file_job_refusal};
use crate::{
    application::{
        api::{Admission, Cancel, JobAction, Refusal, Reply},
        ports::Importance,
        scheduler::{flows::broken_need, storage::Answer},
        state::{Handle, Place, Progress, Record, StoredSize, Unpacked},
    },
    domain::{
        Entry, HistoryEvent, Id, Job, JobView, Missed, NextAttempt, RunError, RunId, RunState, Status,
        Timestamp, excerpt,
    },
};

/// A cancel that comes this soon after the last one is taken for a repeat of it, and not for one of the next run.
const REPEAT: Duration = Duration::from_secs(60);

impl Writes<'_> {
    /// Returns `None` if the action has to wait for a batch.
    pub fn act(&mut self, action: JobAction, id: &Id) -> Result<Option<Admission>, Refusal> {
        // Only a removal does not depend on how the job is stored.
        if action != JobAction::Remove && self.storage.queue.pending_change(id).is_some() {
            return Ok(None);
        }
        match (action, self.schedule.find(id)) {
            (JobAction::Remove, _) => self.remove(id).map(Some),
            (JobAction::Cancel, _) => self.cancel(id, Cancel::default()),
            (_, None) => Ok(Some(Admission::Now(Reply::NotFound))),
            (JobAction::Run, Some(job)) => self.run_now(id, job),
            (JobAction::Retry, Some(job)) => self.retry(id, job),
            (JobAction::Pause, Some(job)) => self.set_paused(job, true),
            (JobAction::Resume, Some(job)) => self.set_paused(job, false),
        }
    }

    /// The record that cancels the job, which the caller must write. `None` if it has to wait for the disk.
    pub fn cancelling(&mut self, job: Handle) -> Result<Option<Record>, Refusal> {
        let cancel = self.runs.cancelling(job, self.ports.now(), self.schedule, &*self.ports.runner);
        let record = Record::Progress(cancel);
        // It takes the space that is kept for the run's outcome, so a hung job can be stopped on a full disk.
        if self.schedule.place(job) == Place::Running {
            return Ok(Some(record));
        }
        let record = self.within_disk(record)?;
        if record.is_some() {
            self.schedule.take(job, Place::Leaving);
        }
        Ok(record)
    }

    /// As `cancelling`, for a retry. The job keeps its time, and so its run id, and does not run before that time.
    /// If its needs have never let it go, it waits for them again.
    pub fn retrying(&mut self, job: Handle) -> Result<Option<Record>, Refusal> {
        let (id, time) = (Id::unchecked(self.schedule.id(job)), self.schedule.time(job));
        let failed = self.schedule.job(job);
        let mut state = RunState::after(failed.view());
        if !failed.view().has_unmet_needs() {
            state.next_attempt = NextAttempt::Pinned(time.max(self.ports.clock.now()));
        }
        let progress = Progress { id, time, status: Status::Planned, state, attempt: None };
        self.within_disk(Record::Progress(Box::new(progress)))
    }

    fn remove(&mut self, id: &Id) -> Result<Admission, Refusal> {
        if self.schedule.declared.contains_key(id) {
            return Err(file_job_refusal(id));
        }
        let size = self.storage.queue.coming_size(id, self.schedule);
        if size.jobs == 0 {
            return Ok(self.refuse_for_job(id, Reply::NotFound));
        }
        self.storage.queue.shrink(id, size, self.schedule);
        Ok(self.write(Some(Record::RemoveJob(id.clone())), Answer::Fixed(Reply::Done)))
    }

    /// Returns what `act` does. It answers `Done` at once if there is only an attempt to stop, and nothing to store.
    pub fn cancel(
        &mut self,
        id: &Id,
        Cancel { run_id, is_forced }: Cancel,
    ) -> Result<Option<Admission>, Refusal> {
        if self.storage.queue.pending_change(id).is_some() {
            return Ok(None);
        }
        let job = self.schedule.find(id);
        let (unpacked, now) = (job.map(|job| self.schedule.job(job)), self.ports.clock.now());
        let view = unpacked.as_ref().map(Unpacked::view);
        let is_meant = |run: RunId| run_id.is_none_or(|meant| meant == run);
        let is_attempt_meant = self.runs.attempt(id).is_some_and(|begun| is_meant(begun.run_id(id)));
        if is_forced && is_attempt_meant && self.runs.has_cancelled_claim(id) {
            return Ok(Some(Admission::Now(Reply::Done)));
        }
        if is_attempt_meant && self.runs.has_detached_attempt(id, view) {
            self.runs.stop_detached_attempt(id, &mut *self.ports.runner);
            self.ports.remember(Importance::High, |at| {
                Entry::of_change(HistoryEvent::Cancelled, id, self.author, at)
            });
            return Ok(Some(Admission::Now(Reply::Done)));
        }
        let Some((job, view)) = job.zip(view) else {
            let reply = if is_attempt_meant { Reply::Done } else { Reply::NotFound };
            return Ok(Some(Admission::Now(reply)));
        };
        if !is_meant(view.run_id()) {
            return Err(refusal!(Conflict, "that is not the job's current run, which is {}", view.run_id()));
        }
        if view.is_finished() {
            return Err(finished_refusal(view.status));
        }
        if run_id.is_none() && cancelled_at(view, now).is_some_and(|at| now < at.plus(REPEAT)) {
            return Err(refusal!(
                Conflict,
                "its last run was cancelled less than a minute ago; to skip the next run too, ask again after that minute"
            ));
        }
        let answer = if is_forced { Answer::ForcedCancel } else { Answer::Job };
        Ok(self
            .cancelling(job)?
            .map(|record| self.write([record], answer(id.clone(), self.namespace.clone()))))
    }

    fn run_now(&mut self, id: &Id, job: Handle) -> Result<Option<Admission>, Refusal> {
        let job = self.schedule.job(job);
        let job = job.view();
        if job.status == Status::Triggered {
            return Err(refusal!(Conflict, "the job is running; ask again when it has finished"));
        }
        if job.has_left_files() {
            return Err(left_files_refusal(id));
        }
        // The run id comes from the time, so the time must move even if the clock has not.
        let now = self.ports.clock.now();
        // It must also not be a time that `Schedule::retime` would take for an occurrence under a zone's old rules, and move.
        let looks_moved = job.recurrence().is_some_and(|recurrence| recurrence.by_present_rules(now) != now);
        let time = Timestamp(now.0 - i64::from(now == job.time || looks_moved));
        // The job is wanted now, whatever its jitter or its rule for missed occurrences.
        let is_held_to_it = job
            .recurrence()
            .is_some_and(|recurrence| recurrence.jitter_ms > 0 || recurrence.missed == Missed::Skip);
        let next_attempt = if is_held_to_it { NextAttempt::Pinned(time) } else { NextAttempt::OnSchedule };
        let needs_met_at = job.has_needs().then_some(time);
        let state = RunState { next_attempt, needs_met_at, ..RunState::default() };
        let mut put = without_skipped(job, time, &state);
        if job.has_needs() && !job.wants_its_needs() {
            // Since it has run, one of its needs may have come to need it.
            let again = put.insert(Job { time, status: Status::Planned, ..job.to_job() });
            again.detail.get_or_insert_default().state = state.clone();
            if !self.flows.admits_links([&*again].into_iter(), self.schedule, &mut self.storage.queue)? {
                return Ok(None);
            }
        }
        let progress = Progress { id: id.clone(), time, status: Status::Planned, state, attempt: None };
        let record = put.map_or(Record::Progress(Box::new(progress)), Record::PutJob);
        if !self.storage.logfile.admits(record.stored_bytes() as i64, |_| 0, &mut self.storage.queue)? {
            return Ok(None);
        }
        Ok(Some(self.write_and_show(id, record)))
    }

    fn retry(&mut self, id: &Id, job: Handle) -> Result<Option<Admission>, Refusal> {
        let unpacked = self.schedule.job(job);
        let view = unpacked.view();
        match (view.status, view.has_unmet_needs().then(|| broken_need(view, self.schedule)).flatten()) {
            (Status::Failed, _) if view.has_left_files() => Err(left_files_refusal(id)),
            // The client's earlier requests may have mended the need.
            (Status::Failed, Some(_)) if self.behind => Ok(None),
            (Status::Failed, Some(cause)) => Err(refusal!(
                Conflict,
                "{cause}; mend that first, retry the whole flow in bulk, or run this job without its needs"
            )),
            (Status::Failed, None) => Ok(self.retrying(job)?.map(|record| self.write_and_show(id, record))),
            (status, _) => {
                Err(refusal!(Conflict, "the job is {}, and only a failed one can be retried", status.name()))
            }
        }
    }

    /// Answers `Done` at once if the job is that way already.
    fn set_paused(&mut self, job: Handle, is_paused: bool) -> Result<Option<Admission>, Refusal> {
        let old = self.schedule.stored(job);
        let old = old.view();
        if old.is_paused() == is_paused && !self.is_in_doubt() {
            return Ok(Some(Admission::Now(Reply::Done)));
        }
        if old.is_finished() && is_paused && !old.is_paused() {
            return Err(finished_refusal(old.status));
        }
        self.revise(old.to_job().paused(is_paused))
    }

    fn within_disk(&mut self, record: Record) -> Result<Option<Record>, Refusal> {
        Ok(self.storage.admits_record(&record)?.then_some(record))
    }

    fn write_and_show(&mut self, id: &Id, record: Record) -> Admission {
        self.write([record], Answer::Job(id.clone(), self.namespace.clone()))
    }
}

/// When a recurring job's last run was cancelled, if its next has not come. The attempt may have succeeded all the same.
pub fn cancelled_at(job: JobView<'_>, now: Timestamp) -> Option<Timestamp> {
    let is_from_cancel = job.status == Status::Planned
        && job.time > now
        && matches!(job.detail?.state.error, None | Some(RunError::Cancelled));
    job.detail?.state.finished_at.filter(|_| is_from_cancel)
}

fn finished_refusal(status: Status) -> Refusal {
    refusal!(Conflict, "the job has finished: it is {}", status.name())
}

fn left_files_refusal(id: &str) -> Refusal {
    refusal!(
        Conflict,
        "the job {} is in no file any more; put it back and send SIGHUP, or set it anew",
        excerpt(id)
    )
}

/// For `RUN` on a recurring job whose coming occurrences a client has cancelled: the job, due `now`, with its rhythm
/// starting after those occurrences so that they stay cancelled. `None` for any other job.
fn without_skipped(job: JobView<'_>, now: Timestamp, state: &RunState) -> Option<Job> {
    let recurrence = job.recurrence().filter(|_| job.status == Status::Planned)?;
    recurrence.next_after(now).ok()?.filter(|next| *next < job.time)?;
    // The job's time must be an occurrence. After the clock has gone back, it may be the time of an earlier `RUN`.
    recurrence.next_after(Timestamp(job.time.0 - 1)).ok()?.filter(|next| *next == job.time)?;
    let mut changed = Job { time: now, ..job.to_job() };
    let detail = changed.detail.as_mut()?;
    (detail.recurrence.as_mut()?.start, detail.state) = (job.time, state.clone());
    Some(changed)
}
