//! Whether the logfile's disk takes a write now, and looking at it again when it seems not to.

use std::time::Duration;

use super::{budget::DiskBudget, compaction::Compaction, queue::WriteQueue, warnings::Seldom};
use crate::application::{
    command::Refusal,
    ports::{Clock, Persistence},
    schedule::Schedule,
};

/// Between looks at a disk that outcomes are waiting for.
const LOOK_PAUSE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Disk {
    /// As this turn found it. `None` for a store that is no log.
    budget: Option<DiskBudget>,
    is_inspecting: bool,
    wants_inspection: bool,
    /// An inspection has ended in this turn, so `budget` is good enough to refuse a write by.
    is_fresh: bool,
    /// By the monotonic clock, while outcomes wait.
    next_look: Option<Duration>,
    warning: Seldom,
    /// The last one that a client got, until `flush` has had it for the log.
    refusal: Option<Refusal>,
    refusal_warning: Seldom,
}

impl Disk {
    pub fn begin_turn(&mut self) {
        self.is_fresh = false;
    }

    pub fn note_inspection(&mut self) {
        (self.is_inspecting, self.is_fresh) = (false, true);
    }

    /// After the store's events.
    pub fn look(&mut self, schedule: &Schedule, compaction: &Compaction, store: &mut dyn Persistence) {
        self.budget = store.space().map(|space| {
            DiskBudget::new(space, compaction.is_on().then(|| schedule.size().stored_bytes.max(1)))
        });
        if let Some(budget) = &self.budget {
            store.keep_free(budget.kept_bytes(), budget.copy() as u64);
        }
    }

    pub fn budget(&self) -> Option<DiskBudget> {
        self.budget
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
            store.inspect();
        }
    }

    pub fn is_settled(&self) -> bool {
        !self.is_inspecting && !self.wants_inspection
    }

    pub fn next_look(&self) -> Option<Duration> {
        self.next_look
    }

    /// Whether a client's write of so many bytes may join the open batch. False if it has to wait. `growth` finds
    /// what it adds to the weight.
    pub fn admits(
        &mut self,
        bytes: i64,
        growth: impl FnOnce(&mut WriteQueue) -> i64,
        queue: &mut WriteQueue,
        compaction: &mut Compaction,
    ) -> Result<bool, Refusal> {
        let Some(budget) = self.budget else { return Ok(true) };
        let waiting = queue.waiting_bytes();
        if compaction.allows().is_some_and(|allowed| waiting + bytes > allowed) {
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
            || compaction.is_running()
            || budget.compaction_gains(lacking) && compaction.hurry(&budget)
        {
            return Ok(false);
        }
        self.wants_inspection |= !self.is_fresh;
        if self.is_fresh { Err(self.refusal.insert(budget.refusal()).clone()) } else { Ok(false) }
    }

    /// As `admits`, for a follow-up of so many bytes. `None` if no waiting would make room for it.
    pub fn admits_follow_up(
        &self,
        bytes: i64,
        queue: &WriteQueue,
        compaction: &mut Compaction,
    ) -> Option<bool> {
        let (Some(budget), bytes) = (self.budget, bytes + queue.waiting_bytes()) else { return Some(true) };
        if bytes <= compaction.allows().unwrap_or(i64::MAX).min(budget.for_follow_ups(bytes)) {
            return Some(true);
        }
        (!queue.is_empty() || compaction.is_running() || compaction.hurry(&budget)).then_some(false)
    }

    /// How many bytes of starts and outcomes may join the open batch. `has_waiting` says whether any wait to.
    pub fn for_outcomes(
        &mut self,
        has_waiting: bool,
        queue: &WriteQueue,
        compaction: &mut Compaction,
        now: Duration,
    ) -> i64 {
        let Some(budget) = self.budget else { return i64::MAX };
        let allowed = budget.for_outcomes(compaction.can_run(&budget));
        let is_short = has_waiting && allowed <= 0 && !compaction.hurry(&budget);
        if !is_short {
            self.next_look = None;
        } else if self.next_look.is_none_or(|at| at <= now) {
            (self.next_look, self.wants_inspection) = (Some(now + LOOK_PAUSE), true);
            if self.warning.is_due(now) {
                log::error!("the outcomes of runs cannot be stored; {}", budget.refusal());
            }
        }
        compaction.allows().unwrap_or(allowed) - queue.waiting_bytes()
    }

    /// Refuses while starts and outcomes wait for room.
    pub fn check_takes_outcomes(&self) -> Result<(), Refusal> {
        self.budget.filter(|_| self.next_look.is_some()).map_or(Ok(()), |budget| Err(budget.refusal()))
    }

    /// Why a large job would be refused, if it would. A small one may still fit into what large ones have left.
    pub fn check_ready(&mut self, compaction: &Compaction) -> Result<(), Refusal> {
        let Some(budget) = self.budget else { return Ok(()) };
        let lacking = budget.large_job() - budget.for_writes(budget.large_job());
        // It also shows a logfile that has gone, without waiting for a write.
        self.wants_inspection = true;
        if lacking <= 0 || budget.compaction_gains(lacking) && compaction.can_run(&budget) {
            Ok(())
        } else {
            Err(budget.refusal())
        }
    }
}
