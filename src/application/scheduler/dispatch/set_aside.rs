//! Giving due jobs that were set aside back to their lanes.

use std::collections::VecDeque;

use super::Dispatcher;
use crate::application::{
    scheduler::runs::Runs,
    slices::{Allowance, Cost},
    state::{Handle, Schedule},
};

/// Jobs that are set aside for one reason, the earliest first. Any of them may have been replaced or removed since.
pub type Line = VecDeque<Handle>;

/// The jobs that were set aside before the rules changed. All go back, since another rule may match them now.
#[derive(Default)]
pub struct Outdated {
    lines: Vec<Line>,
    /// `Rulebook::changes` when `lines` were last added to.
    rule_changes: u64,
}

impl Dispatcher {
    /// Gives back a slice of the jobs that can go on. `is_full` says whether errors fill the daemon's budget.
    pub(super) fn release(
        &mut self,
        is_full: bool,
        mut allowance: Allowance,
        runs: &Runs,
        schedule: &mut Schedule,
    ) {
        if self.outdated.rule_changes != schedule.rules().changes() {
            self.outdated.rule_changes = schedule.rules().changes();
            self.outdated.lines.extend(self.postponed.take_all().chain(self.suspects.take_all()));
        }
        self.outdated.lines.retain_mut(|line| give_back(line, &mut allowance, schedule));
        self.postponed.release(is_full, &mut allowance, schedule);
        self.suspects.release(&self.claimers, runs, schedule);
    }

    /// Whether `release` has anything to do.
    pub fn can_release(&self, is_full: impl Fn() -> bool, runs: &Runs, schedule: &Schedule) -> bool {
        !self.outdated.lines.is_empty()
            || self.outdated.rule_changes != schedule.rules().changes() && self.has_set_aside()
            || self.postponed.can_release(is_full, schedule)
            || self.suspects.can_release(&self.claimers, runs, schedule)
    }

    pub fn has_set_aside(&self) -> bool {
        !(self.outdated.lines.is_empty() && self.postponed.is_empty() && self.suspects.is_empty())
    }
}

/// Returns whether the allowance has left any job in the line.
pub fn give_back(line: &mut Line, allowance: &mut Allowance, schedule: &mut Schedule) -> bool {
    while !allowance.is_spent()
        && let Some(job) = line.pop_front()
    {
        allowance.spend(Cost::STEP);
        schedule.unpark(job);
    }
    !line.is_empty()
}
