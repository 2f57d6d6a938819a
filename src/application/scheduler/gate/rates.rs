//! When each rule with a `rate` may next start an attempt.

use std::time::Duration;

use foldhash::HashMap;

use crate::domain::{Id, Rule};

/// A start that is no later than this counts as on time, so that a timer's delay does not lower the rate.
const TIMER_SLACK: Duration = Duration::from_millis(2);

#[derive(Default)]
pub struct Rates {
    /// By the monotonic clock.
    last_starts: HashMap<Id, Duration>,
}

impl Rates {
    pub fn next_start(&self, rule: &Rule) -> Option<Duration> {
        rule.options.spacing.and_then(|spacing| Some(*self.last_starts.get(&rule.id)? + spacing))
    }

    pub fn note_start(&mut self, rule: &Rule, now: Duration) {
        if rule.options.spacing.is_some() {
            let on_time = self.next_start(rule).filter(|at| now.saturating_sub(*at) <= TIMER_SLACK);
            self.last_starts.insert(rule.id.clone(), on_time.unwrap_or(now));
        }
    }

    pub fn forget(&mut self, rule: &str) {
        self.last_starts.remove(rule);
    }
}
