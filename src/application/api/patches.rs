//! A change to some parts of a rule.

use crate::domain::{Id, Invalid, NewRule, Rule};

/// Only the protocol can read `text`, and only the scheduler has the rule with its secrets. So the protocol brings `read`.
#[derive(Clone, derive_more::Debug)]
#[debug("RulePatch({id})")]
pub struct RulePatch {
    pub id: Id,
    pub text: String,
    pub read: fn(&str, &Rule) -> Result<NewRule, Invalid>,
}

impl RulePatch {
    pub fn applied_to(&self, rule: &Rule) -> Result<NewRule, Invalid> {
        (self.read)(&self.text, rule)
    }
}

impl PartialEq for RulePatch {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id && self.text == other.text
    }
}
