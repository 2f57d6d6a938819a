//! When each rule with a `rate` may next start an attempt.

use std::time::Duration;

use foldhash::HashMap;

use crate::{
    application::ports::{Attempt, Moment},
    domain::{Id, Rule, Timestamp},
};

/// A start that is no later than this counts as on time, so that a timer's delay does not lower the rate.
pub const TIMER_DELAY: Duration = Duration::from_millis(2);

#[derive(Default)]
pub struct Rates {
    by_rule: HashMap<Id, Starts>,
}

struct Starts {
    last: Start,
    /// The job that `last` was for, and the start before it, in case the attempt is withdrawn.
    undo: Option<(Id, Option<Start>)>,
}

/// A start that was so long `before` the monotonic time `at`. That clock cannot name a time before this process began.
#[derive(Clone, Copy)]
struct Start {
    at: Duration,
    before: Duration,
}

impl Rates {
    pub fn next_start(&self, rule: &Rule) -> Option<Duration> {
        let spacing = rule.options.spacing?;
        let Start { at, before } = self.by_rule.get(&rule.id)?.last;
        Some(at + spacing.saturating_sub(before))
    }

    pub fn note_start(&mut self, attempt: &Attempt) {
        if attempt.rule.options.spacing.is_some() {
            let on_time = self
                .next_start(&attempt.rule)
                .filter(|at| attempt.started.saturating_sub(*at) <= TIMER_DELAY);
            let last = Start { at: on_time.unwrap_or(attempt.started), before: Duration::ZERO };
            let undo =
                Some((attempt.job.clone(), self.by_rule.get(&attempt.rule.id).map(|starts| starts.last)));
            self.by_rule.insert(attempt.rule.id.clone(), Starts { last, undo });
        }
    }

    /// Notes a start that was loaded from the store. One that seems to lie ahead counts as made now.
    pub fn note_stored_start(&mut self, rule: &Id, at: Timestamp, now: Moment) {
        let last = Start { at: now.monotonic, before: now.wall.since(at) };
        self.by_rule.insert(rule.clone(), Starts { last, undo: None });
    }

    /// An attempt that was never made does not count, unless a later one was spaced from it.
    pub fn take_back(&mut self, attempt: &Attempt) {
        let Some(starts) = self.by_rule.get_mut(&attempt.rule.id) else { return };
        match starts.undo.take_if(|(job, _)| *job == attempt.job) {
            Some((_, Some(earlier))) => starts.last = earlier,
            Some((_, None)) => self.forget(&attempt.rule.id),
            None => {}
        }
    }

    pub fn forget(&mut self, rule: &str) {
        self.by_rule.remove(rule);
    }
}
