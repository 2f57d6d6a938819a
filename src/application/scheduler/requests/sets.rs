//! Setting jobs: whether the write is a repeat, whether its condition is met, and what it stores.

use foldhash::{HashSet, HashSetExt};

use super::writes::{Writes, file_job_refusal};
use crate::{
    application::{
        api::{Admission, Code, Command, Condition, JobAction, Refusal, Reply},
        scheduler::storage::{Answer, PendingChange},
        state::Record,
    },
    domain::{Job, NewJob, excerpt},
};

/// What the job that has an id already means for a write to that id.
enum Verdict {
    Allowed,
    /// This very request has set it.
    Repeated,
    Refused(Refusal),
    /// The verdict depends on a write that is not stored yet.
    Unknown,
}

impl Writes<'_> {
    pub fn set_job(&mut self, job: Job) -> Result<Admission, Refusal> {
        match self.verdict(&job, Condition::Usual) {
            Verdict::Repeated => Ok(self.confirm(&job.id)?.unwrap_or(Admission::Busy(Command::SetJob(job)))),
            Verdict::Refused(refusal) => Ok(self.refuse_for_job(&job.id, Reply::Refused(refusal))),
            Verdict::Allowed if self.admits_jobs([&job].into_iter(), [&job].into_iter())? => {
                Ok(self.write(Some(Record::PutJob(job)), Answer::Fixed(Reply::Done)))
            }
            Verdict::Allowed | Verdict::Unknown => Ok(Admission::Busy(Command::SetJob(job))),
        }
    }

    pub fn set_jobs(&mut self, jobs: Vec<NewJob>, condition: Condition) -> Result<Admission, Refusal> {
        let busy = |jobs| Admission::Busy(Command::SetJobs { jobs, condition });
        let mut seen = HashSet::with_capacity(jobs.len());
        if let Some(twice) = jobs.iter().find(|new| !seen.insert(&new.job.id)) {
            return Err(refusal!(InvalidArgs, "the id {} is given twice", excerpt(&twice.job.id)));
        }
        let mut refusal = None;
        for new in &jobs {
            condition.check(new, |until| {
                let old = self.schedule.find(&new.job.id).and_then(|old| self.schedule.detail(old));
                old.is_some_and(|old| old.recurrence.as_ref().is_some_and(|kept| kept.until == until))
            })?;
            match self.verdict(&new.job, condition) {
                Verdict::Allowed => {}
                // The request was stored whole, whatever has become of its other jobs since.
                Verdict::Repeated => return Ok(self.confirm(&new.job.id)?.unwrap_or_else(|| busy(jobs))),
                Verdict::Refused(cause) => _ = refusal.get_or_insert((&new.job.id, cause)),
                Verdict::Unknown => return Ok(busy(jobs)),
            }
        }
        if let Some((id, refusal)) = refusal {
            return Ok(self.refuse_for_job(id, Reply::Refused(refusal)));
        }
        if jobs.iter().any(|new| condition.revises(new)) {
            return self.set_changed(jobs, condition);
        }
        if jobs.is_empty() {
            return Ok(Admission::Now(Reply::Done));
        }
        let set = jobs.iter().map(|new| &new.job);
        if !self.admits_jobs(set.clone(), set)? {
            return Ok(busy(jobs));
        }
        Ok(self.write(jobs.into_iter().map(|new| Record::PutJob(new.job)), Answer::Fixed(Reply::Done)))
    }

    /// Whether the command replaces or removes its jobs, and would do the same after any call of `set_job` or `remove_job`.
    pub fn overrides_any_job(&mut self, command: &Command) -> bool {
        let mut is_allowed = |job: &Job| matches!(self.guard_recurrence(&job.id), Verdict::Allowed);
        match command {
            Command::SetJob(job) => is_allowed(job),
            Command::SetJobs { condition: Condition::Always, .. } => true,
            Command::SetJobs { jobs, condition: Condition::Usual } => {
                jobs.iter().all(|new| !new.repeats() && is_allowed(&new.job))
            }
            Command::Job(JobAction::Remove, id) => self.storage.queue.coming_size(id, self.schedule).jobs > 0,
            _ => false,
        }
    }

    fn verdict(&mut self, job: &Job, condition: Condition) -> Verdict {
        let id = &job.id;
        if let Some(write_id) = job.view().write_id() {
            if self.storage.queue.pending_change(id).is_some_and(|change| change != PendingChange::Advanced) {
                return Verdict::Unknown;
            }
            if self
                .schedule
                .find(id)
                .is_some_and(|old| self.schedule.job(old).view().write_id() == Some(write_id))
            {
                return Verdict::Repeated;
            }
        }
        let exists = |cause| Verdict::Refused(refusal!(Exists, "the job {} {cause}", excerpt(id)));
        match condition {
            Condition::Absent if self.storage.queue.coming_size(id, self.schedule).jobs > 0 => {
                exists("exists already")
            }
            Condition::Finished | Condition::Planned if self.storage.queue.pending_change(id).is_some() => {
                Verdict::Unknown
            }
            Condition::Finished
                if self.schedule.find(id).is_some_and(|old| !self.schedule.is_finished(old)) =>
            {
                exists("has not finished")
            }
            Condition::Planned
                if self
                    .schedule
                    .find(id)
                    .is_some_and(|old| !self.schedule.job(old).view().has_not_started()) =>
            {
                exists("has started already")
            }
            _ if self.schedule.declared.contains_key(id) => Verdict::Refused(file_job_refusal(id)),
            Condition::Usual | Condition::Changed | Condition::Planned
                if job.view().recurrence().is_none() =>
            {
                self.guard_recurrence(id)
            }
            _ => Verdict::Allowed,
        }
    }

    /// Keeps a job that runs once from replacing one that still repeats. Where no job repeats, it looks nothing up.
    fn guard_recurrence(&mut self, id: &str) -> Verdict {
        let old = self.schedule.has_recurring_jobs().then(|| self.schedule.find(id)).flatten();
        let old = old.filter(|old| self.schedule.recurs(*old));
        if (old.is_some() || self.storage.queue.has_recurring_jobs())
            && self.storage.queue.pending_change(id).is_some()
        {
            return Verdict::Unknown;
        }
        if old.is_none_or(|old| self.schedule.is_finished(old)) {
            return Verdict::Allowed;
        }
        let message = format!(
            "the job {} repeats, and this would end its schedule; to run it now use `ztick job run`, or to replace it give if=always",
            excerpt(id)
        );
        Verdict::Refused(Refusal::new(Code::Conflict, message))
    }
}
