//! When each rule with a `rate` may next start an attempt.

use std::time::Duration;

use foldhash::HashMap;

use crate::{
    application::{ports::Run, scheduler::settings::Moment},
    domain::{Id, Rule, Timestamp},
};

/// A start that is no later than this counts as on time, so that a timer's delay does not lower the rate.
const TIMER_SLACK: Duration = Duration::from_millis(2);

#[derive(Default)]
pub struct Rates {
    by_rule: HashMap<Id, Starts>,
}

struct Starts {
    last: Start,
    /// The job that `last` was for, and the start before it, in case the attempt is withdrawn.
    undo: Option<(Id, Option<Start>)>,
}

/// So long `before` the time `at` of the monotonic clock, which does not reach back beyond this process.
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

    pub fn note_start(&mut self, run: &Run) {
        if run.rule.options.spacing.is_some() {
            let on_time =
                self.next_start(&run.rule).filter(|at| run.started.saturating_sub(*at) <= TIMER_SLACK);
            let last = Start { at: on_time.unwrap_or(run.started), before: Duration::ZERO };
            let undo = Some((run.job.clone(), self.by_rule.get(&run.rule.id).map(|starts| starts.last)));
            self.by_rule.insert(run.rule.id.clone(), Starts { last, undo });
        }
    }

    /// For a start that storage remembers. One that seems to lie ahead counts as made now.
    pub fn note_stored_start(&mut self, rule: &Id, at: Timestamp, now: Moment) {
        let last = Start { at: now.monotonic, before: now.wall.since(at) };
        self.by_rule.insert(rule.clone(), Starts { last, undo: None });
    }

    /// An attempt that was never made does not count, unless a later one was spaced from it.
    pub fn take_back(&mut self, run: &Run) {
        let Some(starts) = self.by_rule.get_mut(&run.rule.id) else { return };
        match starts.undo.take_if(|(job, _)| *job == run.job) {
            Some((_, Some(earlier))) => starts.last = earlier,
            Some((_, None)) => self.forget(&run.rule.id),
            None => {}
        }
    }

    pub fn forget(&mut self, rule: &str) {
        self.by_rule.remove(rule);
    }
}
