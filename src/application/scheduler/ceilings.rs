//! The ceilings on jobs and payloads. Old output and executed jobs make way before a write is refused.

use std::time::Duration;

use super::{
    JOBS_PER_TURN, Scheduler,
    journal::{Fate, Size},
};
use crate::{
    application::{Code, Refusal},
    domain::{Job, Status},
};

/// Between two warnings that a ceiling is reached.
const WARNING_PAUSE: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Ceilings {
    /// A write waits for the guessed growth to drain, so no other may add to it.
    needs_exact: bool,
    warned_at: Option<Duration>,
}

impl Scheduler {
    /// Counts the jobs against the ceilings. False if that has to wait for a batch to complete.
    pub(super) fn make_room(&mut self, jobs: &[Job]) -> Result<bool, Refusal> {
        if self.schedule.is_full() {
            return Err(Refusal::new(
                Code::Unavailable,
                "the ids of all jobs fill 16 GiB, which is the limit",
            ));
        }
        // Far from the ceilings, taking every job for a new one saves looking it up.
        let at_most = jobs.iter().fold(Size::default(), |sum, job| sum + Size::of(job.view()));
        if !self.ceilings.needs_exact && self.excess(at_most) == Size::default() {
            self.journal.grow_by_guess(at_most);
            return Ok(true);
        }
        self.ceilings.needs_exact = self.journal.has_guesses();
        while !self.ceilings.needs_exact {
            let growth = jobs.iter().fold(at_most, |growth, job| growth - self.coming_size(&job.id));
            let excess = self.excess(growth);
            if excess == Size::default() {
                self.journal.grow(growth);
                return Ok(true);
            }
            if !self.free(excess)? {
                break;
            }
        }
        Ok(false)
    }

    /// What the job will take once the waiting writes are applied. Nothing if it will not exist.
    pub(super) fn coming_size(&mut self, id: &str) -> Size {
        match self.journal.job_fate(id) {
            Some(Fate::Put(size)) => size,
            Some(Fate::Removed) => Size::default(),
            _ => self.schedule.find(id).map(|job| Size::of(self.schedule.view(job))).unwrap_or_default(),
        }
    }

    /// Output is never refused, so what it adds beyond the ceiling is taken from the oldest.
    pub(super) fn trim_output(&mut self) {
        for _ in 0..self.settings.bounds.count(JOBS_PER_TURN) {
            if self.schedule.data_bytes() <= self.settings.max_payload_bytes
                || !self.schedule.drop_oldest_output()
            {
                return;
            }
            self.warn_of_ceiling();
        }
    }

    /// By how much `growth` would pass each ceiling that it moves towards.
    fn excess(&self, growth: Size) -> Size {
        let held = Size { jobs: self.schedule.job_count() as i64, bytes: self.schedule.data_bytes() as i64 };
        let total = held + self.journal.growth() + growth;
        let over = |growth, total: i64, ceiling| {
            if growth > 0 { total.saturating_sub_unsigned(ceiling).max(0) } else { 0 }
        };
        Size {
            jobs: over(growth.jobs, total.jobs, self.settings.max_jobs),
            bytes: over(growth.bytes, total.bytes, self.settings.max_payload_bytes),
        }
    }

    /// False if it has to wait for a batch to complete. Nothing goes for a write that is refused anyway.
    fn free(&mut self, mut excess: Size) -> Result<bool, Refusal> {
        let (spare_jobs, spare_bytes) = self.schedule.expendable();
        let full = |what: String| {
            Err(Refusal::new(Code::Unavailable, what + "; remove jobs, or raise it under [limits]"))
        };
        if excess.jobs > spare_jobs as i64 {
            return full(format!("the limit of {} jobs (max_jobs) is reached", self.settings.max_jobs));
        }
        if excess.bytes > spare_bytes as i64 {
            let mib = self.settings.max_payload_bytes >> 20;
            return full(format!("the limit of {mib} MiB of payloads (max_payloads_mib) is reached"));
        }
        self.warn_of_ceiling();
        while excess.jobs > 0 || excess.bytes > 0 {
            let before = self.schedule.data_bytes();
            if excess.bytes > 0 && self.schedule.drop_oldest_output() {
                excess.bytes -= (before - self.schedule.data_bytes()) as i64;
                continue;
            }
            let Some((_, job)) = self.schedule.oldest(Status::Executed) else { break };
            excess = excess - Size::of(self.schedule.view(job));
            if !self.discard(job) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn warn_of_ceiling(&mut self) {
        let now = self.monotonic();
        if self.ceilings.warned_at.is_none_or(|at| now - at >= WARNING_PAUSE) {
            self.ceilings.warned_at = Some(now);
            log::warn!("at max_jobs or max_payloads_mib: dropping the oldest output and executed jobs early");
        }
    }
}
