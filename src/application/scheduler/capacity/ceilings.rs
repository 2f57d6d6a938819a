//! The ceilings on jobs, payloads and memory, and what makes way at them.
//!
//! | At | For a client's write | For what runs add, which is never refused |
//! |---|---|---|
//! | `max_jobs` | Executed and cancelled jobs | |
//! | `max_payloads_mib` | Output, then those jobs | Output, and for results those jobs |
//! | `max_memory_mib`, or a short disk | Output and those jobs, by age | The same, then history |
//!
//! A failed job never makes way, since it is work that has not been done. Nor does one that is `Place::Kept`.
//!
//! Follow-ups may pass each ceiling by an eighth, so that alerts still fire when clients have filled it. The same then
//! makes way for them as for a client's write.

use std::time::Duration;

use super::{memory_pressure::MemoryPressure, quotas};
use crate::application::{
    api::Refusal,
    bounds::Bounds,
    ports::Clock,
    scheduler::{
        storage::WriteQueue,
        warnings::{REMOVE_JOBS, WarningTimer},
    },
    settings::Settings,
    slices::{Allowance, Cost},
    state::{Finish, Schedule, Size},
};
use crate::domain::Job;

#[derive(Default)]
pub struct Ceilings {
    /// The ceilings in force. `stored_bytes` is what the disk allows at the moment, and is never a cause to refuse a write here.
    most: Size,
    /// The memory budget as configured. `most` has less while the process is under `MemoryPressure`.
    budget: i64,
    exhausted: Option<(u64, u64)>,
    bounds: Bounds,
    /// A write waits for the guessed growth to drain, so no other may add to it.
    needs_exact: bool,
    /// A slice of making way has ended early. The next needs only another turn.
    has_more: bool,
    /// Follow-ups may have passed a ceiling.
    has_follow_ups: bool,
    warning: WarningTimer,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Freeing {
    Done,
    /// Freeing goes on after a batch or a turn.
    Waits,
    NothingLeft,
}

impl Ceilings {
    pub fn new(settings: &Settings) -> Self {
        let signed = |most: u64| most.try_into().unwrap_or(i64::MAX);
        let most = Size {
            jobs: signed(settings.max_jobs),
            data: signed(settings.max_payload_bytes),
            memory: signed(settings.max_memory_bytes),
            stored_bytes: i64::MAX,
        };
        Self { most, budget: most.memory, bounds: settings.bounds, ..Self::default() }
    }

    /// Counts a write against the ceilings. False if that has to wait. It adds `at_most`, which is known without
    /// looking anything up, and `exactly` what that function finds.
    pub fn make_room(
        &mut self,
        at_most: Size,
        exactly: impl Fn(&mut WriteQueue, &Schedule) -> Size,
        schedule: &mut Schedule,
        queue: &mut WriteQueue,
        clock: &dyn Clock,
    ) -> Result<bool, Refusal> {
        if schedule.is_full() {
            return Err(refusal!(Unavailable, "the ids of all jobs fill 16 GiB, which is the limit"));
        }
        if let Some((used, limit)) = self.exhausted.filter(|_| exactly(queue, schedule).memory > 0) {
            return Err(refusal!(
                Unavailable,
                "ztick has {} of the {} MiB of memory that it may have, some of it in gaps that it cannot use; \
                 restart it, or give it more memory or a lower max_memory_mib",
                used >> 20,
                limit >> 20
            ));
        }
        if !self.needs_exact && self.excess(at_most + self.guess_margin(), schedule, queue).is_zero() {
            queue.grow_by_guess(at_most);
            return Ok(true);
        }
        self.needs_exact = queue.has_guesses();
        let mut allowance = Allowance::of_slice(self.bounds);
        while !self.needs_exact {
            let growth = exactly(queue, schedule);
            let excess = self.excess(growth, schedule, queue);
            if excess.is_zero() {
                queue.grow(growth);
                return Ok(true);
            }
            // Nothing goes for a write that is refused anyway.
            self.refuse_any(excess.beyond(schedule.expendable()))?;
            // Its own batch may be many batches away, and the client would wait for as long as storage fails.
            queue.check_is_not_paused()?;
            self.warn(excess, clock.monotonic());
            match self.free(excess, &mut allowance, schedule, queue) {
                Freeing::Done => {}
                Freeing::Waits => break,
                Freeing::NothingLeft => self.refuse_any(excess)?,
            }
        }
        Ok(false)
    }

