//! The `Window` of each webhook rule that has no `concurrency`, and what it is told of the rule's attempts.

use std::{collections::VecDeque, time::Duration};

use foldhash::HashMap;

use super::window::{GROWTH, Verdict, Window};
use crate::{
    application::{
        ports::{AttemptResult, FailureKind, Finished},
        state::Key,
    },
    domain::{Id, Rule, Target},
};

/// So many keys of one rule may be in trouble without slowing the others.
const TROUBLED_KEYS: usize = 32;

#[derive(Default)]
pub struct Windows {
    by_rule: HashMap<Id, Learnt>,
    first: usize,
}

struct Learnt {
    /// What the window was learnt with. It is of no use for another target, timeout or first size.
    target: Target,
    timeout: Option<Duration>,
    first: usize,
    window: Window,
    /// The last keys whose attempts have shown overload. Further signs from these say nothing of the whole receiver.
    troubled: VecDeque<Key>,
}

impl Windows {
    pub fn new(first: usize) -> Self {
        Self { first, ..Self::default() }
    }

    /// `None` for a rule that has no window.
    pub fn limit(&self, rule: &Rule, attempts: usize, now: Duration) -> Option<usize> {
        has_window(rule).then(|| self.of(rule, attempts, now).map_or(self.first_of(rule), Window::limit))
    }

    /// `None` if nothing that was learnt of the rule's receiver still holds.
    pub fn of(&self, rule: &Rule, attempts: usize, now: Duration) -> Option<&Window> {
        let learnt = has_window(rule).then(|| self.by_rule.get(&rule.id))??;
        (learnt.is_for(rule, self.first_of(rule)) && !learnt.window.is_outdated(attempts, now))
            .then_some(&learnt.window)
    }

    /// `attempts` does not count the one that is about to start.
    pub fn note_start(&mut self, rule: &Rule, attempts: usize, now: Duration) {
        let Some(timeout) = rule.timeout().filter(|_| has_window(rule)) else { return };
        if self.of(rule, attempts, now).is_none() {
            let first = self.first_of(rule);
            let window = Window::new(first, GROWTH * self.first, timeout);
            let learnt = Learnt {
                target: rule.target.clone(),
                timeout: Some(timeout),
                first,
                window,
                troubled: VecDeque::new(),
            };
            self.by_rule.insert(rule.id.clone(), learnt);
        }
        self.by_rule.get_mut(&rule.id).into_iter().for_each(|it| it.window.note_in_flight(attempts + 1, now));
    }

    /// `attempts` are those that the rule still has under way.
    pub fn note_end(&mut self, Finished { attempt, outcome }: &Finished, attempts: usize, now: Duration) {
        let (rule, first) = (&*attempt.rule, self.first_of(&attempt.rule));
        let Some(learnt) = self.by_rule.get_mut(&rule.id) else { return };
        let verdict = match &outcome.result {
            _ if !learnt.is_for(rule, first) => None,
            AttemptResult::Withdrawn { .. } | AttemptResult::Snoozed(_) => None,
            AttemptResult::Succeeded => Some(Verdict::Delivered),
            // No key is the cause of a connection that cannot be made.
            AttemptResult::Failed(failure) if failure.kind == FailureKind::Unreachable => {
                Some(Verdict::Overloaded)
            }
            AttemptResult::Failed(failure) if failure.kind.shows_overload() => {
                let key = rule.has_keys().then(|| Key::of(&rule.pattern, &attempt.job));
                key.is_none_or(|key| learnt.is_newly_troubled(key)).then_some(Verdict::Overloaded)
            }
            AttemptResult::Failed(_) => Some(Verdict::Failed),
        };
        match verdict {
            Some(verdict) => learnt.window.note_end(verdict, attempt.started, attempts, now),
            None => learnt.window.note_in_flight(attempts, now),
        }
    }

    pub fn forget(&mut self, rule: &str) {
        self.by_rule.remove(rule);
    }

    /// With keys it is half of the largest, since slow keys would otherwise keep it small for all.
    fn first_of(&self, rule: &Rule) -> usize {
        if rule.has_keys() { GROWTH / 2 * self.first } else { self.first }
    }
}

impl Learnt {
    fn is_for(&self, rule: &Rule, first: usize) -> bool {
        self.target == rule.target && self.timeout == rule.timeout() && self.first == first
    }

    fn is_newly_troubled(&mut self, key: Key) -> bool {
        let is_new = !self.troubled.contains(&key);
        if is_new {
            self.troubled.truncate(TROUBLED_KEYS - 1);
            self.troubled.push_front(key);
        }
        is_new
    }
}

fn has_window(rule: &Rule) -> bool {
    rule.target.is_webhook() && rule.options.concurrency.is_none()
}
