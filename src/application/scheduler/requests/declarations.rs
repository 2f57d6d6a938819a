//! Making the stored jobs agree with the files: one pass over both, in slices.

use std::{ops::Bound, sync::Arc, time::Duration};

use super::writes::Writes;
use crate::{
    application::{
        api::{Admission, Arrival, Caller, Change, Condition, Refusal, Reply},
        scheduler::{
            parts::Parts,
            storage::{Answer, NOBODY},
            warnings::WarningTimer,
        },
        slices::{Allowance, Cost},
        state::{Handle, Place, Progress, Record, Schedule, StoredSize},
    },
    domain::{Author, Id, RunError, Scope, Status, Timestamp},
};

/// The author of what the files change.
pub const FILES: &str = "files";
/// The pause after a pass that has left something undone: a write was refused, or a job that has left the files was running.
const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// Does nothing until `begin` is first called, so a program that has no files cancels no jobs.
#[derive(Default)]
pub struct Declarations {
    pass: Option<Pass>,
    pub has_files: bool,
    /// How many batches had failed when the pass began.
    failed_batches: Option<u64>,
    /// The last job that was set and was not from a file before. The next pass could overlook it until that is stored.
    newest: Option<Id>,
    /// The job that the pass waits to set. It must start no run meanwhile, or the wait might never end.
    awaited: Option<Id>,
    /// When the next pass begins, by the monotonic clock.
    retry_at: Option<Duration>,
    /// The last slice has ended early. The next needs only another turn.
    has_more: bool,
    warning: WarningTimer,
}

/// The phases of a pass, each with the last job that it has dealt with. Cancelling comes first, since it makes room.
enum Pass {
    Cancelling(Option<Handle>),
    Setting(Option<Id>),
    /// The pass waits for its writes to be stored.
    Storing,
}

impl Declarations {
    pub fn begin(&mut self) {
        self.pass = Some(Pass::Cancelling(None));
        self.has_files = true;
        self.failed_batches = None;
        self.retry_at = None;
        self.has_more = true;
    }

    /// For a schedule that has just been loaded. Another node may have stored it from newer files, so nothing is done
    /// until the next `begin`. Returns whether there are files to read again.
    pub fn resume(&mut self) -> bool {
        *self = Self { has_files: self.has_files, ..Self::default() };
        self.has_files
    }

    /// Whether a due job must wait for a pass, which is about to change or cancel it.
    pub fn holds(&self, job: Handle, schedule: &Schedule, now: Timestamp) -> bool {
        if self.pass.is_none() && self.retry_at.is_none() {
            return false;
        }
        let old = schedule.stored(job);
        let (id, old) = (old.id, old.view());
        match (schedule.declared.get(id), &self.pass) {
            _ if self.awaited.as_deref() == Some(id) => true,
            // Only a job from a file is sure to be let go, since a pass comes to it whatever the files then say.
            _ if !old.is_from_file() => false,
            (None, _) => true,
            (_, None | Some(Pass::Storing)) => false,
            (_, Some(Pass::Setting(Some(after)))) if id <= &**after => false,
            (Some(new), _) => Change::between(Some(old), false, new.as_read(), now) != Change::None,
        }
    }

    pub fn advance(&mut self, parts: &mut Parts, mut allowance: Allowance, now: Duration) {
        if self.pass.is_none() && self.retry_at.is_some_and(|at| at <= now) {
            self.begin();
        }
        self.has_more = false;
        if self.pass.is_none() {
            return;
        }
        // A pass that has begun anew may never come to that job.
        if let Some(id) = self.awaited.take_if(|_| !matches!(self.pass, Some(Pass::Setting(_)))) {
            let_go(parts.schedule.find(&id), &mut parts.schedule);
        }
        let (scope, author) = (&Scope::default(), &Arc::new(Author::named(FILES)));
        let mut writes = Writes::new(
            parts,
            Caller { client: NOBODY, behind: false, scope, author, arrival: Arrival::default() },
        );
        while let Some(pass) = &self.pass {
            let failed_batches = writes.storage.queue.failed_batches();
            if *self.failed_batches.get_or_insert(failed_batches) != failed_batches {
                self.retry_at = Some(now + RETRY_PAUSE);
            }
            if matches!(pass, Pass::Storing) {
                // Any batch that it has written to is answered by then.
                self.pass.take_if(|_| !writes.storage.queue.has_clients_writes());
                return;
            }
            let newest = self.newest.as_ref().filter(|_| matches!(pass, Pass::Cancelling(None)));
            // Once it is stored, its own runs must not keep the pass waiting.
            let is_stored = |id: &Id| {
                writes.schedule.find(id).is_some_and(|job| writes.schedule.stored(job).view().is_from_file())
            };
            if newest.is_some_and(|id| !is_stored(id) && writes.storage.queue.pending_change(id).is_some()) {
                return;
            }
            self.has_more = allowance.is_spent();
            if self.has_more
                || !writes.storage.queue.has_room_for_bulk()
                || !writes.storage.has_room_for_client()
            {
                return;
            }
            allowance.spend(Cost::STEP * 2);
            let next = match pass {
                Pass::Cancelling(after) => self.cancel_next(*after, &mut writes, now),
                Pass::Setting(after) => self.set_next(after.clone(), &mut writes, &mut allowance, now),
                Pass::Storing => unreachable!("it has returned"),
            };
            if next.is_none() {
                return;
            }
            self.pass = next;
        }
    }

