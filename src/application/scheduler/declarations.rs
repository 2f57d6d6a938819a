//! Making the stored jobs agree with the files: one pass over both, in slices.

use std::{ops::Bound, time::Duration};

use super::{warnings::Seldom, writes::Writes};
use crate::{
    application::{
        Admission, Allowance, Change, Condition, Cost, Refusal, Schedule,
        schedule::{Handle, Place},
    },
    domain::{Id, Timestamp},
};

/// After a pass in which a write was refused.
const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// It does nothing until it is first begun, so a program that has no files removes no jobs.
#[derive(Default)]
pub struct Declarations {
    pass: Option<Pass>,
    has_files: bool,
    /// How many batches had failed when the pass began.
    failed_batches: Option<u64>,
    /// The last job that was set and was not from a file before. The next pass could overlook it until that is stored.
    newest: Option<Id>,
    /// By the monotonic clock.
    retry_at: Option<Duration>,
    /// The last slice has ended early. The next needs only another turn.
    has_more: bool,
    warning: Seldom,
}

/// Each with the last job that it has dealt with. Removing comes first, since it makes room.
enum Pass {
    Removing(Option<Handle>),
    Setting(Option<Id>),
    /// Its writes are in batches.
    Storing,
}

impl Declarations {
    pub fn begin(&mut self) {
        (self.pass, self.has_files, self.failed_batches, self.retry_at, self.has_more) =
            (Some(Pass::Removing(None)), true, None, None, true);
    }

    /// For a schedule that has just been loaded.
    pub fn resume(&mut self) {
        if self.has_files {
            self.begin();
        }
    }

    /// Whether a due job must wait for the pass, which is about to change or remove it.
    pub fn holds(&self, job: Handle, schedule: &Schedule, now: Timestamp) -> bool {
        let Some(pass) = &self.pass else { return false };
        let old = schedule.stored(job);
        let (id, old) = (old.id, old.view());
        match (schedule.declared.get(id), pass) {
            (None, Pass::Removing(after)) => old.is_from_file() && Some(job) > *after,
            (None, _) | (_, Pass::Storing) => false,
            (_, Pass::Setting(Some(after))) if id <= &**after => false,
            (Some(new), _) => Change::between(Some(old), false, new.as_read(), now) != Change::None,
        }
    }

    pub fn advance(&mut self, mut writes: Writes<'_>, mut allowance: Allowance, now: Duration) {
        if self.pass.is_none() && self.retry_at.is_some_and(|at| at <= now) {
            self.begin();
        }
        self.has_more = false;
        while let Some(pass) = &self.pass {
            let failed_batches = writes.journal.failed_batches();
            if *self.failed_batches.get_or_insert(failed_batches) != failed_batches {
                self.retry_at = Some(now + RETRY_PAUSE);
            }
            if matches!(pass, Pass::Storing) {
                // Any batch that it has written to is answered by then.
                self.pass.take_if(|_| !writes.journal.has_clients_writes());
                return;
            }
            let newest = self.newest.as_ref().filter(|_| matches!(pass, Pass::Removing(None)));
            if newest.is_some_and(|id| writes.journal.job_fate(id).is_some()) {
                return;
            }
            self.has_more = allowance.is_spent();
            if self.has_more || !writes.journal.has_room_for_bulk() || !writes.has_room() {
                return;
            }
            allowance.spend(Cost::STEP * 2);
            match step(pass, &mut writes, &mut allowance) {
                Ok(Some(next)) => {
                    let schedule = &*writes.schedule;
                    if let Pass::Setting(Some(id)) = &next
                        && writes.journal.job_fate(id).is_some()
                        && !schedule.find(id).is_some_and(|job| schedule.stored(job).view().is_from_file())
                    {
                        self.newest = Some(id.clone());
                    }
                    self.pass = Some(next);
                }
                Ok(None) => return,
                Err((id, refusal)) => {
                    if self.warning.is_due(now) {
                        log::error!(
                            "the job {id} cannot be set as its file has it, and that is tried again: {refusal}"
                        );
                    }
                    (self.pass, self.retry_at) = (Some(Pass::Setting(Some(id))), Some(now + RETRY_PAUSE));
                }
            }
        }
    }

    /// By the monotonic clock.
    pub fn deadline(&self) -> Option<Duration> {
        if self.has_more { Some(Duration::ZERO) } else { self.retry_at.filter(|_| self.pass.is_none()) }
    }
}

/// Deals with one job, and gives what is left of the pass. `None` if it has to wait for a batch.
fn step(
    pass: &Pass,
    writes: &mut Writes<'_>,
    allowance: &mut Allowance,
) -> Result<Option<Pass>, (Id, Refusal)> {
    if let Pass::Removing(after) = pass {
        let Some(job) = writes.schedule.job_from_file(*after) else { return Ok(Some(Pass::Setting(None))) };
        let id = Id::unchecked(writes.schedule.id(job));
        if !writes.schedule.declared.contains_key(&id) {
            // A client may be setting a job of its own under that id.
            if writes.journal.job_fate(&id).is_some() {
                return Ok(None);
            }
            log::info!("the job {id} is in no file any more, and is removed");
            writes.remove_job(id);
            if writes.schedule.place(job) != Place::Running {
                writes.schedule.take(job, Place::Leaving);
            }
        }
        return Ok(Some(Pass::Removing(Some(job))));
    }
    let after =
        if let Pass::Setting(Some(after)) = pass { Bound::Excluded(&**after) } else { Bound::Unbounded };
    let declared = writes.schedule.declared.clone();
    let Some((id, job)) = declared.range::<str, _>((after, Bound::Unbounded)).next() else {
        return Ok(Some(Pass::Storing));
    };
    allowance.spend(Cost::bytes(job.as_read().job.view().weight_bytes()));
    let is_stored = writes.journal.job_fate(id).is_none() && writes.schedule.find(id).is_some();
    let result = if is_stored && writes.change_for(job.as_read()) == Change::None {
        Ok(Some(Admission::Later))
    } else {
        allowance.spend(Cost::of_recurrence(job.as_read().job.detail.as_deref()));
        writes.set_changed(&[job.starting(writes.clock.now())], Condition::Changed)
    };
    // It was held for a write that has not come about.
    if let Some(held) = writes
        .schedule
        .find(id)
        .filter(|held| writes.schedule.place(*held) == Place::Parked && !matches!(result, Ok(None)))
    {
        writes.schedule.requeue(held);
    }
    result
        .map(|admission| admission.map(|_| Pass::Setting(Some(id.clone()))))
        .map_err(|refusal| (id.clone(), refusal))
}
