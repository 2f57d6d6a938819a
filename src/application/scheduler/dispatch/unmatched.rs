//! Telling the log of the due jobs that no rule matches, once a minute for as long as there are any.

use std::time::Duration;

use crate::application::{scheduler::warnings::WarningTimer, state::Schedule};

const NAMED_JOBS: usize = 5;

#[derive(Default)]
pub struct UnmatchedWarning(WarningTimer);

impl UnmatchedWarning {
    /// Warns if that is due, but not while jobs move between rules, since those may be on their way to one.
    pub fn give(&mut self, schedule: &Schedule, now: Duration) {
        let count = schedule.unmatched();
        if count == 0 || schedule.is_moving() || !self.0.is_due(now) {
            return;
        }
        let named: Vec<_> =
            schedule.lanes.waiting_for_rule().take(NAMED_JOBS).map(|job| schedule.id(job)).collect();
        let more = count - named.len() as u64;
        let rest = if more > 0 { format!(" and {more} more") } else { String::new() };
        log::warn!(
            "no rule matches these due jobs, so they wait: {}{rest}; set a rule whose pattern starts their ids",
            named.join(", ")
        );
    }

    /// By the monotonic clock.
    pub fn deadline(&self, schedule: &Schedule) -> Option<Duration> {
        (schedule.unmatched() > 0).then(|| self.0.next())
    }
}