    /// Counts a follow-up against the ceilings, or says which one is in its way.
    pub fn take_follow_up(
        &mut self,
        job: &Job,
        size: Size,
        schedule: &Schedule,
        queue: &mut WriteQueue,
    ) -> Result<(), &'static str> {
        if !quotas::admits_follow_up(job, self.bounds, schedule, queue) {
            return Err("its namespace has its quota");
        }
        // Clients' waiting writes are left out: they stay within the ceilings, and their growth may be a guess.
        let growth = queue.follow_ups();
        let least = Size {
            jobs: self.bounds.count(16) as i64,
            data: self.bounds.scaled(1 << 20, 256) as i64,
            ..Size::default()
        };
        let most = self.most.combine(least, |most, least| most.saturating_add((most / 8).max(least)));
        match (schedule.size() + growth + size)
            .beyond(Size { stored_bytes: i64::MAX, ..most })
            .beyond(schedule.expendable())
        {
            Size { jobs: 1.., .. } => Err("max_jobs is reached"),
            Size { data: 1.., .. } => Err("max_payloads_mib is reached"),
            Size { memory: 1.., .. } => Err("max_memory_mib is reached"),
            _ if self.exhausted.is_some() || schedule.is_full() => Err("ztick has no more memory"),
            _ => {
                queue.grow_by_follow_up(size);
                for (namespace, growth) in quotas::charges_of_jobs([job].into_iter(), queue, schedule) {
                    queue.charge(&namespace, growth);
                }
                self.has_follow_ups = true;
                Ok(())
            }
        }
    }

    /// Makes up for what runs have added. Returns whether their outcomes should wait for it to go on.
    pub fn shed(
        &mut self,
        most_stored_bytes: i64,
        now: Duration,
        schedule: &mut Schedule,
        queue: &mut WriteQueue,
    ) -> bool {
        self.most.stored_bytes = most_stored_bytes;
        self.has_more |= quotas::shed(Allowance::of_slice(self.bounds), schedule, queue);
        let mut excess = self.overrun(schedule, queue);
        self.has_follow_ups &= !excess.is_zero() || !queue.follow_ups().is_zero();
        let mut allowance = Allowance::of_slice(self.bounds);
        while excess.data > 0
            && let Some((_, job)) = schedule.oldest_output()
            && self.goes_on(&mut allowance)
        {
            self.warn(excess, now);
            excess = excess.beyond(schedule.drop_output(job));
        }
        if !self.has_follow_ups {
            excess.jobs = 0;
            excess.data = excess.data.min(schedule.result_bytes());
        }
        if excess.is_zero() || queue.retry_at().is_some() {
            return false;
        }
        let before = schedule.size() - queue.discarded();
        let mut freeing = self.free(excess, &mut allowance, schedule, queue);
        while freeing == Freeing::NothingLeft
            && self.is_overrun(schedule, queue)
            && schedule.drop_a_history().is_some()
        {
            freeing = if self.goes_on(&mut allowance) { freeing } else { Freeing::Waits };
        }
        if before != schedule.size() - queue.discarded() {
            self.warn(excess, now);
        }
        freeing == Freeing::Waits
    }

    /// Whether nothing is left to make way, and errors or results are a large part of why. No more jobs may then be left
    /// to add to those, until some have gone.
    pub fn is_full_of_errors(&self, schedule: &Schedule, queue: &WriteQueue) -> bool {
        let overrun = self.overrun(schedule, queue).beyond(schedule.expendable());
        let errors = schedule.errors_size();
        overrun.data > 0 && errors.data > self.most.data / 16
            || overrun.memory > 0 && errors.memory > self.most.memory / 16
            || overrun.stored_bytes > 0 && errors.stored_bytes > self.most.stored_bytes / 16
    }

    pub fn follow(&mut self, pressure: &MemoryPressure) {
        self.most.memory = self.budget.min(pressure.budget.unwrap_or(i64::MAX));
        self.exhausted = pressure.exhausted;
    }

    /// The memory budget in force.
    pub fn budget_bytes(&self) -> u64 {
        self.most.memory as u64
    }

    pub fn has_more(&self) -> bool {
        self.has_more
    }

