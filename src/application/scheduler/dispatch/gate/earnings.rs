//! How many attempts at once each rule has shown that it can end promptly.
//!
//! Each such end earns one more, up to twice as many as the rule had under way. So a healthy rule doubles its share with
//! each round, and one that gets stuck takes at most twice what it was using.

use std::time::Duration;

use foldhash::HashMap;

use crate::{application::ports::Finished, domain::Id};

/// An attempt that ends sooner than this, and than half of its timeout, has ended promptly.
const PROMPT: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Earnings {
    by_rule: HashMap<Id, Earned>,
}

#[derive(Default)]
struct Earned {
    attempts: usize,
    /// The attempts that were under way just after the rule's last start.
    in_use: usize,
}

impl Earnings {
    pub fn of(&self, rule: &str) -> usize {
        self.by_rule.get(rule).map_or(0, |earned| earned.attempts)
    }

    pub fn note_start(&mut self, rule: &str, attempts: usize) {
        self.by_rule.get_mut(rule).into_iter().for_each(|earned| earned.in_use = attempts);
    }

    /// `attempts` are those that the rule still has under way.
    pub fn note_end(&mut self, Finished { attempt, outcome }: &Finished, attempts: usize, now: Duration) {
        let longest = attempt.rule.timeout().map_or(PROMPT, |timeout| PROMPT.min(timeout / 2));
        let is_prompt = now.saturating_sub(attempt.started) < longest;
        match self.by_rule.get_mut(&attempt.rule.id) {
            _ if outcome.is_withdrawn() => {}
            Some(earned) if is_prompt => {
                earned.attempts = (earned.attempts + 1).min(2 * earned.in_use.max(1))
            }
            Some(earned) => earned.attempts = earned.attempts.saturating_sub(1),
            None if is_prompt => {
                self.by_rule.insert(attempt.rule.id.clone(), Earned { attempts: 2, in_use: attempts + 1 });
            }
            None => {}
        }
    }

    pub fn forget(&mut self, rule: &str) {
        self.by_rule.remove(rule);
    }
}
