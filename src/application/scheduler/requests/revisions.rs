//! Writes that keep a job's run and history, and so must start from the job as it is stored.

use super::writes::Writes;
use crate::{
    application::{
        api::{Admission, Change, Condition, Refusal, Reply},
        scheduler::storage::{Answer, NOBODY, PendingChange},
        state::{Place, Record, Unpacked},
    },
    domain::NewJob,
};

impl Writes<'_> {
    /// Sets jobs of which `Condition::revises` holds. Answers `Done` at once if nothing differs, and `None` if it has to wait for a batch.
    pub fn set_changed(
        &mut self,
        jobs: &[NewJob],
        condition: Condition,
    ) -> Result<Option<Admission>, Refusal> {
        let (mut records, mut must_wait) = (Vec::new(), false);
        for new in jobs {
            must_wait |= self
                .storage
                .queue
                .pending_change(&new.job.id)
                .is_some_and(|change| change != PendingChange::Advanced);
            let change = if condition.is_changed_for(new) {
                self.change_for(new)
            } else {
                Change::Replace(new.job.clone())
            };
            let old = self.schedule.find(&new.job.id).filter(|_| new.job.view().deadline().is_some());
            let old = old.map(|old| self.schedule.job(old));
            records.extend(match change.debounced(old.as_ref().map(Unpacked::view)) {
                Change::None => self.stored_again(&new.job.id),
                Change::Revise(job) => Some(Record::ReviseJob(job)),
                Change::Replace(job) => Some(Record::PutJob(job)),
            });
        }
        if must_wait {
            return Ok(None);
        }
        self.revise(records)
    }

    /// Answers a write that leaves its job as it is stored. It returns what `set_changed` does.
    pub fn confirm(&mut self, id: &str) -> Result<Option<Admission>, Refusal> {
        self.revise(self.stored_again(id).into_iter().collect())
    }

    pub fn change_for(&self, new: &NewJob) -> Change {
        let old = self.schedule.find(&new.job.id);
        let is_running = old.is_some_and(|old| self.schedule.place(old) == Place::Running);
        let old = old.map(|old| self.schedule.stored(old));
        Change::between(old.as_ref().map(Unpacked::view), is_running, new, self.ports.clock.now())
    }

    /// After a failed batch, storage may hold a change that memory does not, until the next batch is stored. Files are
    /// applied again at each start, so that matters only to a client.
    pub fn is_in_doubt(&self) -> bool {
        self.storage.queue.failure().is_some() && self.client != NOBODY
    }

    fn stored_again(&self, id: &str) -> Option<Record> {
        let job = self.schedule.find(id).filter(|_| self.is_in_doubt())?;
        Some(Record::ReviseJob(self.schedule.stored(job).into_job()))
    }

    /// Writes records that are based on the stored jobs. It returns what `set_changed` does.
    pub fn revise(&mut self, records: Vec<Record>) -> Result<Option<Admission>, Refusal> {
        if records.is_empty() {
            return Ok(Some(Admission::Now(Reply::Done)));
        }
        let jobs = records.iter().filter_map(Record::job);
        if jobs.clone().any(|job| {
            self.storage.queue.pending_change(&job.id).is_some() || self.runs.has_unstored(&job.id)
        }) {
            return self.storage.check_takes_outcomes().map(|()| None);
        }
        if !self.admits(&records)? {
            return Ok(None);
        }
        // Making room may have begun to drop a finished one, which is then set again.
        for job in jobs.filter_map(|job| self.schedule.find(&job.id)).collect::<Vec<_>>() {
            if !matches!(self.schedule.place(job), Place::Running | Place::Finished | Place::Kept) {
                self.schedule.take(job, Place::Leaving);
            }
        }
        Ok(Some(self.write(records, Answer::Fixed(Reply::Done))))
    }
}
