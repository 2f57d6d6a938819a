//! The ceilings on jobs and payloads. Old output and executed jobs make way before a write is refused.

use std::time::Duration;

use super::{
    Settings,
    journal::{Journal, Size},
    warnings::Seldom,
};
use crate::{
    application::{Allowance, Code, Cost, Refusal, Schedule, ports::Clock},
    domain::{Job, Status},
};

pub struct Ceilings {
    max_jobs: u64,
    max_payload_bytes: u64,
    /// A write waits for the guessed growth to drain, so no other may add to it.
    needs_exact: bool,
    warning: Seldom,
}

impl Ceilings {
    pub fn new(settings: &Settings) -> Self {
        let Settings { max_jobs, max_payload_bytes, .. } = *settings;
        Self { max_jobs, max_payload_bytes, needs_exact: false, warning: Seldom::default() }
    }

    /// Counts the jobs against the ceilings. False if that has to wait for a batch to complete.
    pub fn make_room(
        &mut self,
        jobs: &[Job],
        schedule: &mut Schedule,
        journal: &mut Journal,
        clock: &dyn Clock,
    ) -> Result<bool, Refusal> {
        if schedule.is_full() {
            return Err(Refusal::new(
                Code::Unavailable,
                "the ids of all jobs fill 16 GiB, which is the limit",
            ));
        }
        // Far from the ceilings, taking every job for a new one saves looking it up.
        let at_most = jobs.iter().fold(Size::default(), |sum, job| sum + Size::of(job.view()));
        if !self.needs_exact && self.excess(at_most, schedule, journal) == Size::default() {
            journal.grow_by_guess(at_most);
            return Ok(true);
        }
        self.needs_exact = journal.has_guesses();
        while !self.needs_exact {
            let growth =
                jobs.iter().fold(at_most, |growth, job| growth - journal.coming_size(&job.id, schedule));
            let excess = self.excess(growth, schedule, journal);
            if excess == Size::default() {
                journal.grow(growth);
                return Ok(true);
            }
            if !self.free(excess, schedule, journal, clock.monotonic())? {
                break;
            }
        }
        Ok(false)
    }

    /// Output is never refused, so what it adds beyond the ceiling is taken from the oldest.
    pub fn trim_output(&mut self, now: Duration, mut allowance: Allowance, schedule: &mut Schedule) {
        while !allowance.is_spent()
            && schedule.data_bytes() > self.max_payload_bytes
            && schedule.drop_oldest_output()
        {
            allowance.spend(Cost::STEP);
            self.warn(now);
        }
    }

    /// By how much `growth` would pass each ceiling that it moves towards.
    fn excess(&self, growth: Size, schedule: &Schedule, journal: &Journal) -> Size {
        let held = Size { jobs: schedule.job_count() as i64, bytes: schedule.data_bytes() as i64 };
        let total = held + journal.growth() + growth;
        let over = |growth, total: i64, ceiling| {
            if growth > 0 { total.saturating_sub_unsigned(ceiling).max(0) } else { 0 }
        };
        Size {
            jobs: over(growth.jobs, total.jobs, self.max_jobs),
            bytes: over(growth.bytes, total.bytes, self.max_payload_bytes),
        }
    }

    /// False if it has to wait for a batch to complete. Nothing goes for a write that is refused anyway.
    fn free(
        &mut self,
        mut excess: Size,
        schedule: &mut Schedule,
        journal: &mut Journal,
        now: Duration,
    ) -> Result<bool, Refusal> {
        let (spare_jobs, spare_bytes) = schedule.expendable();
        let full = |what: String| {
            Err(Refusal::new(Code::Unavailable, what + "; remove jobs, or raise it under [limits]"))
        };
        if excess.jobs > spare_jobs as i64 {
            return full(format!("the limit of {} jobs (max_jobs) is reached", self.max_jobs));
        }
        if excess.bytes > spare_bytes as i64 {
            let mib = self.max_payload_bytes >> 20;
            return full(format!("the limit of {mib} MiB of payloads (max_payloads_mib) is reached"));
        }
        self.warn(now);
        while excess.jobs > 0 || excess.bytes > 0 {
            let before = schedule.data_bytes();
            if excess.bytes > 0 && schedule.drop_oldest_output() {
                excess.bytes -= (before - schedule.data_bytes()) as i64;
                continue;
            }
            let Some((_, job)) = schedule.oldest(Status::Executed) else { break };
            excess = excess - Size::of(schedule.view(job));
            if !journal.discard(job, schedule) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn warn(&mut self, now: Duration) {
        if self.warning.is_due(now) {
            log::warn!("at max_jobs or max_payloads_mib: dropping the oldest output and executed jobs early");
        }
    }
}
