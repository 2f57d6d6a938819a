//! One slice of a bulk command: the next jobs that it matches join the open batch.

use super::{actions, writes::Writes};
use crate::{
    application::{
        api::{Admission, Bulk, BulkAction, Command, Refusal, Reply},
        scheduler::storage::{Answer, NOBODY, PendingChange},
        slices::{Allowance, Cost},
        state::{Handle, Record},
    },
    domain::{Id, Status},
};

/// What became of one job.
enum Taken {
    Yes,
    No,
    /// The job can be judged or written only after a batch.
    Later,
}

pub fn cut_short(cause: &str) -> Refusal {
    refusal!(
        Unavailable,
        "storage is failing ({cause}); some of the jobs may have been taken, and repeating it is safe"
    )
}

impl Writes<'_> {
    /// Does the next slice of a bulk command. Also returns whether the slice after it needs only another turn, and no batch.
    pub fn bulk(&mut self, mut bulk: Box<Bulk>, mut allowance: Allowance) -> (Admission, bool) {
        let failed_batches = self.storage.queue.failed_batches();
        if *bulk.failed_batches.get_or_insert(failed_batches) != failed_batches && !bulk.is_dry_run {
            let cause = self.storage.queue.failure().unwrap_or("it has refused a write");
            return (Admission::Now(Reply::Refused(cut_short(cause))), false);
        }
        // So that each job that it changes gets its entry.
        if !bulk.is_dry_run && self.ports.history.as_mut().is_some_and(|history| history.is_behind()) {
            return (Admission::Busy(Command::Bulk(bulk)), false);
        }
        let (schedule, mut after, mut found) = (&*self.schedule, None, Vec::new());
        let mut wanted = bulk.listing.limit.map_or(u64::MAX, |limit| limit - bulk.count);
        let has_ended = allowance.walk(&mut after, bulk.listing.rest(schedule), |job, allowance| {
            if bulk.listing.filter.matches(&schedule.look_up(job)) && self.fits(&bulk, job) {
                found.push(job);
                wanted -= 1;
                if !bulk.is_dry_run {
                    let occurrences = 2 * usize::from(bulk.action == BulkAction::Cancel);
                    allowance.spend(Cost::STEP + schedule.recurrence_cost(job) * occurrences);
                }
                if wanted == 0 {
                    allowance.spend_all();
                }
            }
        });
        for (index, job) in found.iter().enumerate() {
            match if bulk.is_dry_run { Ok(Taken::Yes) } else { self.take(bulk.action, *job) } {
                Ok(Taken::Yes) => bulk.count += 1,
                Ok(Taken::No) => {}
                Ok(Taken::Later) => {
                    if let Some(last) = index.checked_sub(1) {
                        bulk.listing.after = Some(Id::unchecked(self.schedule.id(found[last])));
                    }
                    return (Admission::Busy(Command::Bulk(bulk)), false);
                }
                Err(Refusal { code, message }) => {
                    let message = format!("stopped after {} jobs: {message}", bulk.count);
                    self.flows.end_bulk(self.client);
                    return (self.answer(Answer::Fixed(Reply::Refused(Refusal { code, message }))), false);
                }
            }
        }
        if !has_ended && Some(bulk.count) != bulk.listing.limit {
            bulk.listing.after = after;
            return (Admission::Busy(Command::Bulk(bulk)), true);
        }
        if bulk.is_dry_run {
            return (Admission::Now(Reply::Count(bulk.count)), false);
        }
        (self.answer(Answer::Count(bulk.count)), false)
    }

    fn fits(&self, bulk: &Bulk, job: Handle) -> bool {
        let schedule = &*self.schedule;
        match (bulk.action, schedule.status(job)) {
            (BulkAction::Remove, _) => !schedule.declared.contains_key(schedule.id(job)),
            // A job that was cancelled on purpose runs only for a command that asks for such jobs.
            (BulkAction::Retry, Status::Failed) if schedule.look_up(job).is_cancelled() => {
                bulk.listing.filter.cancelled == Some(true) && !schedule.job(job).view().has_left_files()
            }
            (BulkAction::Retry, Status::Failed) | (BulkAction::Cancel, Status::Triggered) => true,
            (BulkAction::Cancel, Status::Planned) => {
                // However much later the command is repeated.
                actions::cancelled_at(schedule.job(job).view(), self.ports.clock.now()).is_none()
            }
            _ => false,
        }
    }

    fn take(&mut self, action: BulkAction, job: Handle) -> Result<Taken, Refusal> {
        if !self.storage.queue.has_room_for_bulk()
            || !self.storage.logfile.admits_removal(&self.storage.queue)
        {
            return Ok(Taken::Later);
        }
        let id = self.schedule.id(job);
        match self.storage.queue.pending_change(id) {
            Some(PendingChange::Advanced | PendingChange::Revised(_)) => return Ok(Taken::Later),
            Some(_) if self.runs.is_storing(id) => return Ok(Taken::Later),
            // As if that write had come just after this one.
            Some(PendingChange::Put(_) | PendingChange::Removed) => return Ok(Taken::No),
            None => {}
        }
        let record = match action {
            BulkAction::Retry => self.retrying(job)?,
            BulkAction::Cancel => self.cancelling(job)?,
            BulkAction::Remove => {
                self.storage.queue.shrink(id, self.schedule.size_of_job(job), self.schedule);
                Some(Record::RemoveJob(Id::unchecked(id)))
            }
        };
        let Some(record) = record else { return Ok(Taken::Later) };
        self.storage.queue.write(NOBODY, self.author, [record], Answer::Fixed(Reply::Done));
        Ok(Taken::Yes)
    }

    /// Answers once the waiting writes are stored.
    fn answer(&mut self, answer: Answer) -> Admission {
        match answer {
            Answer::Count(count) if self.storage.queue.is_empty() => Admission::Now(Reply::Count(count)),
            Answer::Fixed(reply) if self.storage.queue.is_empty() => Admission::Now(reply),
            answer => self.write(None, answer),
        }
    }
}
