//! A rule says what runs the jobs whose id starts with its pattern.

use std::{num::NonZeroU32, time::Duration};

use super::{Id, Invalid, RuleOptions, Target, limits};

#[derive(Clone, Debug, PartialEq)]
pub struct Rule {
    pub id: Id,
    pub pattern: Id,
    pub target: Target,
    pub options: RuleOptions,
}

/// A rule as a client gives it.
#[derive(Clone, Debug, PartialEq)]
pub struct NewRule {
    pub rule: Rule,
    /// `None` keeps the pause of the rule that it replaces.
    pub paused: Option<bool>,
    /// It is refused if a rule has its id already.
    pub if_absent: bool,
}

impl From<Rule> for NewRule {
    fn from(rule: Rule) -> Self {
        Self { rule, paused: None, if_absent: false }
    }
}

impl Rule {
    pub fn new(id: Id, pattern: Id, target: Target) -> Self {
        Self { id, pattern, target, options: RuleOptions::default() }
    }

    /// Whether the rule could run. Checked when a client sets it; stored rules are kept regardless.
    pub fn check(&self) -> Result<(), Invalid> {
        self.target.check()?;
        if let Some(url) = self.target.url() {
            self.options.reach.check_url(url)?;
        }
        let has_separator = self.pattern.ends_with(|last: char| !last.is_alphanumeric());
        if self.has_keys() && !has_separator {
            return Err(invalid!(
                "key_concurrency and key_rate need a pattern whose last character ends a key; end it with a separator such as . or :, as in mail."
            ));
        }
        self.options.check(&self.target)
    }

    /// Gives a webhook or broker rule `reach=public`, even if it has `reach=any`. Other rules stay as they are.
    pub fn restrict_to_public(&mut self) {
        if self.target.url().is_some() {
            self.options.restrict_to_public();
        }
    }

    /// For a whole attempt. Processes and workers have none unless their rule sets one.
    pub fn timeout(&self) -> Option<Duration> {
        self.options
            .timeout
            .or((!self.target.is_process() && !self.target.is_worker()).then_some(limits::NETWORK_TIMEOUT))
    }

    /// Whether its jobs take turns by key.
    pub fn has_keys(&self) -> bool {
        self.options.key_concurrency.is_some() || self.options.key_spacing.is_some()
    }

    /// Its `concurrency`, or else what is usual for its runner. A webhook rule then finds its own limit below that.
    pub fn most_attempts(&self) -> usize {
        match self.options.concurrency {
            Some(most) => most.get() as usize,
            None if self.target.takes_thread() => limits::USUAL_PROCESSES,
            None if self.target.is_webhook() => limits::USUAL_WEBHOOKS,
            None if self.target.is_broker() => limits::USUAL_MESSAGES,
            None => usize::MAX,
        }
    }

    /// Whether it has `limits::TURNED_AWAY_RETRIES`.
    pub fn has_default_retries(&self) -> bool {
        self.target.url().is_some() && !self.options.at_most_once && !self.options.is_given("retries")
    }

    /// Whether a job that waits for a default retry keeps later jobs waiting: those of its key, if the rule has keys.
    pub fn keeps_order(&self) -> bool {
        (self.delivers_in_one_line() || self.options.key_concurrency == Some(NonZeroU32::MIN))
            && self.has_default_retries()
    }

    /// Whether all its attempts reach their target in the order of their starts.
    pub fn delivers_in_one_line(&self) -> bool {
        self.target.is_broker() || self.options.concurrency == Some(NonZeroU32::MIN)
    }
}

#[cfg(test)]
mod tests {
    use super::{super::Reach, *};

    fn rule(runner: &str, reach: Option<&str>) -> Rule {
        let (kind, words) = runner.split_once(' ').unwrap();
        let target = Target::from_arguments(kind, words.split(' ').collect()).unwrap();
        let mut rule = Rule::new(Id::unchecked("r"), Id::default(), target);
        if let Some(reach) = reach {
            rule.options.set("reach", reach).unwrap();
        }
        rule
    }

    #[test]
    fn only_webhook_and_broker_rules_are_restricted_to_public_addresses() {
        for runner in ["http GET http://host/", "amqp amqp://host x k", "redis redis://host SET k"] {
            for reach in [None, Some("any"), Some("PUBLIC")] {
                let mut restricted = rule(runner, reach);
                restricted.restrict_to_public();
                assert_eq!(restricted, rule(runner, Some("public")));
                assert_eq!(restricted.options.reach, Reach::Public);
                assert_eq!(restricted.check(), Ok(()));
            }
        }
        let mut shell = rule("shell true", None);
        shell.restrict_to_public();
        assert_eq!(shell, rule("shell true", None));
        for reach in ["any", "public"] {
            let refusal = rule("shell true", Some(reach)).check().unwrap_err();
            assert!(refusal.to_string().contains("reach goes only with"), "{refusal}");
        }
    }
}
