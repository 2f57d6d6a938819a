//! How each rule's runs have gone.

use std::time::Duration;

use foldhash::HashMap;

use crate::{
    application::{
        ports::{Finished, Moment},
        state::{RuleState, Schedule},
    },
    domain::{Id, Timestamp},
};

/// Recent failures are counted in so many steps, which make an hour.
const STEPS: u64 = 12;
const STEP: Duration = Duration::from_secs(300);
/// So many failed attempts in a row say something about the rule, and not only about single jobs.
const LOSING_STREAK: u64 = 4;
/// Between two reports to telemetry.
const REPORT_PAUSE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Tallies {
    by_rule: HashMap<Id, Tally>,
    /// Grows with each change.
    changes: u64,
    /// What `changes` and the caller's levels were at the last report, and when the next may be.
    reported: (u64, [u64; 4]),
    next_report: Duration,
    is_report_owed: bool,
}

#[derive(Default)]
struct Tally {
    succeeded: u64,
    failed: u64,
    failed_in_a_row: u64,
    has_given_result: bool,
    last_success_at: Option<Timestamp>,
    /// The latest step with a failure, by the monotonic clock, and the counts from there back.
    last_step: u64,
    failures: [u32; STEPS as usize],
    /// When it first had a failure on this node, by the monotonic clock.
    first_failure: Option<Duration>,
}

impl Tallies {
    pub fn note_attempt(
        &mut self,
        Finished { attempt, outcome }: &Finished,
        now: Moment,
        schedule: &Schedule,
    ) {
        if outcome.is_withdrawn() {
            return;
        }
        self.changes += 1;
        let tally = match self.by_rule.get_mut(&attempt.rule.id) {
            Some(tally) => tally,
            None if schedule.rules().get(&attempt.rule.id).is_none() => return,
            None => self.by_rule.entry(attempt.rule.id.clone()).or_default(),
        };
        if outcome.is_success() {
            tally.succeeded += 1;
            tally.failed_in_a_row = 0;
            tally.has_given_result |= outcome.value.is_some();
            tally.last_success_at = Some(now.wall);
        } else {
            tally.failed += 1;
            tally.failed_in_a_row += 1;
            tally.note_failure(now.monotonic);
        }
    }

    /// Whether the rule's next attempt will probably leave an error or a result.
    pub fn will_take_room(&self, rule: &str) -> bool {
        self.by_rule
            .get(rule)
            .is_some_and(|tally| tally.failed_in_a_row >= LOSING_STREAK || tally.has_given_result)
    }

    /// Counts a run that has failed without an attempt.
    pub fn note_failure(&mut self, rule: &Id, now: Duration) {
        self.by_rule.entry(rule.clone()).or_default().note_failure(now);
    }

    /// Takes each rule's last success from a schedule that has just been loaded.
    pub fn resume(&mut self, schedule: &mut Schedule) {
        for (rule, at) in std::mem::take(&mut schedule.last_successes) {
            let last = &mut self.by_rule.entry(rule).or_default().last_success_at;
            *last = Some(at).max(*last);
        }
        self.changes += 1;
    }

    pub fn forget(&mut self, rule: &str) {
        self.by_rule.remove(rule);
        self.changes += 1;
    }

    pub fn of(&self, rule: &str, now: Duration) -> RuleState {
        let Some(Tally { succeeded, failed, last_success_at, last_step, failures, first_failure, .. }) =
            self.by_rule.get(rule)
        else {
            return RuleState::default();
        };
        let recent = &failures[..STEPS.saturating_sub(step(now) - last_step) as usize];
        let recent_failures = recent.iter().copied().map(u64::from).sum();
        let first_step = STEP * step(now).saturating_sub(STEPS - 1) as u32;
        RuleState {
            recent_span: now.saturating_sub(first_failure.unwrap_or(now).max(first_step)),
            succeeded: *succeeded,
            failed: *failed,
            last_success_at: *last_success_at,
            recent_failures,
            ..RuleState::default()
        }
    }

    /// Whether to report to telemetry now. `levels` are whatever else shows a change.
    pub fn is_report_due(&mut self, levels: [u64; 4], now: Duration) -> bool {
        let has_changed = self.reported != (self.changes, levels);
        self.is_report_owed = has_changed && now < self.next_report;
        if !has_changed || self.is_report_owed {
            return false;
        }
        self.reported = (self.changes, levels);
        self.next_report = now + REPORT_PAUSE;
        true
    }

    pub fn next_report(&self) -> Option<Duration> {
        self.is_report_owed.then_some(self.next_report)
    }
}

impl Tally {
    fn note_failure(&mut self, now: Duration) {
        let passed = (step(now) - std::mem::replace(&mut self.last_step, step(now))).min(STEPS) as usize;
        self.first_failure.get_or_insert(now);
        self.failures.rotate_right(passed);
        self.failures[..passed].fill(0);
        self.failures[0] = self.failures[0].saturating_add(1);
    }
}

fn step(time: Duration) -> u64 {
    time.as_secs() / STEP.as_secs()
}
