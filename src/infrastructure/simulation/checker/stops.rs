//! Cancels, bulk commands and shutdowns: which attempts the runner is told to stop, and which jobs are taken.

use super::{Checker, Moment, Request, life::INTERRUPTED, selections};
use crate::{
    application::{
        Bulk, BulkAction, Command, JobAction, Reply, Scheduler,
        ports::{Finished, Outcome},
    },
    domain::{Id, Scope, Timestamp},
};

impl Checker {
    pub fn stopped(&mut self, id: &Id) {
        assert!(self.cancels.contains(id) || self.is_shutting_down, "stopped without a cause: {id}");
        self.stopped.insert(id.clone());
    }

    /// Once the runner's events of a turn are known.
    pub fn expect_cancels_passed_on(&mut self) {
        for id in std::mem::take(&mut self.cancels) {
            let goes_on =
                self.pace.attempts().any(|attempt| attempt.job == id) && !self.stopped.contains(&id);
            let has_moved_on = self
                .model
                .jobs
                .get(&id)
                .is_some_and(|life| life.stored.view().recurrence().is_some() && !life.has_attempt());
            assert!(!goes_on || has_moved_on, "cancelled, and not stopped: {id}");
        }
    }

    /// The shutdown waits for no attempt any more.
    pub fn cut_off(&mut self, now: Moment) {
        for attempt in self.pace.attempts().cloned().collect::<Vec<_>>() {
            self.ended(&Finished { attempt, outcome: Outcome::failure(INTERRUPTED) }, now);
        }
    }

    /// A cancel that stores nothing is for an attempt without a job.
    pub(super) fn cancelled_at_once(&mut self, id: &Id) {
        let life = self.model.jobs.get(id);
        let is_stray = self.pace.attempts().any(|attempt| attempt.job == *id)
            && life.is_none_or(|life| life.is_cancelled || !life.has_attempt());
        assert!(is_stray, "a cancel is answered, and not stored: {id}");
        self.cancels.insert(id.clone());
        self.tally.count("cancel of a stray attempt");
    }

    /// One slice of a bulk command, which was as `asked` before it and has got as far as `until`. `taken` are its
    /// writes. Returns how many jobs it has added to its count.
    pub fn bulk_slice(
        &mut self,
        asked: &Bulk,
        scope: &Scope,
        until: Option<&Id>,
        taken: Vec<Id>,
        now: Timestamp,
    ) -> u64 {
        let mut expected = selections::matching(&asked.listing, scope, until, &self.census);
        expected.retain(|job| selections::fits(asked, job, now));
        let wanted = asked.listing.limit.map_or(usize::MAX, |limit| (limit - asked.count) as usize);
        if asked.is_dry_run {
            assert_eq!(taken, [], "a dry run writes");
            return expected.len().min(wanted) as u64;
        }
        let is_under_way = |id: &Id| {
            self.model.jobs[id].may_go
                || self.model.tickets.iter().any(|ticket| ticket.follow_up == *id)
                || self.unanswered.iter().any(|(_, request)| request.is_about(id))
        };
        let expected = expected
            .into_iter()
            .map(|job| job.id.clone())
            .filter(|id| taken.contains(id) || !is_under_way(id));
        assert_eq!(taken, expected.take(wanted).collect::<Vec<_>>(), "wrong jobs for {asked:?}");
        self.bulk_writes(asked.action, scope, taken, now)
    }

    /// Each is held to the same as a command of its own.
    pub fn bulk_writes(&mut self, action: BulkAction, scope: &Scope, taken: Vec<Id>, now: Timestamp) -> u64 {
        for id in taken.iter().cloned() {
            let (command, name) = match action {
                BulkAction::Retry => (Command::Job(JobAction::Retry, id), "retried in bulk"),
                BulkAction::Cancel => (Command::Job(JobAction::Cancel, id), "cancelled in bulk"),
                BulkAction::Remove => (Command::Job(JobAction::Remove, id), "removed in bulk"),
            };
            let request = self.offered(command, scope, now);
            self.admitted(Scheduler::NOBODY, request);
            self.tally.count(name);
        }
        taken.len() as u64
    }

    /// A count is told only once every job of it is stored.
    pub(super) fn check_count(&self, request: &Request, reply: &Reply) {
        if let (Command::Bulk(bulk), Reply::Count(count)) = (&request.command, reply) {
            assert_eq!(*count, bulk.count, "wrong count for {bulk:?}");
            assert!(
                bulk.count == 0 || bulk.is_dry_run || !request.is_cut_short,
                "a count includes refused jobs: {bulk:?}"
            );
        }
    }
}
