//! The upkeep of a logfile: whether its disk takes a write now, when it is compacted, and writing it again once it is lost.
//! With a store that is no log, all of this allows everything and does nothing.

mod budget;
mod compaction;
mod lost_log;

use std::time::Duration;

use self::{budget::DiskBudget, compaction::Compaction, lost_log::LostLog};
use super::queue::WriteQueue;
use crate::application::{
    api::{Admission, Refusal, Reply},
    ports::{Clock, LogEvent, LogStore, Persistence, Ports, StoreError},
    scheduler::warnings::WarningTimer,
    settings::Settings,
    state::Schedule,
};

/// Between looks at a disk that outcomes are waiting for.
const LOOK_PAUSE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct LogfileKeeper {
    /// The disk's budget as this turn found it. `None` for a store that is no log.
    budget: Option<DiskBudget>,
    compaction: Compaction,
    lost_log: LostLog,
    is_inspecting: bool,
    wants_inspection: bool,
    /// An inspection has ended in this turn, so `budget` is recent enough to refuse a write by.
    is_fresh: bool,
    /// While outcomes wait for space: when to inspect the disk again, by the monotonic clock.
    next_look: Option<Duration>,
    warning: WarningTimer,
    /// The last refusal that a client got, until `flush` has logged it.
    refusal: Option<Refusal>,
    refusal_warning: WarningTimer,
}

impl LogfileKeeper {
    pub fn new(settings: &Settings, now: Duration) -> Self {
        Self { compaction: Compaction::new(settings, now), ..Self::default() }
    }

    pub fn begin_turn(&mut self) {
        self.is_fresh = false;
    }

    /// If a batch has waited for a lost log to be written again, returns whether it can be submitted again or must fail.
    pub fn take_event(
        &mut self,
        event: LogEvent,
        schedule: &Schedule,
        ports: &mut Ports,
    ) -> Option<Result<(), StoreError>> {
        let store = ports.persistence.as_log().expect("only a log has such events");
        match event {
            LogEvent::SliceWanted => self.compaction.send_slice(schedule, store),
            LogEvent::Lost => self.lost_log.notice(true, &mut self.compaction, store),
            LogEvent::Inspected { is_lost } => {
                self.is_inspecting = false;
                self.is_fresh = true;
                if is_lost {
                    self.lost_log.notice(false, &mut self.compaction, store);
                }
            }
            LogEvent::Compacted(result) => {
                self.compaction.end(&result, ports.clock.monotonic(), &mut *ports.telemetry);
                return self.lost_log.settle(result, &mut self.compaction, store);
            }
        }
        None
    }

    /// Works the disk's budget out anew, after the store's events or once jobs have made way.
    pub fn update_budget(&mut self, schedule: &Schedule, store: &mut dyn Persistence) {
        let Some(store) = store.as_log() else { return };
        let live_bytes = self.compaction.is_on().then(|| schedule.size().stored_bytes.max(1));
        let budget = self.budget.insert(DiskBudget::new(store.space(), live_bytes));
        store.keep_free(budget.kept_bytes(), budget.copy() as u64);
    }

    /// Notes a stored batch of so many bytes, or with 0 that something was dropped from memory alone.
    pub fn note_change(&mut self, bytes: i64) {
        self.compaction.note_change(bytes);
    }

    /// The stored size of all jobs and rules beyond which finished jobs make way.
    pub fn most_stored_bytes(&self, schedule: &Schedule) -> i64 {
        self.budget.map_or(i64::MAX, |budget| budget.most_stored_bytes(schedule.optional_stored_bytes()))
    }

    /// Serves `Command::Compact`.
    pub fn demand_compaction(&mut self, number: Option<u64>, store: &mut dyn Persistence) -> Admission {
        let log = self.budget.zip(store.as_log());
        log.map_or(Admission::Now(Reply::Done), |(budget, store)| {
            self.compaction.demand(number, budget, store)
        })
    }

    /// Starts a compaction if one is due. Returns whether writes that waited for one should be offered again, since it
    /// does not fit after all.
    pub fn compact_if_due(
        &mut self,
        now: Duration,
        schedule: &Schedule,
        store: &mut dyn Persistence,
    ) -> bool {
        let log = self.budget.zip(store.as_log());
        log.is_some_and(|(budget, store)| self.compaction.consider(now, budget, schedule, store))
    }

    /// By the monotonic clock.
    pub fn next_compaction(&self, schedule: &Schedule) -> Option<Duration> {
        self.compaction.next_start(self.budget?, schedule)
    }

