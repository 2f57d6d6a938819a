//! Judging the jobs that wait for others: once a job's time has come and its needs have finished, it is let go or fails.
//!
//! Either is stored before it has any effect. All else follows from the stored jobs, so a daemon that starts or takes
//! over judges each waiting job anew.

mod admission;
mod circles;
mod verdict;

use std::collections::BTreeMap;

use self::verdict::Verdict;
pub use self::{
    admission::admits_recurrence,
    verdict::{broken_need, stopping_members},
};
use super::{
    deadline::Deadline,
    dispatch::Dispatcher,
    runs::Runs,
    storage::{Storage, WriteQueue},
};
use crate::{
    application::{
        api::{Bulk, BulkAction, ClientId, Listing},
        ports::{Moment, Ports},
        slices::{Allowance, Cost},
        state::{Handle, Place, Progress, Schedule, StoredSize},
    },
    domain::Status,
};

#[derive(Default)]
pub struct Flows {
    /// By client: what its bulk command selects, from its first slice until its last write is applied.
    bulks: BTreeMap<u64, Listing>,
    ended_bulks: u64,
    /// Judging has stopped, since storage takes no more. A batch or a timer of storage will bring a turn.
    waits_for_storage: bool,
    /// The deferred jobs and the others take turns.
    prefers_deferred: bool,
    /// By this turn's searches for circles.
    followed_links: usize,
}

/// One turn's judging, with all that it may change.
pub struct Judging<'a> {
    pub flows: &'a mut Flows,
    pub schedule: &'a mut Schedule,
    pub storage: &'a mut Storage,
    pub runs: &'a mut Runs,
    pub dispatcher: &'a mut Dispatcher,
    pub ports: &'a mut Ports,
    pub now: Moment,
}

impl Flows {
    /// Until `end_bulk`, no job that the command selects is judged.
    pub fn begin_bulk(&mut self, ClientId(client): ClientId, bulk: &Bulk) {
        self.bulks.entry(client).or_insert_with(|| {
            let mut listing = bulk.listing.clone();
            // A job that has been retried no longer matches the filters by which it was taken.
            if bulk.action == BulkAction::Retry {
                listing.filter = listing.filter.only_batch();
            }
            listing
        });
    }

    pub fn end_bulk(&mut self, ClientId(client): ClientId) {
        self.ended_bulks += u64::from(self.bulks.remove(&client).is_some());
    }

    /// Returns whether writes have been waiting for this turn.
    pub fn begin_turn(&mut self) -> bool {
        let has_waiting_writes = self.has_searched_enough();
        self.followed_links = 0;
        has_waiting_writes
    }

    pub fn waits_for_storage(&self) -> bool {
        self.waits_for_storage
    }

    /// When `Judging::run` next has something to do.
    pub fn deadline(&self, schedule: &Schedule, storage: &Storage, runs: &Runs) -> Deadline {
        if self.waits_for_storage || !may_judge(schedule, storage) {
            return Deadline::default();
        }
        let has_deferred = schedule.first_deferred(self.round(&storage.queue, runs)).is_some();
        Deadline::at_once(has_deferred || runs.has_stopped() || schedule.is_waking_dependents())
            .or(Deadline::wall(schedule.first_to_judge().map(|(time, _)| time)))
    }

    /// It rises with everything that a deferred job may be waiting for.
    fn round(&self, queue: &WriteQueue, runs: &Runs) -> u64 {
        queue.answered_batches() + runs.closed() + self.ended_bulks
    }

    fn is_in_bulk(&self, job: Handle, schedule: &Schedule) -> bool {
        self.bulks
            .values()
            .any(|it| schedule.id(job).starts_with(&*it.prefix) && it.filter.matches(&schedule.look_up(job)))
    }
}

impl Judging<'_> {
    /// Each of the allowances is for one slice.
    pub fn run(&mut self, waking: Allowance, mut allowance: Allowance) {
        self.flows.waits_for_storage = false;
        self.runs.take_stopped().iter().for_each(|id| self.schedule.note_stopped(id));
        if !may_judge(self.schedule, self.storage) {
            return;
        }
        self.schedule.wake_dependents(waking);
        let round = self.flows.round(&self.storage.queue, self.runs);
        while !allowance.is_spent()
            && let Some(job) = self.next_job(round)
        {
            let Storage { queue, logfile, .. } = self.storage;
            self.flows.waits_for_storage = queue.retry_at().is_some()
                || !queue.has_room_for_own()
                || logfile.for_outcomes(true, queue, self.now.monotonic) <= 0;
            if self.flows.waits_for_storage {
                return;
            }
            if !self.judge(job, &mut allowance) {
                self.schedule.defer(job, round);
            }
        }
    }

    fn next_job(&mut self, round: u64) -> Option<Handle> {
        let due =
            self.schedule.first_to_judge().filter(|(time, _)| *time <= self.now.wall).map(|(_, job)| job);
        let deferred = self.schedule.first_deferred(round);
        self.flows.prefers_deferred ^= true;
        if self.flows.prefers_deferred { deferred.or(due) } else { due.or(deferred) }
    }

    /// Returns false if the job has to be judged again in a later round.
    fn judge(&mut self, job: Handle, allowance: &mut Allowance) -> bool {
        let (queue, unpacked) = (&mut self.storage.queue, self.schedule.job(job));
        let view = unpacked.view();
        allowance.spend(Cost::STEP * 2 + Cost::bytes(view.stored_bytes()));
        if view.time > self.now.wall {
            // The clock went back.
            self.schedule.requeue(job);
            return true;
        }
        match Verdict::of(view, self.schedule, self.runs, queue, allowance) {
            Verdict::Unfinished => self.schedule.leave_judging(job),
            Verdict::Unsettled => return false,
            _ if queue.pending_change(view.id).is_some() || self.flows.is_in_bulk(job, self.schedule) => {
                return false;
            }
            Verdict::Met => {
                let mut step = Progress::keeping(view, Status::Planned);
                step.state.needs_met_at = Some(self.now.wall);
                queue.write_needs_met(step);
                self.schedule.take(job, Place::Leaving);
            }
            Verdict::Broken(error) => return self.fail(job, &error),
        }
        true
    }

    /// Returns what `judge` does.
    fn fail(&mut self, job: Handle, error: &str) -> bool {
        let (id, Dispatcher { gate, postponed, tallies, .. }) =
            (self.schedule.id(job), &mut *self.dispatcher);
        let rule = self.schedule.rule_for(id).cloned();
        if self.runs.is_open(id) || gate.lacks_place(rule.as_deref(), self.runs.loads()) {
            return false;
        }
        if !postponed
            .full_for(job, self.schedule)
            .is_some_and(|full| postponed.takes(job, full, self.schedule))
        {
            rule.iter().for_each(|rule| tallies.note_failure(&rule.id, self.now.monotonic));
            self.runs.give_up(job, rule, error, self.schedule, self.ports);
        }
        true
    }
}

/// Not while everything is held, and not while only some of the jobs of one write can be seen.
fn may_judge(schedule: &Schedule, storage: &Storage) -> bool {
    !schedule.lanes.is_held() && !storage.leadership.awaits_hold && !storage.queue.is_split()
}
