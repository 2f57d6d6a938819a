//! Taking in what the store reports.

use super::{Scheduler, commit::Commit, parts::Parts, storage::Storage, warnings::HELD};
use crate::{
    application::{
        ports::{LogEvent, Role, SharedEvent, StoreError, StoreEvent},
        state::{Files, Schedule},
    },
    domain::forget_zone_rules,
};

impl Scheduler {
    /// Returns whether `Busy` requests are worth offering again. It stops after one batch, since the next may complete
    /// while that one is applied.
    pub(super) fn take_store_events(&mut self) -> bool {
        self.parts.storage.logfile.begin_turn();
        self.has_store_events = self.is_applying;
        self.is_applying = self.is_applying && self.commit().complete();
        while !self.has_store_events
            && let Some(event) = self.parts.ports.persistence.poll()
        {
            self.has_store_events = !matches!(event, StoreEvent::Log(LogEvent::SliceWanted));
            self.take_store_event(event);
        }
        let Parts { storage, schedule, ports, .. } = &mut self.parts;
        storage.queue.fit_batches_to(&*ports.persistence, storage.leadership.is_draining());
        storage.logfile.update_budget(schedule, &mut *ports.persistence);
        self.has_store_events
    }

    fn take_store_event(&mut self, event: StoreEvent) {
        let Parts { storage: Storage { queue, logfile, .. }, capacity, schedule, ports, .. } =
            &mut self.parts;
        let inbox = &mut self.requests.inbox;
        match event {
            StoreEvent::Stored(Ok(())) => {
                capacity.note_stored(queue.bytes_under_way());
                logfile.note_change(queue.bytes_under_way());
                self.is_applying = self.commit().complete();
            }
            StoreEvent::Stored(Err(error)) => self.commit().fail(&error),
            StoreEvent::Log(event) => match logfile.take_event(event, schedule, ports) {
                Some(Ok(())) => queue.submit_again(&mut *ports.persistence),
                Some(Err(error)) => self.commit().fail(&error),
                None => {}
            },
            StoreEvent::Shared(SharedEvent::Role(role)) => self.take_role(role),
            StoreEvent::Shared(SharedEvent::Calls(calls)) => inbox.begin_page(calls, queue),
            StoreEvent::Shared(SharedEvent::Found(result)) => inbox.end_search(result, queue),
            StoreEvent::Shared(SharedEvent::CallsWaiting(rows)) => inbox.waiting_rows = rows,
        }
    }

    fn take_role(&mut self, role: Role) {
        let has_won = matches!(role, Role::Leader { .. });
        if let Some(schedule) = self.parts.storage.leadership.take_role(role) {
            let error = StoreError::Refused("the lease has changed hands".into());
            Commit { may_start: false, ..self.commit() }.fail(&error);
            self.resume(*schedule);
        }
        if has_won {
            self.parts.storage.queue.forget_failure();
        }
    }

    /// Goes on from a schedule that was loaded from the store. Attempts that are still under way go on too.
    pub(super) fn resume(&mut self, loaded: Schedule) {
        self.parts.waits.refuse_all(&refusal!(Unavailable, "this node has loaded the jobs anew; try again"));
        let Parts { schedule, storage, capacity, runs, dispatcher, ports, settings, .. } = &mut self.parts;
        let old = std::mem::replace(schedule, loaded);
        schedule.lanes.rule_wait = settings.rule_wait;
        schedule.lanes.most_keys_bytes = usize::try_from(settings.max_memory_bytes / 4).unwrap_or(usize::MAX);
        schedule.set_recent_after(ports.clock.now().minus(settings.keep_recent));
        schedule.open();
        schedule.set_file_rules(&old.rules().file_rules());
        schedule.set_quotas(&old.quotas());
        let jobs_bytes = old.declared_bytes();
        schedule.declare(&Files { rules: Vec::new(), jobs: old.declared, jobs_bytes });
        schedule.warn_of_doubtful_crons();
        if schedule.lanes.is_held() && !storage.leadership.awaits_hold {
            log::warn!("{HELD}");
        }
        forget_zone_rules();
        schedule.begin_retiming();
        storage.leadership.awaits_files = self.requests.declarations.resume();
        self.requests.inbox.resume();
        capacity.memory_release.note_load(schedule.size().memory);
        dispatcher.resume(schedule, ports.now());
        runs.resume(schedule, ports);
    }

    fn commit(&mut self) -> Commit<'_> {
        let may_start = self.parts.storage.leadership.may_start();
        Commit { parts: &mut self.parts, replies: &mut self.replies, may_start }
    }
}