    /// When `advance` next has something to do, by the monotonic clock.
    pub fn deadline(&self) -> Option<Duration> {
        if self.has_more { Some(Duration::ZERO) } else { self.retry_at.filter(|_| self.pass.is_none()) }
    }

    /// Deals with one job, and gives what is left of the pass. `None` if it has to wait for a batch.
    fn cancel_next(&mut self, after: Option<Handle>, writes: &mut Writes<'_>, now: Duration) -> Option<Pass> {
        let Some(job) = writes.schedule.job_from_file(after) else { return Some(Pass::Setting(None)) };
        let (id, next) = (writes.schedule.id(job), Some(Pass::Cancelling(Some(job))));
        if writes.schedule.declared.contains_key(id) {
            return next;
        }
        // A client may be setting a job of its own under that id.
        if writes.storage.queue.pending_change(id).is_some() {
            return None;
        }
        if writes.schedule.is_finished(job) {
            return next;
        }
        if writes.runs.is_open(id) || writes.schedule.place(job) == Place::Running {
            self.retry_at = Some(now + RETRY_PAUSE);
            return next;
        }
        let mut cancel = Progress::keeping(writes.schedule.stored(job).view(), Status::Failed);
        cancel.state.error = Some(RunError::LeftFiles);
        cancel.state.finished_at = Some(writes.ports.clock.now());
        let (id, record) = (cancel.id.clone(), Record::Progress(cancel));
        match writes.storage.admits_record(&record) {
            Ok(true) => {
                log::warn!(job:% = id; "the job {id} is in no file any more, and is cancelled until it is in one again");
                writes.schedule.take(job, Place::Leaving);
                writes.write([record], Answer::Fixed(Reply::Done));
            }
            Ok(false) => return None,
            Err(refusal) => self.note_refusal(&id, &refusal, now),
        }
        next
    }

    /// Sets the next job of the files, and returns what `cancel_next` does.
    fn set_next(
        &mut self,
        after: Option<Id>,
        writes: &mut Writes<'_>,
        allowance: &mut Allowance,
        now: Duration,
    ) -> Option<Pass> {
        let declared = writes.schedule.declared.clone();
        let after = after.as_deref().map_or(Bound::Unbounded, Bound::Excluded);
        let Some((id, job)) = declared.range::<str, _>((after, Bound::Unbounded)).next() else {
            return Some(Pass::Storing);
        };
        allowance.spend(Cost::bytes(job.as_read().job.view().stored_bytes()));
        let (stored, is_changing) =
            (writes.schedule.find(id), writes.storage.queue.pending_change(id).is_some());
        // An earlier pass may be cancelling it.
        if is_changing && stored.is_some_and(|job| writes.schedule.place(job) == Place::Leaving) {
            return None;
        }
        if is_changing
            || stored.is_none()
            || writes.change_for(job.as_read(), stored, writes.ports.clock.now()) != Change::None
        {
            allowance.spend(Cost::of_recurrence(job.as_read().job.detail.as_deref()));
            match writes.set_changed(vec![job.starting(writes.ports.clock.now())], Condition::Changed) {
                Ok(Admission::Busy(_)) => {
                    self.awaited = Some(id.clone());
                    return None;
                }
                Ok(_) => {}
                Err(refusal) => self.note_refusal(id, &refusal, now),
            }
        }
        self.awaited = None;
        let_go(stored, writes.schedule);
        if writes.storage.queue.pending_change(id).is_some()
            && !stored.is_some_and(|job| writes.schedule.stored(job).view().is_from_file())
        {
            self.newest = Some(id.clone());
        }
        Some(Pass::Setting(Some(id.clone())))
    }

    fn note_refusal(&mut self, id: &str, refusal: &Refusal, now: Duration) {
        if self.warning.is_due(now) {
            log::error!(
                "the job {id} cannot be brought in line with the files, and that is tried again: {refusal}"
            );
        }
        self.retry_at = Some(now + RETRY_PAUSE);
    }
}

/// For a job that may have been held for a write that has not come about.
fn let_go(job: Option<Handle>, schedule: &mut Schedule) {
    if let Some(job) = job {
        schedule.unpark(job);
    }
}
