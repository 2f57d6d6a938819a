//! Writes that keep a job's run and history, and so must start from the job as it is stored.

use super::writes::Writes;
use crate::{
    application::{
        api::{Admission, Change, Command, Condition, Refusal, Reply},
        scheduler::storage::{Answer, NOBODY, PendingChange},
        state::{Handle, Place, Record, Unpacked},
    },
    domain::{Job, NewJob, Timestamp},
};

/// A job that is about to be stored, and the one that it is based on.
#[derive(Clone, Copy)]
struct Revision<'a> {
    job: &'a Job,
    old: Option<Handle>,
    is_in_place: bool,
}

impl Writes<'_> {
    /// Sets jobs of which `Condition::revises` holds. Answers `Done` at once if nothing differs.
    pub fn set_changed(&mut self, jobs: Vec<NewJob>, condition: Condition) -> Result<Admission, Refusal> {
        let busy = |jobs| Ok(Admission::Busy(Command::SetJobs { jobs, condition }));
        let is_replaced = |change| change != PendingChange::Advanced;
        if jobs.iter().any(|new| self.storage.queue.pending_change(&new.job.id).is_some_and(is_replaced)) {
            return busy(jobs);
        }
        // Apart from the other work, so that the processor overlaps the cache misses of these searches.
        let olds: Vec<_> = jobs.iter().map(|new| self.schedule.find(&new.job.id)).collect();
        let now = self.ports.clock.now();
        let changes: Vec<_> =
            jobs.iter().zip(&olds).map(|(new, old)| self.change_under(condition, new, *old, now)).collect();
        let revisions = changes.iter().zip(&jobs).zip(&olds).filter_map(|((change, new), old)| {
            Some(Revision {
                job: change.job(new)?,
                old: *old,
                is_in_place: matches!(change, Change::Revise(_)),
            })
        });
        if revisions.clone().next().is_none() {
            return Ok(Admission::Now(Reply::Done));
        }
        if !self.admits_revisions(revisions)? {
            return busy(jobs);
        }
        let records = changes.into_iter().zip(jobs).filter_map(|(change, new)| match change {
            Change::None => None,
            Change::Revise(job) => Some(Record::ReviseJob(job)),
            Change::Replace(job) => Some(Record::PutJob(job)),
            Change::AsGiven => Some(Record::PutJob(new.job)),
        });
        Ok(self.write(records, Answer::Fixed(Reply::Done)))
    }

    /// Answers a write that leaves its job as it is stored. `None` if it has to wait for a batch.
    pub fn confirm(&mut self, id: &str) -> Result<Option<Admission>, Refusal> {
        self.stored_again(self.schedule.find(id))
            .map_or(Ok(Some(Admission::Now(Reply::Done))), |job| self.revise(job))
    }

    /// Changes a stored job in place. `None` if that has to wait for a batch.
    pub fn revise(&mut self, job: Job) -> Result<Option<Admission>, Refusal> {
        let revision = Revision { job: &job, old: self.schedule.find(&job.id), is_in_place: true };
        let is_admitted = self.admits_revisions(std::iter::once(revision))?;
        Ok(is_admitted.then(|| self.write([Record::ReviseJob(job)], Answer::Fixed(Reply::Done))))
    }

    /// `old` is the job that has its id.
    pub fn change_for(&self, new: &NewJob, old: Option<Handle>, now: Timestamp) -> Change {
        let is_running = old.is_some_and(|old| self.schedule.place(old) == Place::Running);
        let old = old.map(|old| self.schedule.stored(old));
        Change::between(old.as_ref().map(Unpacked::view), is_running, new, now)
    }

    /// After a failed batch, storage may hold a change that memory does not, until the next batch is stored. Files are
    /// applied again at each start, so that matters only to a client.
    pub fn is_in_doubt(&self) -> bool {
        self.storage.queue.failure().is_some() && self.client != NOBODY
    }

    fn change_under(
        &self,
        condition: Condition,
        new: &NewJob,
        old: Option<Handle>,
        now: Timestamp,
    ) -> Change {
        let change =
            if condition.is_changed_for(new) { self.change_for(new, old, now) } else { Change::AsGiven };
        match (change, old) {
            (Change::None, _) => self.stored_again(old).map_or(Change::None, Change::Revise),
            (change, Some(old)) if new.job.view().deadline().is_some() => {
                change.debounced(self.schedule.job(old).view(), new)
            }
            (change, _) => change,
        }
    }

    fn stored_again(&self, job: Option<Handle>) -> Option<Job> {
        Some(self.schedule.stored(job.filter(|_| self.is_in_doubt())?).into_job())
    }

    /// Makes room for them. False if they have to wait for a batch.
    fn admits_revisions<'j>(
        &mut self,
        revisions: impl Iterator<Item = Revision<'j>> + Clone,
    ) -> Result<bool, Refusal> {
        let all = revisions.clone().map(|revision| revision.job);
        if all.clone().any(|job| {
            self.storage.queue.pending_change(&job.id).is_some() || self.runs.has_unstored(&job.id)
        }) {
            return self.storage.check_takes_outcomes().map(|()| false);
        }
        // A change in place changes no needs.
        let set = revisions.clone().filter(|revision| !revision.is_in_place).map(|revision| revision.job);
        if !self.admits_jobs(set, all)? {
            return Ok(false);
        }
        // Making room may have begun to drop a finished one, which is then set again.
        for job in revisions.filter_map(|revision| revision.old) {
            if !matches!(self.schedule.place(job), Place::Running | Place::Finished | Place::Kept) {
                self.schedule.take(job, Place::Leaving);
            }
        }
        Ok(true)
    }
}
