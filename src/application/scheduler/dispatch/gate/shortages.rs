//! Rules that the system has had no thread, process, descriptor or memory for.
//!
//! Such a rule keeps to the attempts that it had then. After each pause it may try more: one, three, seven and so on.

use std::time::Duration;

use foldhash::HashMap;

use crate::domain::Id;

const PAUSE: Duration = Duration::from_millis(200);
/// After so many pauses without another shortage, the rule is as any other.
const STEPS: u32 = 16;

#[derive(Default)]
pub struct Shortages {
    /// When the last shortage was, by the monotonic clock, and the attempts that the rule was left with.
    by_rule: HashMap<Id, (Duration, usize)>,
}

impl Shortages {
    pub fn note(&mut self, rule: &Id, attempts: usize, now: Duration) {
        self.by_rule.insert(rule.clone(), (now, attempts));
    }

    /// If a rule with so many attempts may have no more now, when it may next try.
    pub fn next_try(&self, rule: &str, attempts: usize, now: Duration) -> Option<Duration> {
        let &(since, had) = self.by_rule.get(rule)?;
        let steps = ((now - since).as_nanos() / PAUSE.as_nanos()).min(STEPS.into()) as u32;
        (steps < STEPS && attempts + 1 >= had + (1 << steps)).then(|| since + PAUSE * (steps + 1))
    }

    pub fn forget(&mut self, rule: &str) {
        self.by_rule.remove(rule);
    }
}
