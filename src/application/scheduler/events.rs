//! The half of the wiring that hands what the store and the runner report to the parts that it is for.

use super::{Scheduler, commit::Commit, postponed::Postponed, settings::Moment};
use crate::application::{
    ports::{Finished, Role, StoreError, StoreEvent},
    schedule::Schedule,
    slices::Allowance,
};

impl Scheduler {
    /// Returns whether `Busy` requests are worth offering again. One batch is enough for a turn: the next may
    /// complete while this one is applied.
    pub(super) fn take_store_events(&mut self) -> bool {
        self.has_events = self.is_applying;
        self.is_applying = self.is_applying && self.commit().complete();
        while !self.has_events
            && let Some(event) = self.ports.persistence.poll()
        {
            self.has_events = !matches!(event, StoreEvent::SliceWanted);
            match event {
                StoreEvent::Stored(Ok(())) => {
                    self.pressure.note_stored(self.queue.bytes_under_way());
                    self.compaction.note_change(self.queue.bytes_under_way());
                    self.is_applying = self.commit().complete();
                }
                StoreEvent::Stored(Err(error)) => self.commit().fail(&error),
                StoreEvent::Role(role) => self.take_role(role),
                StoreEvent::Calls(calls) => self.inbox.begin_page(calls, &self.queue),
                StoreEvent::Found(result) => self.inbox.end_search(result, &self.queue),
                StoreEvent::CallsWaiting(rows) => self.inbox.waiting_rows = rows,
                StoreEvent::SliceWanted => {
                    self.compaction.send_slice(&self.schedule, &mut *self.ports.persistence)
                }
                StoreEvent::Lost => {
                    self.lost_log.notice(true, &mut self.compaction, &mut *self.ports.persistence)
                }
                StoreEvent::Inspected { is_lost } => {
                    self.disk.note_inspection();
                    if is_lost {
                        self.lost_log.notice(false, &mut self.compaction, &mut *self.ports.persistence);
                    }
                }
                StoreEvent::Compacted(result) => self.end_compaction(result),
            }
        }
        self.queue.fit_batches_to(&*self.ports.persistence);
        self.disk.look(&self.schedule, &self.compaction, &mut *self.ports.persistence);
        self.has_events
    }

    fn end_compaction(&mut self, result: Result<(), String>) {
        self.compaction.end(&result, &mut self.ports);
        match self.lost_log.settle(result, &mut self.compaction, &mut *self.ports.persistence) {
            Some(Ok(())) => self.queue.submit_again(&mut *self.ports.persistence),
            Some(Err(error)) => self.commit().fail(&error),
            None => {}
        }
    }

    /// Returns whether the runner may have more.
    pub(super) fn take_outcomes(&mut self, now: Moment) -> bool {
        let mut allowance = Allowance::of_slice(self.settings.bounds);
        while !allowance.is_spent()
            && let Some(finished) = self.ports.runner.poll()
        {
            if !self.shutdown.is_past_attempts() {
                self.take_outcome(finished, now, &mut allowance);
            }
        }
        self.runs.restore(&mut self.schedule, &mut self.ports);
        self.runs.follow_leadership(self.leadership.leads(), now.monotonic);
        let has_more = allowance.is_spent();
        let mut allowance = Allowance::of_slice(self.settings.bounds);
        while !allowance.is_spent()
            && let Some(finished) = self.runs.lapsed(now.monotonic)
        {
            self.take_outcome(finished, now, &mut allowance);
        }
        if self.shutdown.advance(&self.settings, &mut self.runs, &mut *self.ports.runner, now.monotonic) {
            for finished in self.runs.cut_off(&*self.ports.runner) {
                self.take_outcome(finished, now, &mut allowance);
            }
        }
        has_more
    }

    pub(super) fn take_outcome(&mut self, mut finished: Finished, now: Moment, allowance: &mut Allowance) {
        self.runs.end_attempt(&mut finished, now, allowance, &mut self.schedule, &mut self.ports);
        self.postponed.note_outcome(&finished);
        self.gate.note_end(&finished, self.runs.loads(), now.monotonic);
        self.tallies.note_attempt(&finished, now, &self.schedule);
    }

    fn take_role(&mut self, role: Role) {
        let has_won = matches!(role, Role::Leader { .. });
        if let Some(schedule) = self.leadership.take_role(role) {
            Commit { may_start: false, ..self.commit() }
                .fail(&StoreError::Refused("the lease has changed hands".into()));
            self.resume(*schedule);
        }
        if has_won {
            self.queue.forget_failure();
        }
    }

    /// Goes on from what the store held, as after a restart but for the attempts that are still under way.
    pub(super) fn resume(&mut self, mut schedule: Schedule) {
        schedule.lanes.rule_wait = self.settings.rule_wait;
        schedule.open();
        self.tallies.resume(&mut schedule);
        schedule.set_file_rules(&self.schedule.rules().file_rules());
        schedule.declared = self.schedule.declared.clone();
        schedule.warn_of_doubtful_crons();
        self.leadership.awaits_files = self.declarations.resume();
        self.memory_release.note_load(schedule.size().memory);
        self.schedule = schedule;
        self.postponed = Postponed::default();
        self.inbox.resume();
        self.follow_zone_rules();
        self.gate.resume(&self.schedule, self.ports.now());
        self.runs.resume(&mut self.schedule, &mut self.ports);
    }

    fn commit(&mut self) -> Commit<'_> {
        let Self { queue, schedule, runs, gate, claimers, tallies, ports, replies, leadership, .. } = self;
        Commit {
            queue,
            schedule,
            runs,
            gate,
            claimers,
            tallies,
            ports,
            replies,
            may_start: leadership.may_start(),
        }
    }
}