    pub fn compaction_state(&self) -> &'static str {
        self.compaction.state_name()
    }

    /// For a shutdown. No more compactions start, but a logfile that has gone since the last write is written again.
    pub fn drain(&mut self) {
        self.compaction.stop();
        self.ask_for_inspection();
    }

    /// Whether the logfile has gone, so that acknowledged writes are in memory alone.
    pub fn is_lost(&self) -> bool {
        self.lost_log.is_unmended()
    }

    /// A removal is never refused for the disk, but must not take what a compaction under way needs.
    pub fn admits_removal(&self, queue: &WriteQueue) -> bool {
        self.compaction.allows().is_none_or(|allowed| queue.waiting_bytes() < allowed)
    }

    pub fn ask_for_inspection(&mut self) {
        self.wants_inspection = self.budget.is_some();
    }

    pub fn flush(&mut self, store: &mut dyn Persistence, clock: &dyn Clock) {
        if let Some(refusal) = self.refusal.take().filter(|_| self.refusal_warning.is_due(clock.monotonic()))
        {
            log::warn!("writes are refused; {refusal}");
        }
        if std::mem::take(&mut self.wants_inspection) && !std::mem::replace(&mut self.is_inspecting, true) {
            store.as_log().into_iter().for_each(LogStore::inspect);
        }
    }

    pub fn is_settled(&self) -> bool {
        !self.is_inspecting && !self.wants_inspection && !self.lost_log.is_noticed()
    }

    pub fn next_look(&self) -> Option<Duration> {
        self.next_look
    }

    /// Whether a client's write of so many bytes may join the open batch. False if it has to wait. `growth` finds
    /// what it adds to the live data.
    pub fn admits(
        &mut self,
        bytes: i64,
        growth: impl FnOnce(&mut WriteQueue) -> i64,
        queue: &mut WriteQueue,
    ) -> Result<bool, Refusal> {
        let Some(budget) = self.budget else { return Ok(true) };
        let waiting = queue.waiting_bytes();
        if self.compaction.allows().is_some_and(|allowed| waiting + bytes > allowed) {
            return Ok(false);
        }
        if waiting + bytes <= budget.for_writes(waiting + bytes) {
            return Ok(true);
        }
        let growth = growth(queue);
        if waiting + bytes <= budget.for_writes(waiting + growth) {
            return Ok(true);
        }
        let lacking = bytes - budget.for_writes(growth);
        // A compaction under way hides what the disk has free, so no write is refused until it has ended.
        if lacking <= 0
            || self.compaction.is_running()
            || budget.compaction_gains(lacking) && self.compaction.hurry(&budget)
        {
            return Ok(false);
        }
        self.wants_inspection |= !self.is_fresh;
        if self.is_fresh { Err(self.refusal.insert(budget.refusal()).clone()) } else { Ok(false) }
    }

    /// As `admits`, for a follow-up of so many bytes. `None` if no waiting would make room for it.
    pub fn admits_follow_up(&mut self, bytes: i64, queue: &WriteQueue) -> Option<bool> {
        let (Some(budget), bytes) = (self.budget, bytes + queue.waiting_bytes()) else { return Some(true) };
        if bytes <= self.compaction.allows().unwrap_or(i64::MAX).min(budget.for_follow_ups(bytes)) {
            return Some(true);
        }
        (!queue.is_empty() || self.compaction.is_running() || self.compaction.hurry(&budget)).then_some(false)
    }

    /// How many bytes of starts and outcomes may join the open batch. `has_waiting` says whether any wait to.
    pub fn for_outcomes(&mut self, has_waiting: bool, queue: &WriteQueue, now: Duration) -> i64 {
        let Some(budget) = self.budget else { return i64::MAX };
        let allowed = budget.for_outcomes(self.compaction.can_run(&budget));
        let is_short = has_waiting && allowed <= 0 && !self.compaction.hurry(&budget);
        if !is_short {
            self.next_look = None;
        } else if self.next_look.is_none_or(|at| at <= now) {
            self.next_look = Some(now + LOOK_PAUSE);
            self.wants_inspection = true;
            if self.warning.is_due(now) {
                log::error!("the outcomes of runs cannot be stored; {}", budget.refusal());
            }
        }
        self.compaction.allows().unwrap_or(allowed) - queue.waiting_bytes()
    }

    /// Refuses while starts and outcomes wait for room.
    pub fn check_takes_outcomes(&self) -> Result<(), Refusal> {
        let is_short = |budget: &DiskBudget| budget.for_outcomes(self.compaction.can_run(budget)) <= 0;
        self.budget
            .filter(|budget| self.next_look.is_some() && is_short(budget))
            .map_or(Ok(()), |budget| Err(budget.refusal()))
    }

    /// Why a large job would be refused, if it would. A small one may still fit into what large ones have left.
    pub fn check_ready(&mut self) -> Result<(), Refusal> {
        let Some(budget) = self.budget else { return Ok(()) };
        let lacking = budget.large_job() - budget.for_writes(budget.large_job());
        // It also shows a logfile that has gone, without waiting for a write.
        self.wants_inspection = true;
        if lacking <= 0 || budget.compaction_gains(lacking) && self.compaction.can_run(&budget) {
            Ok(())
        } else {
            Err(budget.refusal())
        }
    }
}