    /// Returns whether writes that were waiting for another slice are worth offering again.
    pub fn begin_turn(&mut self) -> bool {
        std::mem::take(&mut self.has_more)
    }

    /// Closer to a ceiling than this, no write is guessed at. Each guess there would hold the next write up for a batch.
    fn guess_margin(&self) -> Size {
        let bytes = self.bounds.scaled(512 << 10, 32) as i64;
        Size { jobs: self.bounds.count(2) as i64 - 1, data: bytes, memory: bytes, stored_bytes: 0 }
    }

    fn overrun(&self, schedule: &Schedule, queue: &WriteQueue) -> Size {
        (schedule.size() - queue.discarded()).beyond(self.most)
    }

    fn is_overrun(&self, schedule: &Schedule, queue: &WriteQueue) -> bool {
        !Size { jobs: 0, data: 0, ..self.overrun(schedule, queue) }.is_zero()
    }

    /// By how much `growth` would pass each ceiling that it moves towards.
    fn excess(&self, growth: Size, schedule: &Schedule, queue: &WriteQueue) -> Size {
        let beyond =
            (schedule.size() + queue.growth() + growth).beyond(Size { stored_bytes: i64::MAX, ..self.most });
        beyond.combine(growth, |beyond, growth| if growth > 0 { beyond } else { 0 })
    }

    fn refuse_any(&self, excess: Size) -> Result<(), Refusal> {
        let limit = match excess {
            Size { jobs: 1.., .. } => format!("{} jobs (max_jobs)", self.most.jobs),
            Size { data: 1.., .. } => {
                format!("{} MiB of payloads and large rules (max_payloads_mib)", self.most.data >> 20)
            }
            Size { memory: 1.., .. } if self.most.memory < self.budget => {
                return Err(refusal!(
                    Unavailable,
                    "ztick is close to the limit of its process, and so has lowered its budget (max_memory_mib) to {} MiB; \
                     restart it, or {REMOVE_JOBS}",
                    self.most.memory >> 20
                ));
            }
            Size { memory: 1.., .. } => format!("{} MiB of memory (max_memory_mib)", self.most.memory >> 20),
            _ => return Ok(()),
        };
        Err(refusal!(
            Unavailable,
            "the limit of {limit} is reached, by jobs that are unfinished, have failed or are kept for a flow or a result; \
             raise it under [limits], or {REMOVE_JOBS}"
        ))
    }

    fn free(
        &mut self,
        mut excess: Size,
        allowance: &mut Allowance,
        schedule: &mut Schedule,
        queue: &mut WriteQueue,
    ) -> Freeing {
        while !excess.is_zero() {
            let is_for_space = excess.memory > 0 || excess.stored_bytes > 0;
            let finished = [Finish::Executed, Finish::Cancelled]
                .into_iter()
                .filter_map(|finish| schedule.oldest(finish))
                .min();
            let output = schedule.oldest_output().filter(|(at, _)| {
                excess.data > 0 || is_for_space && finished.is_none_or(|(finished_at, _)| *at <= finished_at)
            });
            let Some((_, job)) = output.or(finished) else { return Freeing::NothingLeft };
            if !self.goes_on(allowance) {
                return Freeing::Waits;
            }
            if output.is_none() && schedule.keep_if_wanted(job) {
                continue;
            }
            let freed = if output.is_some() { schedule.drop_output(job) } else { schedule.size_of_job(job) };
            if output.is_none() && !queue.discard(job, schedule) {
                return Freeing::Waits;
            }
            excess = excess.beyond(freed);
        }
        Freeing::Done
    }

    /// Pays for one more step, if the slice allows it.
    fn goes_on(&mut self, allowance: &mut Allowance) -> bool {
        let is_spent = allowance.is_spent();
        allowance.spend(Cost::STEP);
        self.has_more |= is_spent;
        !is_spent
    }

    fn warn(&mut self, excess: Size, now: Duration) {
        if self.warning.is_due(now) {
            let cause = match excess {
                Size { memory: 1.., .. } => "at max_memory_mib",
                Size { stored_bytes: 1.., .. } => "the disk is nearly full",
                _ => "at max_jobs or max_payloads_mib",
            };
            log::warn!("{cause}: dropping the oldest output and executed or cancelled jobs early");
        }
    }
}
