//! What a token may do.

use super::{Id, Reach, Rule};

/// The default may do everything.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Scope {
    /// The prefix of every id that it reaches. Empty for all.
    pub namespace: Id,
    /// The runners that its rules may use. `None` for all.
    pub runners: Option<Vec<&'static str>>,
    /// The addresses that its webhook and broker rules may connect to.
    pub reach: Reach,
    pub read_only: bool,
}

impl Scope {
    pub fn reaches(&self, id: &str) -> bool {
        id.starts_with(&*self.namespace)
    }

    /// A rule with a wider pattern would take the jobs of other namespaces.
    pub fn reaches_rule(&self, rule: &Rule) -> bool {
        self.reaches(&rule.id) && self.reaches(&rule.pattern)
    }

    pub fn may_use(&self, runner: &str) -> bool {
        self.runners.as_ref().is_none_or(|runners| runners.contains(&runner))
    }
}
